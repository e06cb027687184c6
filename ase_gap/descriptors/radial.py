"""SOAP's radial functions, and the table from which compiled code reads them.

The primitives are Gaussians φ_n(r) = exp(-a (r - r_n)²) with a = 1 / (2σ²), on the grid
r_n = n R / n_max. A neighbour at distance r adds, to angular channel l, a density whose
values on the grid are [v_l(r)]_n = exp(-a (r² + r_n²)) i_l(2 a r r_n). Interpolating those
with the primitives, and orthonormalising by Cholesky, gives g_l(r) = Lᵀ G⁻¹ v_l(r), where
G_nn′ = φ_n(r_n′) and L Lᵀ is the overlap of the primitives. This is QUIP's basis.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import inlined
from ase_gap._support.compiled.lanes import Lanes, aligned_zeros, load, padded
from ase_gap._support.errors import GAPError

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


@functools.lru_cache(maxsize=16)
def radial_basis(
    cutoff: float, n_max: int, l_max: int, atom_sigma: float, basis_error_exponent: float
) -> RadialBasis:
    """Tabulate g_l(r) for these options of SOAP. Descriptors that share them share the result."""
    a = 0.5 / atom_sigma**2
    extent = cutoff + atom_sigma * np.sqrt(2 * basis_error_exponent * np.log(10))
    grid = np.arange(n_max) * extent / n_max
    gram = np.exp(-a * np.subtract.outer(grid, grid) ** 2)
    try:
        cholesky = linalg.cholesky(_overlap(grid, gram, a), lower=True)
        transform = linalg.cho_solve(linalg.cho_factor(gram), cholesky)
    except linalg.LinAlgError:
        raise GAPError(
            f"{n_max} radial functions of width {atom_sigma} Å within {cutoff} Å are linearly "
            "dependent. Lower n_max or atom_sigma."
        ) from None

    intervals = int(np.ceil(cutoff / atom_sigma * _INTERVALS_PER_SIGMA))
    spacing = cutoff / intervals
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    r = spacing * (np.arange(intervals)[:, None] + (nodes + 1) / 2)
    samples = np.stack([_on_grid(r, grid, a, l) for l in range(l_max + 1)], axis=1) @ transform
    polynomials = as_floats(np.linalg.solve(np.vander(nodes), samples).swapaxes(1, 2))
    return RadialBasis(polynomials, spacing, cholesky[0] / np.sqrt(4 * np.pi))


def _overlap(grid: Floats, gram: Floats, a: float) -> Floats:
    """Return ∫ r² φ_n φ_n′ dr over r > 0."""
    u = np.add.outer(grid, grid)
    boundary = u / (8 * a) * np.exp(-a * np.add.outer(grid**2, grid**2))
    bulk = np.sqrt(np.pi / (128 * a**3) * gram) * (1 + a * u**2)
    return boundary + bulk * (1 + special.erf(u * np.sqrt(a / 2)))


def _on_grid(r: Floats, grid: Floats, a: float, l: int) -> Floats:
    """Return v_l(r) along a new last axis, through the scaled Bessel function e^-z i_l(z)."""
    z = 2 * a * r[..., None] * grid[1:]
    bessel = np.empty((*r.shape, len(grid)))
    bessel[..., 0] = l == 0
    bessel[..., 1:] = np.sqrt(np.pi / (2 * z)) * special.ive(l + 0.5, z)
    return bessel * np.exp(-a * (r[..., None] - grid) ** 2)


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
