"""Energies of one rank's atoms, and forces on them and their ghosts, from LAMMPS's neighbour list.

This is for potentials that are sums over atoms of what their own pairs give. A rank evaluates only
its own centres, and LAMMPS returns what falls on a ghost to its owner. So no work is done twice,
and ghosts need reach only one cutoff.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.threads import serial_blas
from ase_gap.geometry.bins import MARGIN, Pairs, with_distances
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.patches import in_patches
from ase_gap.geometry.search import Search
from ase_gap.lammps.rank import RankAtoms
from ase_gap.potential import Potential, Prediction, Tally
from ase_gap.potential.base import add_patches

_ROUND_OFF = 1e-7  # Å, in the vector between two images of one atom


class NeighbourList(NamedTuple):
    """LAMMPS's full list, in its own memory. It reaches a skin further than the cutoff.

    Attributes
    ----------
    centres : the atoms that have a list.
    counts, addresses : by atom, the length of its list and where that begins.
    index_mask : the bits of an entry that give the neighbour. The others tell of bonds.
    """

    centres: Ints
    counts: Ints
    addresses: Ints
    index_mask: int


def evaluate_listed(
    potential: Potential,
    reach: float,
    atoms: RankAtoms,
    listing: NeighbourList,
    wanted: Collection[str],
    threads: int,
) -> Prediction:
    """Return what the listed centres give to the atoms and their ghosts."""
    atoms.check_positions()
    present, tally = atoms.present, Tally(len(atoms.numbers), wanted, threads)
    structure = _ListedStructure(atoms, reach, _ListedSearch(atoms, present, listing, reach))
    centres = listing.centres[present[listing.centres]].astype(np.int64)
    with serial_blas():
        add_patches(potential, tally, structure, in_patches(centres))
    return tally.finish()


class _ListedSearch(Search):
    """Answers from the list, and does no search of its own."""

    def __init__(
        self, atoms: RankAtoms, present: Bools, listing: NeighbourList, cutoff: float
    ) -> None:
        self._given = listing, atoms.positions, atoms.ids, present, cutoff + MARGIN

    def around(self, centres: Ints) -> Pairs:
        return _listed_pairs(*self._given, centres)


class _ListedStructure(Structure):
    """As much of a structure as its patches need."""

    def __init__(self, atoms: RankAtoms, reach: float, search: Search) -> None:
        self.numbers, self.ids, self.reach, self.search = atoms.numbers, atoms.ids, reach, search


@compiled
def _listed_pairs(
    listing: NeighbourList,
    positions: Floats,
    ids: Ints,
    present: Bools,
    cutoff: float,
    centres: Ints,
) -> Pairs:
    """List the pairs of `centres` that are within `cutoff`."""
    offsets = np.zeros(len(centres) + 1, dtype=np.int64)
    neighbour, count = np.empty(listing.counts[centres].sum(), dtype=np.int64), np.uint64(0)
    for n, i in enumerate(centres):
        x, y, z = positions[i, 0], positions[i, 1], positions[i, 2]
        for entry in carray(_as_pointer(listing.addresses[i]), listing.counts[i]):
            j = np.uint64(entry & listing.index_mask)
            square = (positions[j, 0] - x) ** 2 + (positions[j, 1] - y) ** 2
            square += (positions[j, 2] - z) ** 2
            neighbour[count] = j  # kept only if the count moves on, which saves a branch
            count += np.uint64((square < cutoff * cutoff) & present[j])
        offsets[n + 1] = count
    vectors, forward = np.empty((count, 3)), np.empty(count, dtype=np.bool_)
    for n, i in enumerate(centres):
        for p in range(np.uint64(offsets[n]), np.uint64(offsets[n + 1])):
            j = np.uint64(neighbour[p])
            for axis in range(3):
                vectors[p, axis] = positions[j, axis] - positions[i, axis]
            # By IDs, since the other end of the pair may be another rank's.
            forward[p] = _points_up(vectors, p) if ids[i] == ids[j] else ids[i] < ids[j]
    return with_distances(offsets, neighbour[:count], vectors, forward)


@inlined
def _points_up(vectors: Floats, pair: int) -> bool:
    """Tell the vector from an atom to one of its own images from the opposite vector."""
    for axis in (2, 1):
        if abs(vectors[pair, axis]) > _ROUND_OFF:
            return vectors[pair, axis] > 0
    return vectors[pair, 0] > 0


def _address_to_pointer(typing: Any, address: Any) -> Any:
    """Tell numba how to turn an address into a pointer to C ints."""
    pointer = types.CPointer(types.intc)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address), generate


_as_pointer: Any = intrinsic(_address_to_pointer)
