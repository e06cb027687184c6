"""The copies of a frame that ``Atoms.copy`` does not make: with less, or with its labels too."""

import copy
from typing import Any

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap.geometry.total_charge import TOTAL_CHARGE, stated_charge


def geometry_of(atoms: Atoms, **info: Any) -> Atoms:
    """Return a copy with no labels, constraints, velocities or other arrays, and this `info`."""
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc, info=info)


def bare(atoms: Atoms) -> Atoms:
    """Return the geometry, any total charge, and the integers that may tell molecules apart."""
    frame = geometry_of(atoms)
    if charge := stated_charge(atoms):
        frame.info[TOTAL_CHARGE] = charge
    for name, values in atoms.arrays.items():
        if values.dtype.kind in "iu" and not str(name).lower().endswith("mask"):
            frame.arrays[name] = values.copy()
    return frame


def repeated(atoms: Atoms, counts: Any) -> Atoms:
    """Return a bare supercell, whose total charge has grown with it."""
    supercell = bare(atoms).repeat(counts)
    if TOTAL_CHARGE in supercell.info:
        supercell.info[TOTAL_CHARGE] *= len(supercell) // len(atoms)
    return supercell


def detached(atoms: Atoms) -> Atoms:
    """Return a copy whose labels stay as they are when its calculator moves on."""
    frame = atoms.copy()
    frame.info = copy.deepcopy(atoms.info)
    if results := getattr(atoms.calc, "results", None):
        frame.calc = SinglePointCalculator(frame)
        frame.calc.results = copy.deepcopy(results)
    return frame
