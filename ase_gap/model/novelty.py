"""An environment's *novelty* s: its distance from the cloud of the training environments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.packed import multiply, panels_of
from ase_gap._support.options import finite_array
from ase_gap._support.spec import Spec


@dataclass(frozen=True, eq=False, kw_only=True)
class Ellipsoid(Spec, stored_as="ellipsoid"):
    """The shape of a cloud of vectors, by which the novelty s of any other vector is measured.

    With y = x - mean, s² = |y|² - |Aᵀy|². Along a direction in which the cloud does not vary, s is
    the plain distance. Each of the R `axes` A is a direction in which it does vary, and is just
    long enough to discount distances along it by that variation. So s is a Mahalanobis distance
    in the units of x, which costs D × R and not D².

    Attributes
    ----------
    mean : (D,).
    axes : (D, R) orthogonal columns, each shorter than 1.
    """

    mean: Floats
    axes: Floats

    def __post_init__(self) -> None:
        mean = finite_array("mean", self.mean, None)
        self._settle(mean=mean, axes=finite_array("axes", self.axes, len(mean), None))

    def novelty(self, x: Floats) -> Floats:
        """Return s, (I,), for (I, D) vectors."""
        offsets = as_floats(x - self.mean)
        return novelty_from(offsets, offsets @ self.axes)

    def whitened(self, x: Floats) -> Floats:
        """Return (I, D) vectors in the space where it is a sphere, so that their lengths are s."""
        offsets, shrinking = x - self.mean, np.sqrt(1 - np.sum(self.axes**2, axis=0).clip(max=1))
        return offsets - (offsets @ self.axes / (1 + shrinking)) @ self.axes.T


@compiled
def novelty_from(offsets: Floats, along: Floats) -> Floats:
    """Return s from y, (I, D), and Aᵀy, (I, R)."""
    lengths = np.empty(len(offsets))
    for i in range(len(offsets)):
        square = 0.0
        for d in range(offsets.shape[1]):
            square += offsets[i, d] * offsets[i, d]
        for r in range(along.shape[1]):
            square -= along[i, r] * along[i, r]
        lengths[i] = np.sqrt(max(square, 0.0))
    return lengths


class Ellipsoids(NamedTuple):
    """S ellipsoids for compiled code: their (S, D) means, and their axes A and Aᵀ as panels."""

    means: Floats
    axes: Floats
    transposed: Floats

    @classmethod
    def of(cls, each: Sequence[Ellipsoid]) -> Self:
        if not each:
            return cls(np.empty((0, 0)), np.empty((0, 0, 0, 0)), np.empty((0, 0, 0, 0)))
        axes = panels_of([one.axes for one in each]), panels_of([one.axes.T for one in each])
        return cls(np.array([one.mean for one in each]), *axes)


@compiled
def measured(shapes: Ellipsoids, index: int, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Return s, y and Aᵀy of (I, D) vectors, for one of the ellipsoids. With none, s is zero."""
    if len(shapes.means) == 0:
        return np.zeros(len(x)), np.empty((0, 0)), np.empty((0, 0))
    offsets, mean = np.empty_like(x), shapes.means[index]
    for i in range(len(x)):
        for d in range(len(mean)):
            offsets[i, d] = x[i, d] - mean[d]
    along = multiply(offsets, shapes.axes[index])
    return novelty_from(offsets, along), offsets, along


@compiled
def add_novelty_gradient(
    shapes: Ellipsoids, index: int, measures: Any, rows: Ints, by_novelty: Floats, by_x: Floats
) -> None:
    """Add `by_novelty` × ∇s to some `rows` of `by_x`, given what `measured` returned.

    The gradient is ∇s = (y - A Aᵀ y) / s.
    """
    novelty, offsets, along = measures
    discounted = multiply(along[rows], shapes.transposed[index])
    for n, i in enumerate(rows):
        factor = by_novelty[n] / max(novelty[i], 1e-300)
        for d in range(offsets.shape[1]):
            by_x[i, d] += factor * (offsets[i, d] - discounted[n, d])
