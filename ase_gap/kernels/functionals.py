"""Linear functionals of a Gaussian process: what the exact GP observes."""

from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled


class Functionals(NamedTuple):
    """T numbers, each of the form Σ [a ε(y) + b · ∇ε(y)] over some of J points y.

    An energy has a = c and b = 0 for each instance. Its derivative with respect to a
    coordinate ξ has a = ∂c/∂ξ and b = c ∂y/∂ξ.

    Attributes
    ----------
    points : (J, D).
    offsets : (J + 1,) point j has the entries ``offsets[j]:offsets[j + 1]``.
    rows : (E,) which of the T numbers each entry adds to.
    entries : (E, 1 + D) a, then b.
    n_rows : T.
    """

    points: Floats
    offsets: Ints
    rows: Ints
    entries: Floats
    n_rows: int

    @property
    def owners(self) -> Ints:
        """The point that each entry belongs to, (E,)."""
        return np.repeat(np.arange(len(self.points)), np.diff(self.offsets))

    def add_applied(self, first: int, functions: Floats, out: Floats) -> None:
        """Add to `out`, (T, T′), what the points from `first` on make of T′ functions.

        `functions`, (I, T′, 1 + D), holds their values and gradients at I of the points.
        """
        _add_applied(self.offsets[first:], self.rows, self.entries, functions, out)


@compiled
def _add_applied(
    offsets: Ints, rows: Ints, entries: Floats, functions: Floats, out: Floats
) -> None:
    for i in range(len(functions)):
        for e in range(offsets[i], offsets[i + 1]):
            for column in range(functions.shape[1]):
                running = 0.0
                for d in range(entries.shape[1]):
                    running += entries[e, d] * functions[i, column, d]
                out[rows[e], column] += running
