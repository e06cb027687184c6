"""Bring a frame to eV and Å, from the units that it declares or that a user states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, located
from ase_gap.data.label_kinds import QUANTITIES, SOURCES
from ase_gap.data.label_names import mentions, places, words_of
from ase_gap.data.units import QUANTITY_OF, Unit, completed, parse_unit

#: A converted frame keeps here the entries whose names do not tell what they are, since a user may
#: yet name one as a label. Each has the factor for every source in `QUANTITIES`.
PENDING = "factors_for_other_names"


def declarations(atoms: Atoms) -> dict[str, tuple[str, str | None]]:
    """Return the keys that declare a unit, such as ``force-unit`` or ``REF_energy_units``.

    Each comes with its quantity, and with the one label that it is for, if it names one.
    """
    found: dict[str, tuple[str, str | None]] = {}
    for key in (key for key in atoms.info if isinstance(key, str) and "unit" in key.lower()):
        words = tuple(word for word in words_of(key) if word not in ("unit", "units"))
        if words == words_of(key):
            continue
        if len(words) == 1 and words[0] in QUANTITY_OF:
            found[key] = QUANTITY_OF[words[0]], None
        for source, name in _labels(atoms) if key not in found else ():
            if words_of(name) == words:
                found[key] = QUANTITIES[source], name
    return found


def convert(atoms: Atoms, stated: Mapping[str, Unit]) -> set[str]:
    """Convert a frame in place, and remove its declarations, so that it cannot happen twice.

    What it declares overrules what is stated, except that a stated sign holds. The quantities
    whose stated unit was overruled are returned.
    """
    declared: dict[str, Unit] = {}
    by_name: dict[str, Unit] = {}
    for key, (quantity, name) in declarations(atoms).items():
        with located(key):
            unit = parse_unit(quantity, str(atoms.info.pop(key)))
            if (by_name if name else declared).setdefault(name or quantity, unit) != unit:
                raise GAPError(f"the {quantity} is declared in two units. Keep one.")
    overruled = {
        name for name in stated.keys() & declared if not _is_like(stated[name], declared[name])
    }
    known = declared | {name: stated[name] for name in stated if name not in overruled}
    if "energy" in declared:  # a virial is an energy
        known.setdefault("virial", Unit(abs(declared["energy"].size)))
    if units := completed(known):
        _scale_lengths(atoms, units.get("length", Unit(1.0)).size)
    if units or by_name:
        _scale_labels(atoms, units, by_name)
    return overruled


def pending_factor(atoms: Atoms, source: str, name: str) -> float:
    """Return the factor that a label still needs, if `convert` could not tell it by its name."""
    factors = atoms.info.get(PENDING, {}).get(name)
    if factors is None or source not in QUANTITIES:
        return 1.0
    return factors[list(QUANTITIES).index(source)]


def _is_like(one: Unit, other: Unit) -> bool:
    return bool(np.isclose(abs(one.size), abs(other.size), atol=0)) and one[1:] == other[1:]


def _labels(atoms: Atoms) -> list[tuple[str, str]]:
    """Return the source and the name of each entry whose name tells what it is."""
    found: dict[str, str] = {}
    for source in (kind for kind in QUANTITIES if not SOURCES[kind].per_direction):
        for _, entries in places(atoms, "forces"):
            for name in entries:
                if mentions(name, source) and _fits(entries[name], source, len(atoms)):
                    found.setdefault(name, source)
    return [(source, name) for name, source in found.items()]


def _fits(value: Any, source: str, n_atoms: int) -> bool:
    """Whether a value has this kind of label's size, for the frame or for each atom."""
    width = int(np.prod(SOURCES[source].components))
    sizes = (6, 9) if width == 6 else (width,)
    return _is_real(value) and any(np.size(value) in (size, size * n_atoms) for size in sizes)


def _is_real(value: Any) -> bool:
    try:
        return np.asarray(value).dtype.kind in "iuf"
    except ValueError:  # a ragged list
        return False


def _scale_lengths(atoms: Atoms, factor: float) -> None:
    if factor != 1:
        atoms.positions, atoms.cell = factor * atoms.positions, factor * atoms.cell.array
        if atoms.calc is not None:
            atoms.calc.atoms = atoms.copy()


def _scale_labels(atoms: Atoms, units: Mapping[str, Unit], by_name: Mapping[str, Unit]) -> None:
    size, volume, labels = len(atoms), atoms.cell.volume, _labels(atoms)
    for source, name in labels:
        unit = by_name.get(name) or units.get(QUANTITIES[source])
        for _, entries in places(atoms, "forces"):
            if unit and name in entries:
                count = 1 if np.size(entries[name]) == size > 1 and "energ" in source else size
                entries[name] = np.multiply(entries[name], unit.factor(count, volume))
    known = {"numbers", "positions", *(name for _, name in labels)}
    others = [
        name
        for _, entries in places(atoms, "forces")
        for name in entries
        if name not in known and _is_real(entries[name])
    ]
    if units and others:
        factors = {name: unit.factor(size, volume or 1.0) for name, unit in units.items()}
        factors["curvature"] = abs(factors.get("force", 1.0)) / factors.get("length", 1.0)
        by_kind = np.array([factors.get(quantity, 1.0) for quantity in QUANTITIES.values()])
        earlier = atoms.info.get(PENDING, {})
        atoms.info[PENDING] = {name: (by_kind * earlier.get(name, 1.0)).tolist() for name in others}
