"""Reuse a neighbour search from one step of a simulation to the next."""

import numpy as np

from ase_gap.arrays import Bools, Floats, Ints
from ase_gap.geometry.search import FEW_ATOMS, find_pairs

_SKIN = 0.6  # Å


class SkinSearch:
    """Like `find_pairs`, but while atoms move little it returns a list made with a margin.

    The margin is paid for only once two calls in a row have looked like steps of one run.
    """

    def __init__(self) -> None:
        self._reference: tuple[Floats, Floats, Bools, float] | None = None
        self._found: tuple[Ints, Ints] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return SkinSearch, ()

    def __call__(
        self, positions: Floats, cell: Floats, pbc: Bools, cutoff: float
    ) -> tuple[Ints, Ints]:
        if len(positions) <= FEW_ATOMS:
            return find_pairs(positions, cell, pbc, cutoff)
        approach = self._closest_approach(positions, cell, pbc, cutoff)
        if self._found is not None and approach < _SKIN:
            return self._found
        in_a_run = approach < (_SKIN / 3 if self._found is None else 2 * _SKIN)
        self._found = None
        found = find_pairs(positions, cell, pbc, cutoff + _SKIN * in_a_run)
        self._reference = positions.copy(), cell.copy(), pbc.copy(), cutoff
        self._found = found if in_a_run else None
        return found

    def _closest_approach(
        self, positions: Floats, cell: Floats, pbc: Bools, cutoff: float
    ) -> float:
        """Bound how much any pair near the cutoff has shortened since the reference."""
        if self._reference is None:
            return np.inf
        before, old_cell, old_pbc, old_cutoff = self._reference
        if len(before) != len(positions) or cutoff != old_cutoff or (pbc != old_pbc).any():
            return np.inf
        squeeze = 0.0
        if not np.array_equal(cell, old_cell):
            if not pbc.all():
                return np.inf
            deformation = np.linalg.solve(old_cell, cell)
            before = before @ deformation
            squeeze = (cutoff + _SKIN) * (1 - np.linalg.svd(deformation, compute_uv=False)[-1])
        moves = positions - before
        return squeeze + 2 * float(np.sqrt(np.einsum("na,na->n", moves, moves).max()))
