"""Ways to choose `count` representative points among more distinct candidates.

Each takes the candidates and returns indices. It may return too few; the caller makes up
the number at random.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints

_PIVOTS_PER_ROUND = 96
_TABLE_DOUBLES = 3_000_000
_EXHAUSTED = 1e-12  # a residual variance this far below the largest prior one is round-off


class Candidates(NamedTuple):
    """Distinct vectors with their cutoff weights, and the kernel by which to compare them."""

    values: Floats  # (I, D)
    weights: Floats  # (I,)
    kernel: Any


def random(candidates: Candidates, count: int, rng: Generator) -> Ints:
    return rng.choice(len(candidates.values), count, replace=False)


def uniform(candidates: Candidates, count: int, rng: Generator) -> Ints:
    """Lay a grid of about `count` nodes over the data, and draw from its cells in turn."""
    values = candidates.values
    nodes = max(2, math.ceil(count ** (1 / values.shape[1]) - 1e-9))
    low, span = values.min(axis=0), np.ptp(values, axis=0)
    cells = np.zeros(len(values), dtype=np.uint64)
    for d in np.flatnonzero(span > 0):  # a hash of the cell's coordinates, which may be many
        node = np.rint((values[:, d] - low[d]) / span[d] * (nodes - 1)).astype(np.uint64)
        cells = cells * np.uint64(0x9E3779B97F4A7C15) + node
    # Random low bits shuffle each cell, in the one sort that gathers the cells.
    cells = cells * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(30)
    order = np.argsort(
        cells << np.uint64(30) | rng.integers(2**30, size=len(cells), dtype=np.uint64)
    )
    places, sorted_cells = np.arange(len(order)), cells[order]
    opens_cell = np.append(True, sorted_cells[1:] != sorted_cells[:-1])
    turn = places - np.maximum.accumulate(places * opens_cell)
    return order[np.argpartition(turn + rng.random(len(order)), count - 1)[:count]]


def cur_points(candidates: Candidates, count: int, rng: Generator) -> Ints:
    """Draw points with probabilities in proportion to their leverage, as in a CUR decomposition.

    A candidate's leverage is its squared length in the leading half of the left singular vectors of
    the (I, D) matrix of all candidates.
    """
    values = candidates.values
    rank = max(1, min(count, *values.shape) // 2)
    tall = len(values) >= values.shape[1]
    squares, vectors = linalg.eigh(values.T @ values if tall else values @ values.T)
    leading = np.flatnonzero(squares > 1e-14 * squares[-1])[-rank:]
    left = (
        values @ (vectors[:, leading] / np.sqrt(squares[leading])) if tall else vectors[:, leading]
    )
    leverage = np.einsum("ik,ik->i", left, left) + 1e-30
    return rng.choice(len(values), count, replace=False, p=leverage / leverage.sum())


def kmeans(candidates: Candidates, count: int, rng: Generator) -> Ints:
    """Cluster in the kernel's length scales, and take the candidate nearest each centroid."""
    from scipy.cluster.vq import kmeans2, vq  # slow to import

    scales = candidates.kernel.length_scales(np.ptp(candidates.values, axis=0))
    scaled = candidates.values / scales
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        start = scaled[rng.choice(len(scaled), count, replace=False)]
        centroids, _ = kmeans2(scaled, start, iter=15, minit="matrix")
    return as_ints(np.unique(vq(centroids, scaled)[0]))


def pivoted_cholesky(candidates: Candidates, count: int, rng: Generator) -> Ints:
    """Draw each point in proportion to the prior variance that those before leave unexplained.

    This is randomly pivoted Cholesky of the weighted kernel matrix. Pivots are proposed in
    rounds and thinned by rejection, which keeps that distribution and lets GEMM do the work.
    If the factor would be large, the candidates are taken in random rounds. Each round chooses
    among its own candidates and the points chosen so far.
    """
    values, weights, kernel = candidates
    if len(values) <= (size := round_size(count)):
        return _pivots(candidates, count, rng)
    kept = np.arange(0)
    for newcomers in np.array_split(
        rng.permutation(len(values)), -(-len(values) // (size - count))
    ):
        pool = np.concatenate([kept, newcomers])
        kept = pool[_pivots(Candidates(values[pool], weights[pool], kernel), count, rng)]
    return kept


def round_size(count: int) -> int:
    """Return how many candidates one round of pivoted Cholesky can hold."""
    return max(4 * count, _TABLE_DOUBLES // max(count, _PIVOTS_PER_ROUND * 4))


def _pivots(candidates: Candidates, count: int, rng: Generator) -> Ints:
    """Do one round of `pivoted_cholesky`, on few enough candidates to hold the whole factor."""
    values, weights, kernel = candidates
    basis = kernel.basis(values)
    residual = weights**2 * kernel.diagonal(values)
    floor = _EXHAUSTED * residual.max()
    factor = np.empty((count, len(values)))
    chosen: list[int] = []
    while len(chosen) < count and (residual > floor).any():
        odds = np.where(residual > floor, residual, 0)
        proposed = rng.choice(len(values), _PIVOTS_PER_ROUND, p=odds / odds.sum())
        done = factor[: len(chosen)]
        among = kernel(values[proposed], values[proposed]) * np.outer(*[weights[proposed]] * 2)
        among -= done[:, proposed].T @ done[:, proposed]
        thresholds = np.maximum(rng.random(len(proposed)) * residual[proposed], floor)
        accepted, lower = _accept(among, thresholds, count - len(chosen))
        pivots = proposed[accepted]
        residual[proposed[0]] = 0  # taken, or else round-off: either way the loop moves on
        if len(pivots):
            rows = basis.matrix(as_floats(values[pivots]))
            rows *= np.outer(weights[pivots], weights)
            rows -= done[:, pivots].T @ done
            rows = linalg.solve_triangular(lower, rows, lower=True)
            factor[len(chosen) : len(chosen) + len(pivots)] = rows
            residual -= np.einsum("ki,ki->i", rows, rows)
            residual[pivots] = 0
            chosen += pivots.tolist()
    return as_ints(chosen)


def _accept(covariance: Floats, thresholds: Floats, most: int) -> tuple[list[int], Floats]:
    """Accept each proposal in turn if its remaining variance still exceeds its threshold.

    Return the indices of at most `most` accepted ones, and the Cholesky factor of their covariance.
    """
    accepted: list[int] = []
    lower = np.zeros_like(covariance)
    for j, threshold in enumerate(thresholds):
        if len(accepted) < most and covariance[j, j] > threshold:
            lower[j:, j] = covariance[j:, j] / np.sqrt(covariance[j, j])
            covariance[j:, j:] -= np.outer(lower[j:, j], lower[j:, j])
            accepted.append(j)
    return accepted, lower[np.ix_(accepted, accepted)]


METHODS: dict[str, Callable[[Candidates, int, Generator], Ints]] = {
    method.__name__: method for method in (pivoted_cholesky, cur_points, uniform, kmeans, random)
}
