"""The neighbour list that descriptors and compiled baselines read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import N_ELEMENTS
from ase_gap._support.errors import GAPError
from ase_gap.geometry.search import Search, all_pairs_of_few, check_geometry

COINCIDENT = 1e-6


class PairArrays(NamedTuple):
    """Those fields of `Neighbours` that compiled code needs to go through an atom's pairs."""

    numbers: Ints
    offsets: Ints
    neighbour: Ints
    vectors: Floats
    distances: Floats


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
        """The number of neighbours of each atom, (N,)."""
        return self.offsets[1:] - self.offsets[:-1]

    @cached_property
    def most_neighbours(self) -> int:
        return int(self.counts.max(initial=0))

    @property
    def arrays(self) -> PairArrays:
        return PairArrays(self.numbers, self.offsets, self.neighbour, self.vectors, self.distances)

    def distances_by_elements(self) -> dict[tuple[int, int], Floats]:
        """Return each pair's distance once, under its two atomic numbers in ascending order."""
        ends = np.sort([self.numbers[self.centre], self.numbers[self.neighbour]], axis=0)
        codes = np.where(self.forward, ends[0] * N_ELEMENTS + ends[1], -1)
        present = np.unique(codes[codes >= 0]).tolist()
        return {divmod(code, N_ELEMENTS): self.distances[codes == code] for code in present}

    def bonds_between(self, first: int, last: int) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """Return the pairs of the atoms from `first` up to `last`, as compiled code takes them.

        That is their offsets, the atomic numbers of the centres and of the ends, the vectors and
        the distances.
        """
        run = slice(self.offsets[first], self.offsets[last])
        offsets, ends = self.offsets[first : last + 1] - run.start, self.neighbour[run]
        numbers = self.numbers[first:last], self.numbers[ends]
        return offsets, *numbers, self.vectors[run], self.distances[run]

    def where(self, kept: Bools) -> "Neighbours":
        """Return the list of some of the pairs."""
        offsets = np.append(0, np.cumsum(kept))[self.offsets]
        parts: Any = self.centre, self.neighbour, self.vectors, self.distances, self.forward
        return Neighbours(self.numbers, offsets, *(part[kept] for part in parts))

    def pairs_of(self, centres: Ints) -> Ints:
        """Return the indices of the pairs that start at `centres`, centre by centre."""
        return _concatenate_ranges(self.offsets, as_ints(centres))


#: What descriptors have found in a structure, which may outlast one pass over it.
Memo = dict[object, Neighbours]


class Structure:
    """Atoms with one neighbour search, out to `reach`, that serves every shorter cutoff."""

    #: The IDs by which another program knows the atoms, for messages.
    ids: Ints | None = None

    def __init__(self, atoms: Atoms, reach: float, memo: Memo | None = None) -> None:
        if memo is None:  # one that has a memo has been checked before
            check_geometry(atoms)
        self.atoms, self.reach = atoms, reach
        self.numbers, self.pbc = as_ints(atoms.numbers), np.array(atoms.pbc)
        self.positions, self.cell = as_floats(atoms.positions), as_floats(atoms.cell.array)
        #: In one domain of many, the first atoms are its own, and the last are only neighbours.
        self.n_own = self.n_evaluated = len(self.numbers)
        self.memo = {} if memo is None else memo
        self._lists: dict[float, Neighbours] = {}

    def neighbours(self, cutoff: float) -> Neighbours:
        assert cutoff <= self.reach
        if cutoff not in self._lists:
            self._lists[cutoff] = _nearer_than(cutoff, self._pairs, self.numbers)
        return self._lists[cutoff]

    def neighbours_alone(self, cutoff: float) -> Neighbours:
        """Like `neighbours`, but if all pairs have not been listed yet, list only these."""
        if "_pairs" in vars(self) or cutoff == self.reach:
            return self.neighbours(cutoff)
        shorter = Structure(self.atoms, cutoff, self.memo)
        shorter.ids = self.ids
        return shorter.neighbours(cutoff)

    @property
    def shortest_distance(self) -> float:
        """That of the closest pair, or infinity if none is within reach."""
        return self._pairs.shortest

    def neighbours_of_points(self, kinds: Ints, points: Floats, cutoff: float) -> Neighbours:
        """Search among other points in the same cell, such as the centres of molecules."""
        search = Search(points, self.cell, self.pbc, cutoff)
        found = PairList.around(search, np.arange(len(points)), "molecules")
        return _nearer_than(cutoff, found, kinds)

    def column(self, name: str) -> Ints:
        """Return one of the atoms' arrays of integers. As in QUIP, the name may be in any case."""
        arrays = {str(key).lower(): values for key, values in self.atoms.arrays.items()}
        values = self.atoms.arrays.get(name, arrays.get(name.lower(), np.empty(0)))
        if values.shape != self.numbers.shape or values.dtype.kind not in "iu":
            raise GAPError(
                f"the atoms need the array {name!r}, with one integer each to say which molecule "
                "it is in. Add it to atoms.arrays, or as a column of the file."
            )
        return values

    def name_of(self, atom: int) -> str:
        return str(atom) if self.ids is None else f"ID {self.ids[atom]}"

    def answers_for(self, atoms: Ints) -> bool:
        """Whether any of these atoms is its own, and so has all of its surroundings."""
        return bool((atoms < self.n_own).any())

    @cached_property
    def search(self) -> Search:
        return Search(self.positions, self.cell, self.pbc, self.reach)

    @cached_property
    def _pairs(self) -> "PairList":
        found = all_pairs_of_few(self.positions, self.cell, self.pbc, float(self.reach))
        if found and (pairs := PairList(*found)).shortest >= COINCIDENT:
            return pairs
        return PairList.around(self.search, np.arange(len(self.numbers)), "atoms", self.name_of)


def neighbours_within(atoms: Atoms, cutoff: float) -> Neighbours:
    """Search a structure for one cutoff alone."""
    return Structure(atoms, cutoff).neighbours(cutoff)


class PairList(NamedTuple):
    """The pairs that a search has found around some centres, as in `Neighbours`.

    `centre` counts among those centres. `shortest` and `longest` are the extremes of the distances.
    """

    offsets: Ints
    centre: Ints
    neighbour: Ints
    vectors: Floats
    distances: Floats
    forward: Bools
    shortest: float
    longest: float

    @classmethod
    def around(
        cls, search: Search, centres: Ints, what: str, name_of: Callable[[int], str] = str
    ) -> "PairList":
        if (found := cls(*search.around(centres))).shortest < COINCIDENT:
            closest = found.distances.argmin()
            first, second = sorted((centres[found.centre[closest]], found.neighbour[closest]))
            raise GAPError(
                f"{what} {name_of(first)} and {name_of(second)} coincide (perhaps across a "
                "periodic boundary). Remove or move one of them."
            )
        return found


def _nearer_than(cutoff: float, found: PairList, numbers: Ints) -> Neighbours:
    """Keep the pairs within `cutoff`. The centres must be the first of the atoms `numbers`."""
    if found.longest < cutoff and len(found.offsets) > len(numbers):
        return Neighbours(numbers, *found[:6])
    return Neighbours(numbers, *_within(found, cutoff, len(numbers)))


@compiled
def _within(
    found: PairList, cutoff: float, n_atoms: int
) -> tuple[Ints, Ints, Ints, Floats, Floats, Bools]:
    kept, centre = np.empty_like(found.neighbour), np.empty_like(found.neighbour)
    offsets, count = np.zeros(n_atoms + 1, dtype=np.int64), np.uint64(0)
    for i in range(len(found.offsets) - 1):
        for p in range(np.uint64(found.offsets[i]), np.uint64(found.offsets[i + 1])):
            kept[count], centre[count] = p, i
            count += np.uint64(found.distances[p] < cutoff)
        offsets[i + 1] = count
    offsets[len(found.offsets) :] = count
    if count == len(kept):
        return offsets, centre, found.neighbour, found.vectors, found.distances, found.forward
    kept, vectors = kept[:count], np.empty((count, 3))
    for n, p in enumerate(kept):
        for axis in range(3):
            vectors[n, axis] = found.vectors[p, axis]
    neighbour, distances = found.neighbour[kept], found.distances[kept]
    return offsets, centre[:count], neighbour, vectors, distances, found.forward[kept]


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
