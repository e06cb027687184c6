"""The squared exponential kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, add_to, exp, full, load, padded, store, total
from ase_gap._support.errors import GAPError
from ase_gap._support.options import non_negative, positive
from ase_gap.kernels.base import AtomSums, Basis, Tangents
from ase_gap.kernels.elementary import ElementaryKernel

_SMALLEST_THETA = 1e-8


@dataclass(frozen=True, kw_only=True)
class SquaredExponential(ElementaryKernel, stored_as="squared_exponential"):
    """k(x, x′) = δ² exp(-½ Σ_d (x_d - x′_d)² / θ_d²) + f₀².

    Parameters
    ----------
    delta : δ, the energy scale of one instance, in eV.
    theta : θ, one length scale or one per dimension, in the descriptor's units.
    theta_fac : instead of `theta`, one factor or one per dimension, by which the span of the
        training vectors is multiplied to give θ. A dimension with no span gets θ = 1.
    f0 : f₀, the scale of a constant offset, in eV.
    """

    delta: float = 1.0
    theta: float | Sequence[float] | None = None
    theta_fac: float | Sequence[float] | None = None
    f0: float = 0.0

    _shift: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if (self.theta is None) == (self.theta_fac is None):
            raise GAPError("SquaredExponential needs exactly one of theta and theta_fac.")
        self._settle(
            delta=positive("delta", self.delta),
            theta=_scales("theta", self.theta),
            theta_fac=_scales("theta_fac", self.theta_fac),
            f0=non_negative("f0", self.f0),
        )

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

    def _fast_basis(self, points: Floats) -> Basis:
        return _GaussianBasis(points, self.units(points.shape[1]), self.delta**2, self.f0**2)

    def _profile(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        gaussians = self.delta**2 * np.exp(np.maximum(t, -300))
        return gaussians + self.f0**2, gaussians, gaussians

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


class _GaussianBasis(Basis):
    """Holds the points in units of θ and by dimension, so that lanes run across points."""

    def __init__(self, points: Floats, theta: Floats, variance: float, constant: float) -> None:
        self.size, self.variance, self.constant = len(points), variance, constant
        self.per_theta = 1 / theta
        # A tuple's length is part of its type, so loops over few dimensions get unrolled.
        self.axes: Any = (0,) * len(theta) if len(theta) <= 3 else theta
        self.points = np.zeros((len(theta), padded(len(points))))
        self.points[:, : self.size] = (points * self.per_theta).T

    def matrix(self, x: Floats) -> Floats:
        gaussians = _matrix(self.axes, x * self.per_theta, self.points)[:, : self.size]
        return self.variance * gaussians + self.constant

    def combine(self, x: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        heights = np.zeros(self.points.shape[1])
        heights[: self.size] = self.variance * coefficients
        sums, gradients = _combine(self.axes, x, self.per_theta, self.points, heights)
        return sums + self.constant * coefficients.sum(), gradients

    def shares(self, x: Floats, sums: AtomSums) -> Floats:
        scales = np.zeros(self.points.shape[1])
        scales[: self.size] = sums.per_variance
        kernel = self.axes, self.per_theta, self.points, self.variance, self.constant
        return _shares(*kernel, x, *sums._replace(per_variance=scales))

    def features(self, x: Floats, weights: Floats, tangents: Tangents) -> tuple[Floats, Floats]:
        sums, derivatives = _features(
            self.axes,
            x,
            weights,
            self.per_theta,
            self.points,
            self.variance,
            self.constant,
            *tangents,
        )
        return sums[: self.size], derivatives


@inlined
def _fill_gaussians(axes: Any, scaled: Floats, points: Floats, out: Floats) -> None:
    """Fill `out` with exp(-½ |x - s|²) for one x and every point s, both in units of θ."""
    for m in range(0, len(out), WIDTH):
        square = full(0.0)
        for d in range(len(axes)):
            gap = load(points, (d, m)) - scaled[d]
            square += gap * gap
        store(out, (m,), -0.5 * square)
    for m in range(0, len(out), WIDTH):
        store(out, (m,), exp(load(out, (m,))))


@compiled
def _matrix(axes: Any, scaled: Floats, points: Floats) -> Floats:
    gaussians = np.empty((len(scaled), points.shape[1]))
    for i in range(len(scaled)):
        _fill_gaussians(axes, scaled[i], points, gaussians[i])
    return gaussians


@compiled
def _combine(
    axes: Any, x: Floats, per_theta: Floats, points: Floats, heights: Floats
) -> tuple[Floats, Floats]:
    sums, gradients = np.empty(len(x)), np.empty_like(x)
    scaled, terms = np.empty(len(points)), np.empty(len(heights))
    for i in range(len(x)):
        for d in range(len(scaled)):
            scaled[d] = x[i, d] * per_theta[d]
        _fill_gaussians(axes, scaled, points, terms)
        # Three dimensions to a sweep, which is as many sums as the registers hold.
        for first in range(0, len(axes), 3):
            second, third = min(first + 1, len(axes) - 1), min(first + 2, len(axes) - 1)
            running, along_a, along_b, along_c = full(0.0), full(0.0), full(0.0), full(0.0)
            for m in range(0, len(terms), WIDTH):
                term = load(terms, (m,)) * load(heights, (m,))
                running += term
                along_a += term * (load(points, (first, m)) - scaled[first])
                along_b += term * (load(points, (second, m)) - scaled[second])
                along_c += term * (load(points, (third, m)) - scaled[third])
            sums[i] = total(running)
            for d, along in ((first, along_a), (second, along_b), (third, along_c)):
                gradients[i, d] = total(along) * per_theta[d]
    return sums, gradients


@compiled
def _shares(
    axes: Any,
    per_theta: Floats,
    points: Floats,
    variance: float,
    constant: float,
    x: Floats,
    weights: Floats,
    owners: Ints,
    per_variance: Floats,
    out: Floats,
) -> Floats:
    covered, scaled, gaussians = np.empty(len(x)), np.empty(len(axes)), np.empty(points.shape[1])
    for i in range(len(x)):
        for d in range(len(axes)):
            scaled[d] = x[i, d] * per_theta[d]
        _fill_gaussians(axes, scaled, points, gaussians)
        for k in range(owners.shape[1]):
            running, row, weight = full(0.0), owners[i, k], weights[i]
            for m in range(0, len(gaussians), WIDTH):
                value = variance * load(gaussians, (m,)) + constant
                running += value * value * load(per_variance, (m,))
                add_to(out, (row, m), weight * value)
            covered[i] = total(running)
    return covered


@compiled
def _features(
    axes: Any,
    x: Floats,
    weights: Floats,
    per_theta: Floats,
    points: Floats,
    variance: float,
    constant: float,
    offsets: Ints,
    slots: Ints,
    n_slots: int,
    value_tangents: Floats,
    weight_tangents: Floats,
) -> tuple[Floats, Floats]:
    """Sum c k and d(c k) = dc k + c δ² e^(…) (s - x) · dx / θ²."""
    dimension, size = len(axes), points.shape[1]
    sums, derivatives = np.zeros(size), np.zeros((n_slots, 3, size))
    scaled, gaussians, step = np.empty(dimension), np.empty(size), np.empty((dimension, 3))
    for i in range(len(x)):
        for d in range(dimension):
            scaled[d] = x[i, d] * per_theta[d]
        _fill_gaussians(axes, scaled, points, gaussians)
        weight = weights[i]
        for m in range(0, size, WIDTH):
            add_to(sums, (m,), weight * variance * load(gaussians, (m,)) + weight * constant)
        for link in range(offsets[i], offsets[i + 1]):
            # (s - x) · dx = s · dx - x · dx, whose second part is the same for all points.
            start_x, start_y, start_z = weight_tangents[link]
            for d in range(dimension):
                for axis in range(3):
                    step[d, axis] = weight * per_theta[d] * value_tangents[link, axis, d]
                start_x -= step[d, 0] * scaled[d]
                start_y -= step[d, 1] * scaled[d]
                start_z -= step[d, 2] * scaled[d]
            slot = slots[link]
            for m in range(0, size, WIDTH):
                along_x, along_y, along_z = full(start_x), full(start_y), full(start_z)
                for d in range(dimension):
                    point = load(points, (d, m))
                    along_x += step[d, 0] * point
                    along_y += step[d, 1] * point
                    along_z += step[d, 2] * point
                height = variance * load(gaussians, (m,))
                add_to(derivatives, (slot, 0, m), height * along_x)
                add_to(derivatives, (slot, 1, m), height * along_y)
                add_to(derivatives, (slot, 2, m), height * along_z)
            for axis in range(3 if constant else 0):
                for m in range(0, size, WIDTH):
                    add_to(
                        derivatives, (slot, axis, m), full(constant * weight_tangents[link, axis])
                    )
    return sums, derivatives
