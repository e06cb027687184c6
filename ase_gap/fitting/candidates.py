"""The instances among which sparse points are chosen, sampled so that memory stays bounded."""

import numpy as np
from numpy.random import Generator

from ase_gap.arrays import Floats, Ints
from ase_gap.fitting.sparse_methods import Candidates, uniform

_DUPLICATE = 1e-10
_TABLE_DOUBLES = 16_000_000  # bounds the candidates × points tables of the costlier methods
_VECTOR_DOUBLES = 6_000_000
_MOST_WORTH_HAVING = 50_000
_BLOCK_DOUBLES = 1_000_000


def capacity(count: int, dimension: int) -> int:
    """Return how many candidates are kept for a choice of `count`."""
    affordable = min(_TABLE_DOUBLES // max(count, 1), _VECTOR_DOUBLES // dimension)
    return max(min(affordable, _MOST_WORTH_HAVING), 4 * count)


class Reservoir:
    """A sample of the distinct vectors that it is shown, in their order of appearance.

    The sample is uniformly random or, if `even`, thinned on a grid so that rare vectors stay.
    """

    def __init__(self, count: int, dimension: int, even: bool, rng: Generator) -> None:
        self.count, self.capacity = count, capacity(count, dimension)
        self._even, self._rng, self._threshold = even, rng, 1.0
        self._blocks = [(np.empty((0, dimension)), np.empty(0), np.empty(0))]
        self.held = 0

    def add(self, values: Floats, weights: Floats) -> None:
        lots = self._rng.random(len(weights))
        kept = (lots < self._threshold) & (weights != 0)
        self._blocks.append((values[kept], weights[kept], lots[kept]))
        self.held += len(self._blocks[-1][1])
        if self.held > (4 if self._even else 1.25) * self.capacity:
            self._reduce()

    def drain(self) -> tuple[Floats, Floats]:
        self._reduce()
        values, weights, _ = self._blocks.pop()
        return values, weights

    def _reduce(self) -> None:
        values, weights, lots = map(np.concatenate, zip(*self._blocks, strict=True))
        self._blocks.clear()
        kept = distinct(values)
        if len(kept) > self.capacity and self._even:
            pool = Candidates(values[kept], weights[kept], None)
            kept = kept[np.sort(uniform(pool, self.capacity, self._rng))]
        elif len(kept) > self.capacity:
            self._threshold = np.partition(lots[kept], self.capacity)[self.capacity]
            kept = kept[lots[kept] < self._threshold]
        self._blocks.append((values[kept], weights[kept], lots[kept]))
        self.held = len(kept)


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
        gaps = np.abs(values[order[block]] - values[order[block - 1]])
        starts_group[block] = gaps.max(axis=1, initial=0) > _DUPLICATE
    return np.sort(np.minimum.reduceat(order, np.flatnonzero(starts_group)))
