"""The value of ``--baseline``."""

import inspect
import os
from collections.abc import Callable
from typing import Any

from ase_gap.baselines import StillingerWeber
from ase_gap.baselines.adapters import STORABLE, storable_class
from ase_gap.calculator import GAPCalculator
from ase_gap.errors import GAPError, located, suggest
from ase_gap.io.quip_syntax import split_options, to_logical, to_number
from ase_gap.options import one_of

HELP = "sw, emt, lj or morse, with any parameters ('lj sigma=2.3 epsilon=0.1'), or a model file"

_COMPILED: dict[str, Callable[..., Any]] = {"sw": StillingerWeber}
_LONG_NAMES = {"stillingerweber": "sw", "lennardjones": "lj", "morsepotential": "morse"}


def parse_baseline(text: str) -> Any:
    """Return the calculator for a name with parameters, or for a model file."""
    with located("--baseline"):
        if os.path.isfile(text) and _canonical(text) not in (*_COMPILED, *STORABLE):
            return GAPCalculator(text)
        (word, _), *given = split_options(text) or [("", None)]
        name = _canonical(word)
        if name in _COMPILED:
            build = _COMPILED[name]
            known = list(inspect.signature(build.__init__).parameters)[1:]
        elif name in STORABLE:
            build = storable_class(name)
            known = list(storable_class(name).default_parameters)
        else:
            advice = suggest(name, (*_COMPILED, *STORABLE))
            raise GAPError(f"{text!r} is neither a baseline's name nor a model file. {advice}")
        parameters = {
            one_of(f"{name} parameter", key, known): _value(value) for key, value in given
        }
        try:
            return build(**parameters)
        except TypeError as error:
            raise GAPError(f"cannot build {text!r} ({error}). Check its parameters.") from error


def _canonical(word: str) -> str:
    name = word.lower().replace("-", "").replace("_", "")
    return _LONG_NAMES.get(name, name)


def _value(text: str | None) -> Any:
    for convert in (to_number, to_logical):
        try:
            return convert("T" if text is None else text)
        except ValueError:
            continue
    return text
