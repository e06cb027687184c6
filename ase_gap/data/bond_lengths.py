"""Notice positions that are not in Å, from the distances between nearest neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii, vdw_radii

from ase_gap._support.errors import warn
from ase_gap.data.labels import Example
from ase_gap.geometry.neighbours import neighbours_within

_NOBLE_GASES = [2, 10, 18, 36, 54, 86]
_RADII = covalent_radii.copy()
_RADII[_NOBLE_GASES] = vdw_radii[_NOBLE_GASES]
#: Real bonds are 0.7 to 1.2 of the sum of the radii. In Bohr they are 1.89 times that, in nm 0.1.
_LONG, _SHORT, _TINY = 1.45, 0.55, 0.25
_FARTHEST = 12.0


class NearestBond(NamedTuple):
    """The median distance to an atom's nearest neighbour: in Å, and over the sum of their radii."""

    length: float
    stretch: float


def nearest_bond(example: Example) -> NearestBond | None:
    """Return a frame's typical nearest distance, unless its atoms are all far apart."""
    atoms = example.atoms
    extents = np.where(atoms.pbc, atoms.cell.lengths(), np.ptp(atoms.positions, axis=0))
    volume = atoms.get_volume() if atoms.pbc.all() else extents.max() ** 3
    # No packing keeps its atoms further apart than this, so the search is short in any unit.
    reach = min(1.8 * np.cbrt(volume / len(atoms)), _FARTHEST)
    if reach == 0 or len((near := neighbours_within(atoms, reach)).distances) == 0:
        return None
    starts = near.offsets[:-1][near.counts > 0]
    radii = _RADII[near.numbers[near.centre]] + _RADII[near.numbers[near.neighbour]]
    least = np.minimum.reduceat([near.distances, near.distances / radii], starts, axis=1)
    return NearestBond(*np.median(least, axis=1))


def warn_of_lengths(bonds: Sequence[NearestBond], where: str) -> bool:
    """Warn if nearly all of these frames have bonds far too long or short, and return whether."""
    shortest, typical, longest = np.quantile([bond.stretch for bond in bonds], [0.1, 0.5, 0.9])
    if shortest < _LONG and longest > _SHORT:
        return False
    guess, unit = "are in Bohr", "bohr"
    if typical < _TINY:
        guess, unit = "are in nanometres", "nm"
    elif typical < 1:
        guess, unit = "were in Å, but were converted from Bohr", "angstrom"
    warn(
        f"the nearest neighbours{where} are {typical:.2g} times as far apart as usual for their "
        f"elements, as if the positions {guess}. If so, read the file with --units "
        f"length={unit}, or with units= in read_frames."
    )
    return True
