"""The neighbour list that descriptors and compiled baselines read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase import Atoms

from ase_gap.arrays import Bools, Floats, Ints, as_floats, as_ints
from ase_gap.compiled import compiled
from ase_gap.errors import GAPError
from ase_gap.geometry.search import Search, check_geometry, find_pairs

COINCIDENT = 1e-6


@dataclass(frozen=True, eq=False)
class Neighbours:
    """All ordered pairs (i, j) of a structure that are closer than a cutoff, sorted by i.

    A neighbour j is any periodic image of any atom, i's own images included.
    The order of an atom's neighbours is not promised.

    Attributes
    ----------
    numbers : (N,) atomic numbers.
    offsets : (N + 1,) atom i's pairs are ``offsets[i]:offsets[i + 1]``.
    centre, neighbour : (P,) the atoms i and j.
    vectors : (P, 3) from i to j, in Å.
    distances : (P,) their lengths.
    forward : (P,) true for exactly one of (i, j) and (j, i).
    """

    numbers: Ints
    offsets: Ints
    centre: Ints
    neighbour: Ints
    vectors: Floats
    distances: Floats
    forward: Bools

    @cached_property
    def counts(self) -> Ints:
        """(N,) the number of neighbours of each atom."""
        return np.diff(self.offsets)

    def pairs_of(self, centres: Ints) -> Ints:
        """Return the indices of the pairs that start at `centres`, centre by centre."""
        return _concatenate_ranges(self.offsets, as_ints(centres))


#: What descriptors have found in a structure, which may outlast one pass over it.
Memo = dict[object, Neighbours]


class Structure:
    """Atoms with one neighbour search, out to `reach`, that serves every shorter cutoff."""

    def __init__(
        self, atoms: Atoms, reach: float, search: Search = find_pairs, memo: Memo | None = None
    ) -> None:
        if memo is None:  # one that has a memo has been checked before
            check_geometry(atoms)
        self.atoms, self.reach, self._search = atoms, reach, search
        self.numbers, self.pbc = as_ints(atoms.numbers), np.array(atoms.pbc)
        self.positions, self.cell = as_floats(atoms.positions), as_floats(atoms.cell.array)
        #: In one domain of many, the first atoms are its own, and the last are only neighbours.
        self.n_own = self.n_evaluated = len(self.numbers)
        self.memo = {} if memo is None else memo
        self._lists: dict[float, Neighbours] = {}

    def neighbours(self, cutoff: float) -> Neighbours:
        assert cutoff <= self.reach
        if cutoff not in self._lists:
            self._lists[cutoff] = Neighbours(self.numbers, *_both_ways(*self._pairs, cutoff))
        return self._lists[cutoff]

    def neighbours_of_points(self, kinds: Ints, points: Floats, cutoff: float) -> Neighbours:
        """Search among other points in the same cell, such as the centres of molecules."""
        found = self._measure(find_pairs, points, cutoff, "molecules")
        return Neighbours(kinds, *_both_ways(*found, cutoff))

    def answers_for(self, atoms: Ints) -> bool:
        """Whether any of these atoms is its own, and so has all of its surroundings."""
        return bool((atoms < self.n_own).any())

    @cached_property
    def _pairs(self) -> tuple[int, Ints, Floats, Floats]:
        return self._measure(self._search, self.positions, self.reach, "atoms")

    def _measure(
        self, search: Search, points: Floats, cutoff: float, what: str
    ) -> tuple[int, Ints, Floats, Floats]:
        if len(points) == 0:
            return 0, np.empty((0, 2), dtype=np.int64), np.empty((0, 3)), np.empty(0)
        pairs, shifts = search(points, self.cell, self.pbc, cutoff)
        vectors, distances = _pair_vectors(points, self.cell, pairs, shifts)
        if len(pairs) and distances.min() < COINCIDENT:
            first, second = sorted(pairs[distances.argmin()])
            raise GAPError(
                f"{what} {first} and {second} coincide (perhaps across a periodic boundary). "
                "Remove or move one of them."
            )
        return len(points), pairs, vectors, distances


@compiled
def _pair_vectors(
    positions: Floats, cell: Floats, pairs: Ints, shifts: Ints
) -> tuple[Floats, Floats]:
    vectors, distances = np.empty((len(pairs), 3)), np.empty(len(pairs))
    for p in range(len(pairs)):
        square = 0.0
        for axis in range(3):
            component = positions[pairs[p, 1], axis] - positions[pairs[p, 0], axis]
            for edge in range(3):
                component += shifts[p, edge] * cell[edge, axis]
            vectors[p, axis] = component
            square += component * component
        distances[p] = np.sqrt(square)
    return vectors, distances


@compiled
def _both_ways(
    n_atoms: int, pairs: Ints, half_vectors: Floats, half_distances: Floats, cutoff: float
) -> tuple[Ints, Ints, Ints, Floats, Floats, Bools]:
    """List each pair within the cutoff from both of its ends, by a counting sort."""
    offsets = np.zeros(n_atoms + 1, dtype=np.int64)
    for h in range(len(pairs)):
        if half_distances[h] < cutoff:
            offsets[pairs[h, 0] + 1] += 1
            offsets[pairs[h, 1] + 1] += 1
    for atom in range(n_atoms):
        offsets[atom + 1] += offsets[atom]

    size = offsets[n_atoms]
    centre, neighbour = np.empty(size, dtype=np.int64), np.empty(size, dtype=np.int64)
    vectors, distances = np.empty((size, 3)), np.empty(size)
    forward = np.empty(size, dtype=np.bool_)
    filled = np.zeros(n_atoms, dtype=np.int64)
    for h in range(len(pairs)):
        if half_distances[h] < cutoff:
            for end in range(2):
                atom = pairs[h, end]
                p = offsets[atom] + filled[atom]
                filled[atom] += 1
                centre[p], neighbour[p] = atom, pairs[h, 1 - end]
                distances[p], forward[p] = half_distances[h], end == 0
                for axis in range(3):
                    vectors[p, axis] = (1 - 2 * end) * half_vectors[h, axis]
    return offsets, centre, neighbour, vectors, distances, forward


@compiled
def _concatenate_ranges(offsets: Ints, chosen: Ints) -> Ints:
    size = 0
    for entry in chosen:
        size += offsets[entry + 1] - offsets[entry]
    indices = np.empty(size, dtype=np.int64)
    size = 0
    for entry in chosen:
        for index in range(offsets[entry], offsets[entry + 1]):
            indices[size] = index
            size += 1
    return indices
