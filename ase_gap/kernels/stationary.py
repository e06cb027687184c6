"""The kernels of a scaled distance: the squared exponential and the piecewise polynomial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.options import non_negative, positive
from ase_gap.kernels.base import Basis
from ase_gap.kernels.elementary import ElementaryKernel
from ase_gap.kernels.stationary_basis import StationaryBasis

_SMALLEST_THETA = 1e-8
_COINCIDENT = 1e-7  # φ″ grows as 1 / ρ, but is only ever multiplied by ρ²


@dataclass(frozen=True, kw_only=True)
class StationaryKernel(ElementaryKernel, stored_as=""):
    """k(x, x′) = δ² h(ρ) + f₀², where ρ² = Σ_d (x_d - x′_d)² / θ_d² and h(0) = 1."""

    delta: float = 1.0
    theta: float | Sequence[float] | None = None
    theta_fac: float | Sequence[float] | None = None
    f0: float = 0.0

    _shift: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if (self.theta is None) == (self.theta_fac is None):
            raise GAPError(f"{type(self).__name__} needs exactly one of theta and theta_fac.")
        self._settle_by(delta=positive, theta=_scales, theta_fac=_scales, f0=non_negative)

    def check_dimension(self, dimension: int) -> None:
        for name, scales in (("theta", self.theta), ("theta_fac", self.theta_fac)):
            if isinstance(scales, tuple) and len(scales) != dimension:
                raise GAPError(
                    f"{name} has {len(scales)} values, but the descriptor has {dimension} "
                    "dimensions. Give one value, or one per dimension."
                )

    def for_bounds(self, low: Floats, high: Floats) -> Self:
        if self.theta_fac is None:
            return self
        theta = (high - low) * self.theta_fac
        theta[theta < _SMALLEST_THETA] = 1.0
        return replace(self, theta=theta.tolist(), theta_fac=None)

    def length_scales(self, ranges: Floats) -> Floats:
        return self.units(len(ranges))

    def units(self, dimension: int) -> Floats:
        if self.theta is None:
            raise GAPError("theta_fac means nothing until the kernel is fitted. Give theta.")
        return np.full(dimension, self.theta)

    def _power(self, dimension: int) -> int | None:
        """Return j if h is the piecewise polynomial, and None if it is the Gaussian."""
        return None

    def _fast_basis(self, points: Floats) -> Basis:
        theta, power = self.units(points.shape[1]), self._power(points.shape[1])
        return StationaryBasis(points, theta, power, self.delta**2, self.f0**2)

    def split_scale(self) -> tuple[Self, float, float]:
        return replace(self, delta=1.0, f0=0.0), self.delta**2, self.f0**2

    def scaled(self, factor: float) -> Self:
        return replace(self, delta=factor * self.delta, f0=factor * self.f0)

    def diagonal(self, x: Floats) -> Floats:
        return np.full(len(x), self.delta**2 + self.f0**2)


def _scales(name: str, scales: Any) -> float | tuple[float, ...] | None:
    if scales is None:
        return None
    if np.ndim(scales) == 0:
        return positive(name, scales)
    return tuple(positive(name, scale) for scale in scales)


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

    @property
    def gaussian_form(self) -> tuple[float, float, float] | None:
        thetas = np.ravel(self.theta or ())
        return (self.delta**2, self.f0**2, thetas[0]) if len(thetas) == 1 else None

    def _profile(self, t: Floats, dimension: int) -> tuple[Floats, Floats, Floats]:
        gaussians = self.delta**2 * np.exp(np.maximum(t, -300))
        return gaussians + self.f0**2, gaussians, gaussians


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
