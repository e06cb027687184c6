"""Units as people spell them, and their sizes in eV and Å."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ase import units

from ase_gap._support.errors import GAPError, suggest

#: Each quantity's powers of energy and length, and some of its units for messages.
_QUANTITIES = {
    "energy": ((1, 0), "eV, meV, hartree, Ry, kcal/mol, kJ/mol or eV/atom"),
    "length": ((0, 1), "angstrom, bohr or nm"),
    "force": ((1, -1), "eV/A, hartree/bohr or kcal/mol/A"),
    "stress": ((1, -3), "eV/A^3, GPa, kbar, bar or hartree/bohr^3"),
    "virial": ((1, 0), "eV, hartree or eV/atom"),
}
_OTHER_NAMES = {
    "energy": "e energies",
    "length": "r lengths distance distances pos position positions coordinate coordinates",
    "force": "f forces",
    "stress": "stresses",
    "virial": "virials",
}
#: The quantity that each word names.
QUANTITY_OF = {
    word: quantity for quantity, more in _OTHER_NAMES.items() for word in (quantity, *more.split())
}
#: For each group of spellings: the size, and the powers of energy, length and the number of atoms.
_SPELLINGS = {
    "ev": (1.0, 1, 0, 0),
    "mev": (1e-3, 1, 0, 0),
    "hartree ha eh": (units.Hartree, 1, 0, 0),
    "rydberg ryd ry": (units.Rydberg, 1, 0, 0),
    "kcal": (units.kcal, 1, 0, 0),
    "kj": (units.kJ, 1, 0, 0),
    "mol mole": (units.mol, 0, 0, 0),
    "angstrom ångström angstroem angst ang aa a å": (1.0, 0, 1, 0),
    "bohr au": (units.Bohr, 0, 1, 0),
    "nm nanometre nanometer": (units.nm, 0, 1, 0),
    "pm": (0.01, 0, 1, 0),
    "gpa": (units.GPa, 1, -3, 0),
    "mpa": (units.GPa / 1e3, 1, -3, 0),
    "pa": (units.Pascal, 1, -3, 0),
    "kbar kb": (1e3 * units.bar, 1, -3, 0),
    "bar": (units.bar, 1, -3, 0),
    "atm": (1.01325 * units.bar, 1, -3, 0),
    "atom": (1.0, 0, 0, 1),
    "cell": (1.0, 0, 0, 0),
}
_WORDS = {word: meaning for group, meaning in _SPELLINGS.items() for word in group.split()}
_TOKEN = re.compile(r"([a-zåö]+)(?:\^?(-?\d))?|(\S)")
_RESPELT = {"**": "^", "a.u.": "au", "a.u": "au", "a0": "bohr", "_per_": "/", " per ": "/"}
_SUPERSCRIPTS = str.maketrans("⁻¹²³−", "-123-")
ATOMIC = "energy=hartree,length=bohr"


class Unit(NamedTuple):
    """What a number in a file stands for: size × N^per_atom × volume^per_volume of eV and Å."""

    size: float
    per_atom: int = 0
    per_volume: int = 0

    def factor(self, n_atoms: float, volume: float) -> float:
        if self.per_volume and not volume:
            raise GAPError("this unit needs the frame's volume, but it has no cell. Give it one.")
        return self.size * n_atoms**self.per_atom * volume**self.per_volume


@lru_cache(maxsize=256)
def parse_unit(quantity: str, text: str) -> Unit:
    """Read a unit such as "kcal/mol/Å". A minus sign before it turns the numbers' sign.

    A virial may be given as a pressure, and a stress as an energy. The volume then converts them.
    """
    (energy, length), examples = _QUANTITIES[quantity]
    spelling = text.strip().lower().translate(_SUPERSCRIPTS)
    for old, new in _RESPELT.items():
        spelling = spelling.replace(old, new)
    sign, spelling = -1 if spelling[:1] == "-" else 1, spelling.removeprefix("-")
    if re.fullmatch(r"au|atomic([ _]units?)?", spelling):
        return Unit(sign * units.Hartree**energy * units.Bohr**length)
    spelling = re.sub(r"^au(?=\s*/)", "hartree", spelling)  # below the line it is a length
    size, powers = _product(spelling)
    excess = (powers[1] - length) / 3
    allowed = (-1, 0, 1) if quantity in ("stress", "virial") else (0,)
    per_atom = (0, -1) if (energy, powers[1]) == (1, 0) else (0,)
    # A size beyond all reason is a kcal or a kJ that is not for each mole.
    if not (
        1e-15 < size < 1e6 and powers[0] == energy and excess in allowed and powers[2] in per_atom
    ):
        raise GAPError(f"{text[:40]!r} is no unit of {quantity} that is known. Use {examples}.")
    return Unit(sign * size, -int(powers[2]), -int(excess))


def _product(spelling: str) -> tuple[float, np.ndarray]:
    """Return the size of a product of units and its powers. An unknown word makes the size 0."""
    size, powers, side, bracketed = 1.0, np.zeros(3), 1, False
    for word, exponent, mark in _TOKEN.findall(spelling):
        if mark:
            if mark not in "/()*·" or (mark == "/" and bracketed and side < 0):
                return 0.0, powers
            side = -1 if mark == "/" else side
            bracketed = mark == "(" or (bracketed and mark != ")")
        elif meaning := _WORDS.get(word) or _WORDS.get(word.removesuffix("s")):
            power = side * int(exponent or 1)
            size, powers = size * meaning[0] ** power, powers + power * np.array(meaning[1:])
        else:
            return 0.0, powers
    return size, powers


def parse_units(given: str | Mapping[str, str] | None) -> dict[str, Unit]:
    """Read "energy=hartree,stress=-kbar", the same as a dictionary, or "atomic"."""
    if given is None:
        return {}
    if isinstance(given, str):
        words = re.split(r"[,;\s]+", re.sub(r"\s*=\s*", "=", given.strip()))
        words = [
            part for word in words for part in (ATOMIC if word == "atomic" else word).split(",")
        ]
        entries = [word.partition("=")[::2] for word in words]
    elif isinstance(given, Mapping):
        entries = [(str(key), str(value)) for key, value in given.items()]
    else:
        raise GAPError(f"units must be text such as 'energy=hartree,stress=GPa', not {given!r}.")
    found: dict[str, Unit] = {}
    for name, text in entries:
        if not text:
            raise GAPError(f"write units as in 'energy=hartree,stress=GPa', not as {name!r}.")
        if not (quantity := QUANTITY_OF.get(name.lower())):
            raise GAPError(f"units cannot be given for {name!r}. {suggest(name, _QUANTITIES)}")
        if found.setdefault(quantity, unit := parse_unit(quantity, text)) != unit:
            raise GAPError(f"the {quantity} is given two units. Keep one.")
    return found


def completed(given: Mapping[str, Unit]) -> dict[str, Unit]:
    """Add the units that follow where both the energy's and the length's are known."""
    if not {"energy", "length"} <= given.keys():
        return dict(given)
    energy, length = abs(given["energy"].size), given["length"].size
    derived = {name: Unit(energy**e * length**n) for name, ((e, n), _) in _QUANTITIES.items()}
    return derived | dict(given)
