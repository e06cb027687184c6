"""Cubic splines of one variable, for compiled kernels to read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import inlined
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite, finite_array
from ase_gap._support.spec import Spec

#: By QUIP's convention an end slope above this is no slope, and asks for a natural end.
STEEPEST_END = 0.99e30


@dataclass(frozen=True, eq=False)
class Spline(Spec, stored_as="spline"):
    """The cubic spline through (x, y), continued as a straight line beyond both ends.

    An end whose slope is None, or above STEEPEST_END, is natural: it has no curvature.
    """

    x: Floats
    y: Floats
    first_slope: float | None = None
    last_slope: float | None = None

    def __post_init__(self) -> None:
        x = finite_array("the knots", self.x, None)
        if len(x) < 2 or not (np.diff(x) > 0).all():
            raise GAPError("a table needs two or more knots, in strictly ascending order.")
        self._settle(x=x, y=finite_array("the values", self.y, len(x)))
        for name in ("first_slope", "last_slope"):
            if getattr(self, name) is not None:
                slope = finite(name, getattr(self, name))
                if slope < -STEEPEST_END:
                    raise GAPError(
                        f"a table has the end slope {slope:g}. For a natural end write 1e50."
                    )
                self._settle(**{name: None if slope > STEEPEST_END else slope})

    def pieces(self) -> Floats:
        """Return (K + 1, 5): each piece's origin, then its coefficients from the constant up."""
        from scipy.interpolate import CubicSpline  # slow to import

        ends = [(2, 0) if end is None else (1, end) for end in (self.first_slope, self.last_slope)]
        curve = CubicSpline(self.x, self.y, bc_type=ends)
        lines = [(self.x[end], self.y[end], curve(self.x[end], 1), 0, 0) for end in (0, -1)]
        return np.vstack([lines[0], np.column_stack([self.x[:-1], curve.c[::-1].T]), lines[1]])


class SplineSet(NamedTuple):
    """Several splines end to end. Spline s has the pieces ``offsets[s]:offsets[s + 1]``."""

    offsets: Ints
    pieces: Floats

    @classmethod
    def of(cls, splines: Sequence[Spline]) -> "SplineSet":
        pieces = [spline.pieces() for spline in splines]
        return cls(as_ints(np.cumsum([0, *map(len, pieces)])), as_floats(np.concatenate(pieces)))


@inlined
def last_knot(splines: SplineSet, index: int) -> float:
    return splines.pieces[splines.offsets[index + 1] - 1, 0]


@inlined
def spline_at(splines: SplineSet, index: int, x: float) -> tuple[float, float]:
    """Return one spline's value and slope."""
    pieces, low, high = splines.pieces, splines.offsets[index], splines.offsets[index + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if pieces[middle, 0] <= x else (low, middle)
    t = x - pieces[low, 0]
    a, b, c, d = pieces[low, 1], pieces[low, 2], pieces[low, 3], pieces[low, 4]
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)
