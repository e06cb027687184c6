"""Sphinx's settings, and the API reference, which is made from the docstrings."""

import functools
import importlib
import inspect
import re
from pathlib import Path

import latex2mathml.converter
from docutils import nodes
from docutils.statemachine import StringList
from pygments.lexers.shell import BashLexer
from sphinx.util.docutils import SphinxDirective
from sphinx.util.inspect import stringify_signature
from sphinx.util.parsing import nested_parse_to_nodes

from ase_gap import __version__
from ase_gap._support.options import StrictOptions

project, release = "ase_gap", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar, napoleon_use_param, napoleon_attr_annotations = True, False, False
html_math_renderer = "mathml"
autodoc_member_order = "bysource"
html_theme, html_title = "furo", f"ase_gap {release}"
html_show_copyright = False


def promised_members():
    """Return the public members of each class, from their one list in api.md."""
    page = Path(__file__).with_name("api.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w.]+)` \| (`.*`) \|$", page, re.MULTILINE)
    return {name: re.findall(r"`(\w+)`", members) for name, members in rows}


class PublicNames(SphinxDirective):
    """Document all that one package exports."""

    required_arguments = 1

    def run(self):
        package, promised = importlib.import_module(self.arguments[0]), promised_members()
        prefix = "quippy." * package.__name__.endswith("quippy")
        lines = [f".. currentmodule:: {package.__name__}", ""]
        for name in package.__all__:
            if isinstance(thing := getattr(package, name), type):
                members = [own for own in promised.get(prefix + name, ()) if hasattr(thing, own)]
                lines += [f".. autoclass:: {name}"]
                lines += [f"   :members: {', '.join(members)}", "   :undoc-members:"] * bool(
                    members
                )
            elif callable(thing):
                lines += [f".. autofunction:: {name}"]
            lines += [""]
        return nested_parse_to_nodes(self.state, StringList(lines), source=package.__name__)


def as_restructured_text(app, what, name, thing, options, lines):
    """Give Sphinx the forms that it expects, where docstrings are written for `help`.

    Those put a parameter's description on the line of its name, and use | and * as mathematics.
    """
    converted, is_listing = [], False
    for line, below in zip(lines, [*lines[1:], ""], strict=False):
        if below.startswith("---"):
            is_listing = line in ("Parameters", "Attributes")
        if not line.startswith(">>>"):
            line = re.sub(r"(`+.*?`+)|([|*])", lambda found: found[1] or f"\\{found[2]}", line)
        if is_listing and (entry := re.fullmatch(r"(\w[\w, ]*) : (.*)", line)):
            converted += [entry[1], f"    {entry[2]}"]
        else:
            converted.append(line)
    lines[:] = converted


def constructors_signature(app, what, name, thing, options, signature, returned):
    """Show a class's real options, and not those of the `__new__` that checks their spelling."""
    if what == "class" and issubclass(thing, StrictOptions):
        own = inspect.signature(functools.partial(thing.__init__, None))
        return stringify_signature(own, show_annotation=False, show_return_annotation=False), None
    return None


def as_mathml(writer, node):
    """Write a formula in the form that browsers draw by themselves, with no script to fetch."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    formula = latex2mathml.converter.convert(node.astext(), display=display)
    roomy = f'<div style="overflow: auto hidden; padding: 0.5em 0">{formula}</div>'
    writer.body.append(roomy if display == "block" else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("autodoc-process-signature", constructors_signature)
    app.add_lexer("lammps", BashLexer)  # Pygments has none, and this one suits its comments
    app.add_directive("public-names", PublicNames)
    app.connect("autodoc-process-docstring", as_restructured_text, priority=400)
