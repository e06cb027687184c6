"""The cell's geometry, compiled because overheads decide the cost of small structures."""

import numpy as np

from ase_gap._support.arrays import Bools, Floats
from ase_gap._support.compiled import compiled, inlined


@compiled
def survey(cell: Floats, pbc: Bools, cutoff: float) -> tuple[Floats, Floats, Floats, float]:
    """Return a box, its inverse, its heights, and how many of its images a cutoff can reach.

    The box keeps the periodic vectors. The others become unit vectors normal to the rest.
    """
    box, inverse, heights = np.zeros((3, 3)), np.empty((3, 3)), np.empty(3)
    for edge in range(3):
        for axis in range(3):
            box[edge, axis] = cell[edge, axis] if pbc[edge] else 0.0
    for edge in range(3):
        if not pbc[edge]:
            _complete(box, edge)
    images = 1.0
    for edge in range(3):
        normal = _cross(_row(box, (edge + 1) % 3), _row(box, (edge + 2) % 3))
        volume = _dot(normal, _row(box, edge))
        for axis in range(3):
            inverse[axis, edge] = normal[axis] / volume
        heights[edge] = abs(volume) / np.sqrt(_dot(normal, normal))
        images *= 2 * np.ceil(cutoff / heights[edge]) + 1 if pbc[edge] else 1.0
    return box, inverse, heights, images


@compiled
def volume_of(cell: Floats) -> float:
    return abs(_dot(_cross(_row(cell, 0), _row(cell, 1)), _row(cell, 2)))


Vector = tuple[float, float, float]


@inlined
def _complete(box: Floats, edge: int) -> None:
    """Fill a row with a unit vector normal to the other two, either of which may be zero."""
    one, other = _row(box, (edge + 1) % 3), _row(box, (edge + 2) % 3)
    best = _cross(one, other)
    if _dot(one, one) == 0 or _dot(other, other) == 0:
        given = other if _dot(one, one) == 0 else one
        given = (1.0, 0.0, 0.0) if _dot(given, given) == 0 else given
        best = _cross(given, (0.0, 0.0, 1.0) if abs(given[2]) <= abs(given[0]) else (1.0, 0.0, 0.0))
    for axis in range(3):
        box[edge, axis] = best[axis] / np.sqrt(_dot(best, best))


@inlined
def _row(matrix: Floats, index: int) -> Vector:
    return matrix[index, 0], matrix[index, 1], matrix[index, 2]


@inlined
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
