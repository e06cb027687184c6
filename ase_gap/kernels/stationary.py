"""What the kernels of a scaled distance have in common: their options and length scales."""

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
