"""The value of ``--baseline``."""

import inspect
import io
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ase_gap._support.errors import GAPError, located, suggest
from ase_gap._support.options import one_of
from ase_gap._support.text import plain_copy, read_table, text_of
from ase_gap.baselines import D3, ZBL, Coulomb, PairTable, StillingerWeber
from ase_gap.baselines.core import repulsive_core
from ase_gap.baselines.stored import STORABLE, storable_class
from ase_gap.calculator import GAPCalculator
from ase_gap.fitting.joined_core import AUTOMATIC_CORE
from ase_gap.formats.model_files import is_xml
from ase_gap.formats.quip.read_model import read_potential
from ase_gap.formats.quip.syntax import split_options, to_logical, to_number
from ase_gap.potential import PotentialCalculator

HELP = (
    "a model file, or one of sw, zbl, emt, lj and morse with any parameters ('zbl cutoff=2'), "
    "'sw file=F', 'eam file=F', 'tersoff file=F', 'table Si-Si=F', 'core Si-Si=1.9', "
    "'coulomb:Li=1,Cl=-1' or 'd3:pbe'. "
    "Repeat it for a sum. 'core' alone is the automatic core"
)

_COMPILED: dict[str, Any] = {"sw": StillingerWeber, "zbl": ZBL}
_LONG_RANGE = re.compile(r"\s*(coulomb|d3)(?:[:\s](.*))?", re.IGNORECASE)
_LONG_NAMES = {
    "stillingerweber": "sw",
    "lennardjones": "lj",
    "morsepotential": "morse",
    "pairtable": "table",
}


def parse_baselines(texts: Sequence[str], option: str = "--baseline") -> list[Any] | str:
    """Return the calculators to be summed. One text may join several with "+"."""
    pieces = [piece for text in texts for piece in _pieces(text)]
    others = [piece for piece in pieces if _canonical(piece.strip()) != AUTOMATIC_CORE]
    if not others:
        return AUTOMATIC_CORE
    with located(option):
        if len(others) < len(pieces) and all(map(_LONG_RANGE.fullmatch, others)):
            return [*map(_calculator, others), AUTOMATIC_CORE]
        return [_calculator(piece) for piece in pieces]


def _pieces(text: str) -> list[str]:
    return [text] if os.path.isfile(text) else re.split(r"\s*\+\s*(?![\d.]+(?:[\s,]|$))", text)


def _calculator(text: str) -> Any:
    """Build one baseline from a model's file, or from a name and its parameters."""
    names = (*_COMPILED, *STORABLE, *_FROM_FILE, "table", "core", "coulomb", "d3")
    if found := _LONG_RANGE.fullmatch(text):
        return _long_range(found[1].lower(), re.findall(r"[^\s,]+", found[2] or ""))
    if os.path.isfile(text) and _canonical(text) not in names:
        return PotentialCalculator(read_potential(text)) if is_xml(text) else GAPCalculator(text)
    (word, _), *given = split_options(text) or [("", None)]
    name, options = _canonical(word), {key: value or "T" for key, value in given}
    if name not in names:
        advice = suggest(name, names)
        raise GAPError(f"{text!r} is neither a baseline's name nor a model file. {advice}")
    if len(options) < len(given):
        raise GAPError(f"{text!r} gives a parameter twice. Keep one.")
    try:
        if name == "core" and not options:
            raise GAPError("the automatic core takes no other baseline. Write 'core Si-Si=1.9'.")
        if name == "core":
            return repulsive_core({pair: to_number(cutoff) for pair, cutoff in options.items()})
        if name == "table":
            return PairTable({pair: _table(path) for pair, path in options.items()})
        if name in _FROM_FILE and ("file" in options or name not in _COMPILED):
            if options.keys() != {"file"}:
                raise GAPError(f"write it as '{name} file=PATH', with no other parameter.")
            return _FROM_FILE[name](options["file"])
        return _from_parameters(name, options)
    except (GAPError, OSError):
        raise
    except Exception as error:  # ASE's readers raise whatever they meet
        raise GAPError(
            f"cannot build {text!r}: its file is damaged, or a parameter is wrong. Check them."
        ) from error


def _long_range(name: str, words: Sequence[str]) -> Any:
    """Build ``coulomb:Li=1,Cl=-1,width=1`` or ``d3:pbe,damping=zero`` from its parameters."""
    plain = [word for word in words if "=" not in word]
    options = dict(word.split("=", 1) for word in words if "=" in word)
    example = "coulomb:Li=1,Cl=-1" if name == "coulomb" else "d3:pbe"
    if len(plain) != (name == "d3") or len(plain) + len(options) < len(words) or not words:
        raise GAPError(f"write it as '{example}', with each parameter once.")
    values = {key: _value(text) for key, text in options.items()}
    if name == "d3":
        known = "damping", "three_body"
        return D3(plain[0], **{one_of("d3 parameter", key, known): values[key] for key in values})
    width = {"width": values.pop("width")} if "width" in values else {}
    return Coulomb(values, **width)


def _from_parameters(name: str, options: dict[str, str]) -> Any:
    if name in _COMPILED:
        build = _COMPILED[name]
        known = list(inspect.signature(build.__init__).parameters)[1:]
    else:
        build = storable_class(name)
        known = list(build.default_parameters)
    return build(
        **{one_of(f"{name} parameter", key, known): _value(options[key]) for key in options}
    )


def _eam(path: str) -> Any:
    from ase.calculators.eam import EAM

    form = Path(re.sub(r"\.(gz|xz|bz2)$", "", path)).suffix[1:]
    if form not in ("eam", "alloy", "adp", "fs"):
        raise GAPError(
            f"{path} must end in .eam, .alloy, .adp or .fs, to tell its form. Rename it."
        )
    return EAM(potential=io.StringIO(text_of(path)), form=form)


def _tersoff(path: str) -> Any:
    from ase.calculators.tersoff import Tersoff

    with plain_copy(path) as plain:
        return Tersoff.from_lammps(plain)


def _table(path: str) -> Any:
    if path.lower() == "none":
        return None
    with located(path):
        if (count := len(columns := read_table(path).T)) != 2:
            raise GAPError(
                f"it has {count} columns, but a table has two: the distance in Å and the energy "
                "in eV. Keep those."
            )
    return columns


_FROM_FILE: dict[str, Callable[[str], Any]] = {
    "sw": StillingerWeber.from_lammps,
    "eam": _eam,
    "tersoff": _tersoff,
}


def _canonical(word: str) -> str:
    name = word.lower().replace("-", "").replace("_", "")
    return _LONG_NAMES.get(name, name)


def _value(text: str) -> Any:
    for convert in (to_number, to_logical):
        try:
            return convert(text)
        except ValueError:
            continue
    return text
