"""The squared exponential kernel."""

from dataclasses import dataclass

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap.kernels.stationary import StationaryKernel


@dataclass(frozen=True, kw_only=True)
class SquaredExponential(StationaryKernel, stored_as="squared_exponential"):
    """k(x, x′) = δ² exp(-½ Σ_d (x_d - x′_d)² / θ_d²) + f₀².

    Parameters
    ----------
    delta : δ, the energy scale of one instance, in eV.
    theta : θ, one length scale or one per dimension, in the descriptor's units.
    theta_fac : instead of `theta`, one factor or one per dimension, by which the span of the
        training vectors is multiplied to give θ. A dimension with no span gets θ = 1.
    f0 : f₀, the scale of a constant offset, in eV.
    """

    def _profile(self, t: Floats, dimension: int) -> tuple[Floats, Floats, Floats]:
        gaussians = self.delta**2 * np.exp(np.maximum(t, -300))
        return gaussians + self.f0**2, gaussians, gaussians
