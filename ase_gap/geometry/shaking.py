"""Displaced copies of a structure."""

import numpy as np
from ase import Atoms
from numpy.random import Generator

from ase_gap.geometry.copies import bare, repeated

_FEWEST_ATOMS = 8
_FEWEST_TORN, _MOST_REMOVED = 16, 0.5  # atoms, and a share of them


def with_room_to_move(atoms: Atoms) -> Atoms:
    """Return a bare copy, doubled if it is tiny, since no atom can move against its own images."""
    return repeated(atoms, 1 + atoms.pbc) if len(atoms) < _FEWEST_ATOMS else bare(atoms)


def grown(atoms: Atoms, size: int) -> Atoms:
    """Return a bare copy, doubled along its shortest periodic vector until it has `size` atoms."""
    atoms = bare(atoms)
    while len(atoms) < size and atoms.pbc.any():
        shortest = np.where(atoms.pbc, atoms.cell.lengths(), np.inf).argmin()
        atoms = repeated(atoms, 1 + np.eye(3, dtype=int)[shortest])
    return atoms


def shaken(atoms: Atoms, distance: float, rng: Generator) -> Atoms:
    """Return a bare copy whose atoms have moved at random, by this root mean square in Å."""
    copy = bare(atoms)
    copy.positions += rng.normal(0, distance / 3**0.5, (len(copy), 3))
    return copy


def torn(atoms: Atoms, width: float, rng: Generator) -> Atoms:
    """Return a bare copy that has lost some atoms, or is cleft by a gap of up to `width` in Å."""
    copy = grown(atoms, _FEWEST_TORN)
    if copy.pbc.any() and rng.random() < 0.5:
        axis = rng.choice(np.flatnonzero(copy.pbc))
        copy.translate(rng.random() * copy.cell[axis])
        copy.wrap()
        copy.cell[axis] *= 1 + rng.uniform(0, width) / copy.cell.lengths()[axis]
        return copy
    n_removed = int(_MOST_REMOVED * rng.random() ** 2 * len(copy))  # mostly few
    return copy[np.sort(rng.permutation(len(copy))[n_removed:])]
