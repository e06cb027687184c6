"""A kernel that is exactly zero beyond one length scale."""

from dataclasses import dataclass

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap.kernels.stationary import StationaryKernel

_COINCIDENT = 1e-7  # φ″ grows as 1 / ρ, but is only ever multiplied by ρ²


@dataclass(frozen=True, kw_only=True)
class PiecewisePolynomial(StationaryKernel, stored_as="piecewise_polynomial"):
    """k(x, x′) = δ² (1 - ρ)^(j + 1) ((j + 1) ρ + 1) + f₀² for ρ < 1, and f₀² beyond.

    Here ρ² = Σ_d (x_d - x′_d)² / θ_d², and j = ⌊D / 2⌋ + 2 for vectors of D components. This is
    QUIP's ``pp``. Its options are those of `SquaredExponential`, but for a like width θ must be
    about four times as long.
    """

    def _power(self, dimension: int) -> int:
        return dimension // 2 + 2

    def _profile(self, t: Floats, dimension: int) -> tuple[Floats, Floats, Floats]:
        j, rho = self._power(dimension), np.sqrt(np.clip(-2 * t, 0, 1))
        common = self.delta**2 * (1 - rho) ** (j - 1)
        values = common * (1 - rho) ** 2 * ((j + 1) * rho + 1) + self.f0**2
        common *= (j + 1) * (j + 2)
        return values, common * (1 - rho), common * j / np.maximum(rho, _COINCIDENT)
