"""The compiled code of the stationary kernels.

With x and s in units of θ, each has a value h(|x - s|) and the gradient g(|x - s|) (s - x). The
`power` j picks the piecewise polynomial. If it is None, h is the Gaussian and g = h, and numba
drops the branches that tell g from h.
"""

from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import (
    WIDTH,
    add_to,
    exp,
    full,
    load,
    maximum,
    padded,
    sqrt,
    store,
    total,
)
from ase_gap.kernels.base import AtomSums, Basis, Tangents


class StationaryBasis(Basis):
    """Holds the points in units of θ and by dimension, so that lanes run across points."""

    def __init__(
        self, points: Floats, theta: Floats, power: int | None, variance: float, constant: float
    ) -> None:
        self.size, self.variance, self.constant = len(points), variance, constant
        self.per_theta, self.power = 1 / theta, power
        # A tuple's length is part of its type, so loops over few dimensions get unrolled.
        self.axes: Any = (0,) * len(theta) if len(theta) <= 3 else theta
        self.points = np.zeros((len(theta), padded(len(points))))
        self.points[:, : self.size] = (points * self.per_theta).T

    def matrix(self, x: Floats) -> Floats:
        values = _matrix(self.axes, self.power, x * self.per_theta, self.points)[:, : self.size]
        return self.variance * values + self.constant

    def combine(self, x: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        heights = np.zeros(self.points.shape[1])
        heights[: self.size] = self.variance * coefficients
        sums, gradients = _combine(self.axes, self.power, x, self.per_theta, self.points, heights)
        return sums + self.constant * coefficients.sum(), gradients

    def shares(self, x: Floats, sums: AtomSums) -> Floats:
        scales = np.zeros(self.points.shape[1])
        scales[: self.size] = sums.per_variance
        kernel = self.axes, self.power, self.per_theta, self.points, self.variance, self.constant
        return _shares(*kernel, x, *sums._replace(per_variance=scales))

    def features(self, x: Floats, weights: Floats, tangents: Tangents) -> tuple[Floats, Floats]:
        sums, derivatives = _features(
            self.axes,
            self.power,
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
def _fill(axes: Any, power: Any, scaled: Floats, points: Floats, out: Floats) -> None:
    """Write h to ``out[0]`` for one x and every point s, and g to ``out[1]`` if that differs."""
    for m in range(0, out.shape[1], WIDTH):
        square = full(0.0)
        for d in range(len(axes)):
            gap = load(points, (d, m)) - scaled[d]
            square += gap * gap
        store(out, (0, m), -0.5 * square if power is None else sqrt(square))
    for m in range(0, out.shape[1], WIDTH):
        if power is None:
            store(out, (0, m), exp(load(out, (0, m))))
        else:
            rho = load(out, (0, m))
            raised = left = maximum(1.0 - rho, 0.0)
            for _ in range(power - 1):
                raised *= left
            store(out, (0, m), raised * left * ((power + 1) * rho + 1.0))
            store(out, (1, m), raised * ((power + 1) * (power + 2)))


@compiled
def _matrix(axes: Any, power: Any, scaled: Floats, points: Floats) -> Floats:
    values, profile = np.empty((len(scaled), points.shape[1])), np.empty((2, points.shape[1]))
    for i in range(len(scaled)):
        _fill(axes, power, scaled[i], points, profile)
        for m in range(0, points.shape[1], WIDTH):
            store(values, (i, m), load(profile, (0, m)))
    return values


@compiled
def _combine(
    axes: Any, power: Any, x: Floats, per_theta: Floats, points: Floats, heights: Floats
) -> tuple[Floats, Floats]:
    """Return Σ_s height_s h(x_i, s), (I,), and its gradient in x_i, (I, D)."""
    sums, gradients = np.empty(len(x)), np.empty_like(x)
    scaled, profile = np.empty(len(points)), np.empty((2, len(heights)))
    for i in range(len(x)):
        for d in range(len(scaled)):
            scaled[d] = x[i, d] * per_theta[d]
        _fill(axes, power, scaled, points, profile)
        # Three dimensions to a sweep, which is as many sums as the registers hold.
        for first in range(0, len(axes), 3):
            second, third = min(first + 1, len(axes) - 1), min(first + 2, len(axes) - 1)
            running, along_a, along_b, along_c = full(0.0), full(0.0), full(0.0), full(0.0)
            for m in range(0, len(heights), WIDTH):
                term = load(profile, (0, m)) * load(heights, (m,))
                running += term
                if power is not None:
                    term = load(profile, (1, m)) * load(heights, (m,))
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
    power: Any,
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
    """Do what `Basis.shares` describes, storing no matrix of kernel values."""
    covered, scaled, profile = np.empty(len(x)), np.empty(len(axes)), np.empty((2, points.shape[1]))
    for i in range(len(x)):
        for d in range(len(axes)):
            scaled[d] = x[i, d] * per_theta[d]
        _fill(axes, power, scaled, points, profile)
        for k in range(owners.shape[1]):
            running, row, weight = full(0.0), owners[i, k], weights[i]
            for m in range(0, points.shape[1], WIDTH):
                value = variance * load(profile, (0, m)) + constant
                running += value * value * load(per_variance, (m,))
                add_to(out, (row, m), weight * value)
            covered[i] = total(running)
    return covered


@compiled
def _features(
    axes: Any,
    power: Any,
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
    """Sum c k and d(c k) = dc k + c δ² g (s - x) · dx / θ²."""
    dimension, size = len(axes), points.shape[1]
    sums, derivatives = np.zeros(size), np.zeros((n_slots, 3, size))
    scaled, profile, step = np.empty(dimension), np.empty((2, size)), np.empty((dimension, 3))
    for i in range(len(x)):
        for d in range(dimension):
            scaled[d] = x[i, d] * per_theta[d]
        _fill(axes, power, scaled, points, profile)
        weight = weights[i]
        for m in range(0, size, WIDTH):
            add_to(sums, (m,), weight * variance * load(profile, (0, m)) + weight * constant)
        for link in range(offsets[i], offsets[i + 1]):
            # (s - x) · dx = s · dx - x · dx, whose second part is the same for all points.
            start_x = start_y = start_z = 0.0
            if power is None:  # then dc h can go along with the rest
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
                height = variance * load(profile, (0 if power is None else 1, m))
                add_to(derivatives, (slot, 0, m), height * along_x)
                add_to(derivatives, (slot, 1, m), height * along_y)
                add_to(derivatives, (slot, 2, m), height * along_z)
            for axis in range(3 if constant or power is not None else 0):
                for m in range(0, size, WIDTH):
                    rest = full(constant)
                    if power is not None:
                        rest += variance * load(profile, (0, m))
                    add_to(derivatives, (slot, axis, m), rest * weight_tangents[link, axis])
    return sums, derivatives
