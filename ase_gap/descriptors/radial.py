"""Radial functions as piecewise polynomials, and the table from which compiled code reads them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import inlined
from ase_gap._support.compiled.lanes import Lanes, aligned_zeros, load, padded

# Together these interpolate a Gaussian of width σ to 1e-13.
_DEGREE = 7
_INTERVALS_PER_SIGMA = 6


class RadialBasis(NamedTuple):
    """Piecewise polynomials for g_l(r), in t = -1 … 1 across each of K equal intervals.

    Attributes
    ----------
    polynomials : (K, degree + 1, l_max + 1, n_max) coefficients, highest power first.
    spacing : the length of an interval, in Å.
    centre : (n_max,) the coefficients of an atom at r = 0, for l = m = 0.
    """

    polynomials: Floats
    spacing: float
    centre: Floats

    @classmethod
    def of(
        cls, functions: Callable[[Floats], Floats], cutoff: float, width: float, centre: Floats
    ) -> "RadialBasis":
        """Interpolate `functions`, which add the axes l and n to r, and vary over `width` Å."""
        intervals = int(np.ceil(cutoff / width * _INTERVALS_PER_SIGMA))
        spacing = cutoff / intervals
        nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
        samples = functions(spacing * (np.arange(intervals)[:, None] + (nodes + 1) / 2))
        polynomials = np.linalg.solve(np.vander(nodes), samples.swapaxes(1, 2)).swapaxes(1, 2)
        return cls(as_floats(polynomials), spacing, centre)


class RadialTable(NamedTuple):
    """T sets of F radial functions, as compiled code reads them. A bond uses one set.

    Attributes
    ----------
    polynomials : (T, K, degree + 1, padded F) as in a RadialBasis.
    starts : (l_max + 2,) the functions ``starts[l]:starts[l + 1]`` go with the harmonics of l.
    """

    polynomials: Floats
    spacing: float
    starts: Ints

    @classmethod
    def of(cls, polynomials: Floats, spacing: float, counts: Sequence[int]) -> "RadialTable":
        """Lay out (T, K, degree + 1, F) coefficients, of which each l has its count."""
        table = aligned_zeros((*polynomials.shape[:3], padded(sum(counts))))
        table[..., : sum(counts)] = polynomials
        return cls(table, spacing, as_ints(np.cumsum([0, *counts])))


def scaled_bessel(l: int, z: Floats) -> Floats:
    """Return e^-z i_l(z), where i_l is the modified spherical Bessel function of the first kind."""
    apart = np.where(z > 0, z, 1.0)
    return np.where(z > 0, np.sqrt(np.pi / (2 * apart)) * special.ive(l + 0.5, apart), l == 0)


@inlined
def locate(table: RadialTable, r: float) -> tuple[int, float]:
    """Return the interval that holds r, and t within it."""
    position = r * (1 / table.spacing)
    interval = min(int(position), table.polynomials.shape[1] - 1)
    return interval, 2 * (position - interval) - 1


@inlined
def radial_lanes(
    table: RadialTable, which: int, interval: int, t: float, first: int
) -> tuple[Lanes, Lanes]:
    """Return g and dg/dr for the functions from `first` on in one set, by Horner's rule."""
    value = load(table.polynomials, (which, interval, 0, first))
    slope = value
    for power in range(1, _DEGREE):
        value = value * t + load(table.polynomials, (which, interval, power, first))
        slope = slope * t + value
    value = value * t + load(table.polynomials, (which, interval, _DEGREE, first))
    return value, slope * (2 / table.spacing)
