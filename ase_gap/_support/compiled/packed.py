"""Products of a few rows with a large matrix that never changes.

BLAS rearranges its operands in every call, which for the ten atoms of one element in a small
frame takes longer than the arithmetic. Here the matrix is rearranged once.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ase_gap._support.arrays import Floats, as_floats
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import (
    WIDTH,
    aligned_zeros,
    full,
    load,
    padded,
    prefetch,
    store,
)

_FEW_ROWS = 80  # beyond this, BLAS is as fast
#: What may be spent on a packed copy of a matrix.
MOST_BYTES = 50_000_000
_TILE = 6  # rows: as many sums as the registers hold


class PackedMatrix:
    """A (K, M) matrix, with a copy in panels of WIDTH columns once that is of use."""

    def __init__(self, matrix: Floats) -> None:
        self._matrix = matrix

    def times(self, rows: Floats) -> Floats:
        """Return rows @ matrix, (I, M), for (I, K) rows."""
        if len(rows) > _FEW_ROWS or not 0 < self._matrix.nbytes <= MOST_BYTES:
            return rows @ self._matrix
        return as_floats(multiply(as_floats(rows), self._panels)[:, : self._matrix.shape[1]])

    @cached_property
    def _panels(self) -> Floats:
        return panels_of([self._matrix])[0]


def panels_of(matrices: Sequence[Floats]) -> Floats:
    """Rearrange (K, M) matrices as (count, panels, K, WIDTH), filled up with zeros to one size."""
    depth, columns = np.max([matrix.shape for matrix in matrices], axis=0).tolist()
    panels = aligned_zeros((len(matrices), padded(columns) // WIDTH, depth, WIDTH))
    for of_matrix, matrix in zip(panels, matrices, strict=True):
        for panel, first in zip(of_matrix, range(0, matrix.shape[1], WIDTH), strict=False):
            panel[: len(matrix), : matrix.shape[1] - first] = matrix[:, first : first + WIDTH]
    return panels


@compiled
def multiply(rows: Floats, panels: Floats) -> Floats:
    """Return rows @ matrix from its panels, in whole lanes. Any surplus in `rows` is ignored."""
    out, tiles = np.empty((len(rows), len(panels) * WIDTH)), -(-len(rows) // _TILE)
    for panel in range(len(panels)):
        for tile in range(tiles):
            first = tile * len(rows) // tiles
            count = (tile + 1) * len(rows) // tiles - first
            # The first two tiles each fetch half of the next panel from memory as they go.
            ahead = min(panel + (tile < 2), len(panels) - 1), tile % 2 * (panels.shape[1] // 2)
            # A constant count leaves no branch in the inner loop.
            if count == 6:
                _tile(rows, first, 6, panels, panel, ahead, out)
            elif count == 5:
                _tile(rows, first, 5, panels, panel, ahead, out)
            elif count == 4:
                _tile(rows, first, 4, panels, panel, ahead, out)
            else:
                _tile(rows, first, count, panels, panel, ahead, out)
    return out


@inlined
def _tile(
    rows: Floats,
    first: int,
    count: int,
    panels: Floats,
    panel: int,
    ahead: tuple[int, int],
    out: Floats,
) -> None:
    """Multiply up to six rows by one panel, and meanwhile fetch the part of a panel `ahead`."""
    a = b = c = d = e = f = full(0.0)
    for k in range(panels.shape[1]):
        prefetch(panels, (ahead[0], ahead[1], k * (WIDTH // 2)))
        column = load(panels, (panel, k, 0))
        a += rows[np.uint64(first), k] * column
        if count > 1:
            b += rows[np.uint64(first + 1), k] * column
        if count > 2:
            c += rows[np.uint64(first + 2), k] * column
        if count > 3:
            d += rows[np.uint64(first + 3), k] * column
        if count > 4:
            e += rows[np.uint64(first + 4), k] * column
        if count > 5:
            f += rows[np.uint64(first + 5), k] * column
    for n, running in enumerate((a, b, c, d, e, f)):
        if n < count:
            store(out, (first + n, panel * WIDTH), running)
