"""SOAP's radial functions, in QUIP's three bases.

A neighbour at distance r adds, to angular channel l, a density whose values on a grid of points t_k
are [v_l(r)]_k = exp(-a (r² + t_k²)) i_l(2 a r t_k), where a = 1 / (2σ²). A basis is n_max
primitives χ_n with the values B_kn = χ_n(t_k) and the overlap L Lᵀ. Fitting v with them by least
squares, and orthonormalising by Cholesky, gives the radial functions g_l(r) = Lᵀ B⁺ v_l(r).

The grid ends at R, where a Gaussian at the cutoff has died away. The primitives are:

- "equispaced_gauss": exp(-a (t - t_n)²), one on each of n_max points, so the fit interpolates.
- "poly": (R - t)^(n + 2), for n from 1, on 3 n_max points.
- "gto": t^l exp(-β_n t²) on the same points, which falls to 0.001 at t = n R / n_max.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.descriptors.radial import RadialBasis, scaled_bessel

#: From the grid, R, a, n_max and l to the (points, n_max) matrix that takes v to g.
Transform = Callable[[Floats, float, float, int, int], Floats]
GAUSSIANS = "equispaced_gauss"
#: With more functions than these, round-off changes a model's energies by over 1e-5 eV/atom.
MOST_PORTABLE = {"poly": 8, "gto": 14}


@functools.lru_cache(maxsize=16)
def soap_basis(
    name: str, cutoff: float, n_max: int, l_max: int, atom_sigma: float, basis_error_exponent: float
) -> RadialBasis:
    """Tabulate g_l(r) for these options of SOAP. Descriptors that share them share the result."""
    a, count = 0.5 / atom_sigma**2, n_max if name == GAUSSIANS else 3 * n_max
    extent = cutoff + atom_sigma * np.sqrt(2 * basis_error_exponent * np.log(10))
    grid = np.arange(count) * extent / count
    try:
        transforms = [BASES[name](grid, extent, a, n_max, l) for l in range(l_max + 1)]
    except linalg.LinAlgError:
        raise GAPError(
            f"{n_max} radial functions of width {atom_sigma} Å within {cutoff} Å are linearly "
            f"dependent. Lower n_max{' or atom_sigma' * (name == GAUSSIANS)}."
        ) from None

    def functions(r: Floats) -> Floats:
        near, z = np.exp(-a * (r[..., None] - grid) ** 2), 2 * a * r[..., None] * grid
        by_l = [(near * scaled_bessel(l, z)) @ matrix for l, matrix in enumerate(transforms)]
        return np.stack(by_l, axis=-2)

    # The centre's own Gaussian is the first of the equispaced ones, so that needs no fit.
    if name == GAUSSIANS:
        centre = _gaussian_cholesky(grid, a)[0]
    else:
        centre = np.exp(-a * grid**2) @ transforms[0]
    return RadialBasis.of(functions, cutoff, atom_sigma, centre / np.sqrt(4 * np.pi))


def _gaussians(grid: Floats, extent: float, a: float, n_max: int, l: int) -> Floats:
    return linalg.cho_solve(linalg.cho_factor(_gram(grid, a)), _gaussian_cholesky(grid, a))


def _gram(grid: Floats, a: float) -> Floats:
    return np.exp(-a * np.subtract.outer(grid, grid) ** 2)


def _gaussian_cholesky(grid: Floats, a: float) -> Floats:
    """Return L for the overlap ∫ t² χ_n χ_n′ dt over all t > 0."""
    u = np.add.outer(grid, grid)
    boundary = u / (8 * a) * np.exp(-a * np.add.outer(grid**2, grid**2))
    bulk = np.sqrt(np.pi / (128 * a**3) * _gram(grid, a)) * (1 + a * u**2)
    return linalg.cholesky(boundary + bulk * (1 + special.erf(u * np.sqrt(a / 2))), lower=True)


def _polynomials(grid: Floats, extent: float, a: float, n_max: int, l: int) -> Floats:
    n = np.arange(1, n_max + 1)
    p = np.add.outer(n, n)
    overlap = 2 * extent**3 / ((p + 5) * (p + 6) * (p + 7))
    return _least_squares((1 - grid[:, None] / extent) ** (n + 2), overlap)


def _gaussian_orbitals(grid: Floats, extent: float, a: float, n_max: int, l: int) -> Floats:
    ends = np.arange(1, n_max + 1) * extent / n_max
    if ((decays := np.log(1000 * ends**l) / ends**2) <= 0).any():
        raise GAPError(f"the gto basis has functions that grow at l = {l}. Lower l_max or n_max.")
    both, order = np.add.outer(decays, decays), l + 1.5
    overlap = 0.5 * both**-order * special.gammainc(order, both * extent**2) * special.gamma(order)
    return _least_squares(grid[:, None] ** l * np.exp(-decays * grid[:, None] ** 2), overlap)


def _least_squares(values: Floats, overlap: Floats) -> Floats:
    cholesky = linalg.cholesky(overlap, lower=True)
    q, r = linalg.qr(linalg.solve_triangular(cholesky, values.T, lower=True).T, mode="economic")
    return linalg.solve_triangular(r, q.T).T


BASES: dict[str, Transform] = {
    GAUSSIANS: _gaussians,
    "gto": _gaussian_orbitals,
    "poly": _polynomials,
}
