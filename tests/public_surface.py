"""List what the package promises to keep: its public signatures, commands and flags.

``python -m tests.public_surface`` adds what is new to the snapshot, and never removes a line.
"""

import argparse
import importlib
import inspect
import re

from ase_gap.cli import _parser
from tests.support import ROOT

SNAPSHOT = ROOT / "tests" / "public_surface.txt"
PACKAGES = "", ".descriptors", ".kernels", ".baselines", ".learning", ".lammps", ".quippy"


def exported():
    """Return the names in the packages' ``__all__``, each after its package."""
    modules = [importlib.import_module(f"ase_gap{package}") for package in PACKAGES]
    return {f"{one.__name__}.{name}": getattr(one, name) for one in modules for name in one.__all__}


def promised_members():
    """Return the table of docs/api.md, by each class's exported name."""
    page = (ROOT / "docs" / "api.md").read_text()
    table = {}
    for name, members in re.findall(r"^\| `([\w.]+)` \| (`.*`) \|$", page, re.MULTILINE):
        full = next(full for full in exported() if full.endswith(f".{name}"))
        table[full] = re.findall(r"`(\w+)`", members)
    return table


def signature_lines(name, function):
    """Yield a line for each way in which a program can rely on an argument."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # it is not callable, or is an exception
        return
    parameters = [one for one in parameters if one.name != "self" and one.name[0] != "_"]
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    yield f"{name} needs ({', '.join(one.name for one in named if one.default is one.empty)})"
    for place, one in enumerate(parameters):
        if one not in named:
            yield f"{name}({'*' if one.kind is one.VAR_POSITIONAL else '**'})"
            continue
        position = "" if one.kind is one.KEYWORD_ONLY else f"{place}: "
        default = "" if one.default is one.empty else f"={one.default!r}"
        yield f"{name}({position}{one.name}{re.sub(r' at 0x[0-9a-f]+', '', default)})"


def command_lines(command, parser):
    yield command
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from command_lines(f"{command} {name}", inner)
        elif not isinstance(action, argparse._HelpAction):
            for flag in action.option_strings or [f"<{action.dest}>"]:
                yield f"{command} {flag} takes {action.nargs}, by default {action.default!r}"
                yield from (f"{command} {flag} {choice}" for choice in action.choices or ())
    yield f"{command} needs ({', '.join(one.dest for one in parser._actions if one.required)})"


def surface():
    lines = set(command_lines("ase-gap", _parser()))
    for name, value in exported().items():
        lines |= {name, *signature_lines(name, value)}
        for member in promised_members().get(name, ()):
            method = getattr(value, member, None)
            lines |= {f"{name}.{member}", *signature_lines(f"{name}.{member}", method)}
    return lines


def recorded():
    return set(SNAPSHOT.read_text().splitlines())


if __name__ == "__main__":
    SNAPSHOT.write_text("".join(f"{line}\n" for line in sorted(recorded() | surface())))
