"""The words of ``pair_style gap`` and of its ``pair_coeff``."""

import importlib
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.arrays import Ints
from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError, suggest
from ase_gap.baselines.adapters import ForeignCalculator
from ase_gap.formats.model_files import read_any_potential
from ase_gap.lammps.rank import NULL
from ase_gap.potential import Potential

_FORM = "`pair_coeff * * FILE ELEMENT...`"
_KEYWORDS = {"fence": 1, "charge": 1, "efield": 3, "import": 1}  # and how many values follow
_SWITCHES = {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}


class Coefficients(NamedTuple):
    """A potential, and the atomic number or NULL of each atom type, which count from 1."""

    potential: Potential
    numbers: Ints


class Style(NamedTuple):
    """Whether the fence is on, the system's total charge in e, and a field in V/Å."""

    fence: bool = True
    charge: float | None = None
    efield: tuple[float, ...] | None = None


def read_style(words: Sequence[str]) -> Style:
    """Read ``[fence no] [charge Q] [efield X Y Z] [import MODULE]``, and carry out the imports."""
    style, words = Style(), list(words)
    while words:
        if (keyword := words.pop(0)) not in _KEYWORDS:
            advice = suggest(keyword, _KEYWORDS)
            raise GAPError(f"{keyword!r} is no keyword, and the model goes in {_FORM}. {advice}")
        values, words = words[: _KEYWORDS[keyword]], words[_KEYWORDS[keyword] :]
        if keyword == "import":
            _import("".join(values))
        elif keyword == "charge":
            style = style._replace(charge=_numbers(keyword, values)[0])
        elif keyword == "efield":
            style = style._replace(efield=_numbers(keyword, values))
        elif (value := "".join(values)) in _SWITCHES:
            style = style._replace(fence=_SWITCHES[value])
        else:
            raise GAPError(f"fence takes yes or no, not {value!r}.")
    return style


def _numbers(keyword: str, values: Sequence[str]) -> tuple[float, ...]:
    count = _KEYWORDS[keyword]
    with suppress(ValueError):
        if len(numbers := tuple(map(float, values))) == count and np.isfinite(numbers).all():
            return numbers
    wanted = "a number" if count == 1 else f"{count} numbers"
    raise GAPError(f"{keyword} takes {wanted}, not {' '.join(values)!r}.")


def read_coefficients(words: Sequence[str], n_types: int) -> Coefficients:
    """Read ``* * FILE ELEMENT…``, in which QUIP's init_args may follow the file."""
    if len(words) < 3 or [*words[:2]] != ["*", "*"]:
        raise GAPError(f"write {_FORM}, with an element for each atom type.")
    path, *names = words[2:]
    init_args = names.pop(0) if names and _is_phrase(names[0]) else ""
    if len(names) != n_types:
        raise GAPError(
            f"the box has {n_types} atom type{'s' * (n_types > 1)}, but pair_coeff names "
            f"{len(names)}. Write {_FORM}, with an element or NULL for each type."
        )
    numbers = [_atomic_number(name) for name in names]
    if set(numbers) == {NULL}:
        raise GAPError("every atom type is NULL. Give at least one an element.")
    potential = _read(path, init_args)
    for atom_type, number in enumerate(numbers, start=1):
        _check_known(potential, atom_type, number)
    return Coefficients(potential, np.array([NULL, *numbers]))


def _is_phrase(word: str) -> bool:
    return not word or " " in word or "=" in word


def _atomic_number(name: str) -> int:
    return (
        NULL if name == "NULL" else atomic_numbers[symbol(int(name) if name.isdecimal() else name)]
    )


def _read(path: str, init_args: str) -> Potential:
    try:
        potential = read_any_potential(path, init_args)
    except OSError as error:
        raise GAPError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    potential.require_energy()
    for part in potential.walk():
        if isinstance(part, ForeignCalculator):
            raise GAPError(
                f"{path} was fitted over {part.summary()}, which a file cannot hold. Refit over a "
                "baseline that is stored whole, or run the model in ASE."
            )
    return potential


def _check_known(potential: Potential, atom_type: int, number: int) -> None:
    for part in () if number == NULL else potential.walk():
        if not part.knows(symbol(number)):
            raise GAPError(
                f"atom type {atom_type} is {symbol(number)}, which {part.summary()} does not know. "
                "Correct the elements, or make that type NULL under a hybrid style."
            )


def _import(name: str) -> None:
    """Import the module or file that defines a user's own descriptors or kernels."""
    if name.endswith(".py") and (folder := str(Path(name).absolute().parent)) not in sys.path:
        sys.path.insert(0, folder)  # as for a script, which may import the files beside it
    try:
        importlib.import_module(Path(name).stem if name.endswith(".py") else name)
    except (ImportError, ValueError) as error:
        raise GAPError(
            f"cannot import {name!r} ({error}). Name an installed module or a .py file."
        ) from error
