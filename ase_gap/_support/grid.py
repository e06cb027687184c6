"""Cubic B-splines on regular grids of one or three dimensions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, Lanes, full, lane, load

# The four B-splines across one interval, by powers of t from the third down. They fill the
# first four lanes, and the compiler drops the rest.
_POWERS = np.zeros((4, WIDTH))
_POWERS[:, :4] = np.array([(-1, 3, -3, 1), (3, -6, 3, 0), (-3, 0, 3, 0), (1, 4, 1, 0)]) / 6


class Grid(NamedTuple):
    """A cubic B-spline on an even grid, in the form that compiled code reads.

    Knots run from `low` in steps of 1 / `per_spacing`. Each axis has two more coefficients.
    """

    low: Floats
    per_spacing: Floats
    knots: Ints
    coefficients: Floats  # its last axis is padded, so that a whole lane can be read anywhere

    @classmethod
    def of(cls, low: Floats, high: Floats, coefficients: Floats) -> "Grid":
        knots = np.array(coefficients.shape) - 2
        padded = np.pad(coefficients, [(0, 0)] * (len(knots) - 1) + [(0, WIDTH - 4)])
        return cls(as_floats(low), (knots - 1) / (high - low), knots, padded)


def interpolate(
    function: Callable[[Floats], Floats], low: Floats, high: Floats, knots: Ints
) -> Floats:
    """Return the coefficients of the not-a-knot spline through a function of (I, D) points."""
    from scipy.interpolate import make_interp_spline  # slow to import

    axes = [np.linspace(*ends) for ends in zip(low, high, knots, strict=True)]
    slabs = np.array_split(axes[0], 1 + int(np.prod(knots)) // 200_000)
    points = (np.stack(np.meshgrid(slab, *axes[1:], indexing="ij"), axis=-1) for slab in slabs)
    table = np.concatenate([function(x.reshape(-1, len(axes))) for x in points]).reshape(knots)
    for count in knots:  # each turn solves along the first axis, and moves that to the end
        steps = np.arange(count)
        # At a knot the spline is (c₋ + 4 c + c₊) / 6, and its curvature is c₋ - 2 c + c₊.
        curvature = make_interp_spline(steps, table, check_finite=False)(steps, 2)
        inner = table - curvature / 6
        outer = curvature[[0, -1]] + 2 * inner[[0, -1]] - inner[[1, -2]]
        table = np.moveaxis(np.concatenate([outer[:1], inner, outer[1:]]), 0, -1)
    return as_floats(table)


@compiled
def curve_values(grid: Grid, x: Floats) -> tuple[Floats, Floats]:
    """Return the values, (I,), and slopes, (I, 1), of a spline of one dimension."""
    values, slopes = np.empty(len(x)), np.empty_like(x)
    for i in range(len(x)):
        values[i], slopes[i, 0] = curve_at(grid, x[i, 0])
    return values, slopes


@compiled
def volume_values(grid: Grid, x: Floats) -> tuple[Floats, Floats]:
    """Return the values, (I,), and gradients, (I, 3), of a spline of three dimensions."""
    values, gradients = np.empty(len(x)), np.empty_like(x)
    for i in range(len(x)):
        found = volume_at(grid, x[i, 0], x[i, 1], x[i, 2])
        values[i], gradients[i, 0], gradients[i, 1], gradients[i, 2] = found
    return values, gradients


@inlined
def _basis(grid: Grid, axis: int, x: float) -> tuple[int, Lanes, Lanes]:
    """Return the first of the four B-splines that reach x, their values and their slopes."""
    scale = grid.per_spacing[axis]
    position = (x - grid.low[axis]) * scale
    first = min(max(int(position), 0), grid.knots[axis] - 2)
    t = position - first if position > -1 else np.nan  # never extrapolate unnoticed
    cubic, square, linear = load(_POWERS, (0, 0)), load(_POWERS, (1, 0)), load(_POWERS, (2, 0))
    values = (cubic * t + square) * (t * t) + (linear * t + load(_POWERS, (3, 0)))
    return first, values, ((3 * cubic * t + 2 * square) * t + linear) * scale


@inlined
def curve_at(grid: Grid, x: float) -> tuple[float, float]:
    """Return the value and slope of a spline of one dimension."""
    first, values, slopes = _basis(grid, 0, x)
    row = load(grid.coefficients, (first,))
    return _dot(row, values), _dot(row, slopes)


@inlined
def volume_at(grid: Grid, x: float, y: float, z: float) -> tuple[float, float, float, float]:
    """Return the value and gradient of a spline of three dimensions."""
    i, x_values, x_slopes = _basis(grid, 0, x)
    j, y_values, y_slopes = _basis(grid, 1, y)
    k, z_values, z_slopes = _basis(grid, 2, z)
    value, by_x, by_y = full(0.0), full(0.0), full(0.0)
    for a in range(4):
        plane, plane_slope = full(0.0), full(0.0)
        for b in range(4):
            row = load(grid.coefficients, (i + a, j + b, k))
            plane += lane(y_values, b) * row
            plane_slope += lane(y_slopes, b) * row
        value += lane(x_values, a) * plane
        by_x += lane(x_slopes, a) * plane
        by_y += lane(x_values, a) * plane_slope
    return _dot(value, z_values), _dot(by_x, z_values), _dot(by_y, z_values), _dot(value, z_slopes)


@inlined
def _dot(row: Lanes, weights: Lanes) -> float:
    terms = row * weights
    return (lane(terms, 0) + lane(terms, 2)) + (lane(terms, 1) + lane(terms, 3))
