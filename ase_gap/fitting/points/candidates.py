"""The instances among which sparse points are chosen, sampled so that memory stays bounded."""

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats, Ints
from ase_gap.fitting.points.methods import Candidates, uniform

_DUPLICATE = 1e-10
_MOST_KERNEL_VALUES = 16_000_000  # candidates × points, which bounds the time of a choice
_VECTOR_DOUBLES = 6_000_000
_MOST_WORTH_HAVING = 50_000
_BLOCK_DOUBLES = 250_000


def capacity(count: int, dimension: int) -> int:
    """Return how many candidates of this dimension are kept for choosing `count` points."""
    affordable = min(_MOST_KERNEL_VALUES // max(count, 1), _VECTOR_DOUBLES // dimension)
    return max(min(affordable, _MOST_WORTH_HAVING), 4 * count)


def expected_pool(count: int, dimension: int, n_atoms: float) -> float:
    """Estimate the candidates kept from so many atoms, each of which has many short vectors."""
    return min(capacity(count, dimension), n_atoms * (1 if dimension > 3 else 1000))


class Reservoir:
    """A reservoir sample of at most `size` of the distinct vectors that it is shown.

    Each vector draws a random number, its lot, and those with the smallest lots are kept, in their
    order of appearance. If `even`, they are thinned on a grid instead, so that rare vectors stay.
    """

    def __init__(self, size: int, dimension: int, even: bool, rng: Generator) -> None:
        self.capacity = size
        self._even, self._rng, self._threshold = even, rng, 1.0
        # Memory is taken only as this fills, and the sample is thinned in place.
        self._limit = int((4 if even else 1.25) * self.capacity) + 1
        room = min(self._limit, 2 * _VECTOR_DOUBLES // dimension + 1, 5 * _MOST_WORTH_HAVING)
        self._values, self._weights = np.empty((room, dimension)), np.empty(room)
        self._lots, self.held = np.empty(room), 0

    def add(self, values: Floats, weights: Floats) -> None:
        lots = self._rng.random(len(weights))
        waiting = np.flatnonzero(weights)
        while len(waiting := waiting[lots[waiting] < self._threshold]):
            taken, waiting = np.split(waiting, [len(self._lots) - self.held])
            slots = slice(self.held, self.held + len(taken))
            self._values[slots], self._weights[slots] = values.take(taken, axis=0), weights[taken]
            self._lots[slots], self.held = lots[taken], slots.stop
            if self.held == self._limit:
                self._reduce()
            elif self.held == len(self._lots):
                self._enlarge(min(2 * self.held, self._limit))

    def drain(self) -> tuple[Floats, Floats]:
        """Return the sample's (I, D) vectors and (I,) weights, and free its memory."""
        self._reduce()
        sample = self._values[: self.held], self._weights[: self.held]
        del self._values
        return sample

    def _enlarge(self, room: int) -> None:
        self._values = np.resize(self._values, (room, self._values.shape[1]))
        self._weights, self._lots = np.resize(self._weights, room), np.resize(self._lots, room)

    def _reduce(self) -> None:
        values, weights, lots = self._values, self._weights, self._lots
        kept = distinct(values[: self.held])
        if len(kept) > self.capacity and self._even:
            pool = Candidates(values[kept], weights[kept], None)
            kept = kept[np.sort(uniform(pool, self.capacity, self._rng))]
        elif len(kept) > self.capacity:
            self._threshold = np.partition(lots[kept], self.capacity)[self.capacity]
            kept = kept[lots[kept] < self._threshold]
        self.held, step = len(kept), 1 + _BLOCK_DOUBLES // values.shape[1]
        for start in range(0, self.held, step):  # `kept` ascends, so nothing is overwritten early
            block = kept[start : start + step]
            values[start : start + len(block)] = values[block]
        weights[: self.held], lots[: self.held] = weights[kept], lots[kept]


def distinct(values: Floats) -> Ints:
    """Return the first of each group of equal vectors.

    Sorting along a generic direction makes equal vectors adjacent, with no rounding that
    could put two of them on either side of an edge.
    """
    if len(values) == 0:
        return np.arange(0)
    direction = np.random.default_rng(0).standard_normal(values.shape[1])
    along = values @ direction
    order = np.argsort(along)
    starts_group = np.append(True, np.diff(along[order]) > _DUPLICATE * np.abs(direction).sum())
    suspects = np.flatnonzero(~starts_group)
    for block in np.array_split(suspects, 1 + suspects.size * values.shape[1] // _BLOCK_DOUBLES):
        differences = np.abs(values[order[block]] - values[order[block - 1]])
        starts_group[block] = differences.max(axis=1, initial=0) > _DUPLICATE
    return np.sort(np.minimum.reduceat(order, np.flatnonzero(starts_group)))
