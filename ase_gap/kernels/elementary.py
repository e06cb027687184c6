"""Derivatives of the elementary kernels, which are all functions of one number.

In suitable units k(x, y) = φ(t) with t = x · y - s (|x|² + |y|²) / 2, where s is 0 for the
polynomial kernel and 1 for the stationary ones. So ∇ₓk = φ′ (y - s x), and the mixed
second derivative is φ′ 1 + φ″ (y - s x)(x - s y)ᵀ.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap.kernels.base import Basis, Kernel
from ase_gap.kernels.functionals import Functionals


class ElementaryKernel(Kernel, stored_as=""):
    """A kernel that is fixed by φ, its units and the shift s."""

    _shift: ClassVar[float]
    delta: float

    @abstractmethod
    def _profile(self, t: Floats, dimension: int) -> tuple[Floats, Floats, Floats]:
        """Return φ, φ′ and φ″, for vectors of so many components."""

    @abstractmethod
    def _fast_basis(self, points: Floats) -> Basis:
        """Lay the points out for the compiled code of this kernel."""

    def units(self, dimension: int) -> Floats:
        """Return the (D,) units of x in which the kernel is a function of t."""
        return np.ones(dimension)

    def matrix(self, x: Floats, y: Floats) -> Floats:
        return self._fast_basis(y).matrix(x)

    def gradient(self, x: Floats, y: Floats) -> Floats:
        return ElementaryKernel.paired(self, x[:, None], y[None])[1]

    def basis(self, points: Floats) -> Basis:
        return self._fast_basis(points)

    def split_scale(self: Any) -> tuple[Any, float, float]:
        return replace(self, delta=1.0), self.delta**2, 0.0

    def paired(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return k and ∇ₓk for vectors along the last axis, broadcasting the other axes."""
        units, s = self.units(x.shape[-1]), self._shift
        direction = (y - x if s else y) / units
        t = np.einsum("...d,...d->...", direction, -0.5 * direction if s else x / units)
        values, slopes, _ = self._profile(t, len(units))
        return values, slopes[..., None] * direction / units

    def covariances(self, x: Floats, observed: Functionals) -> Floats:
        units, s = self.units(x.shape[1]), self._shift
        x, y, per_unit = x / units, observed.points / units, np.append(1, 1 / units)
        t = x @ y.T - s / 2 * np.add.outer((x * x).sum(axis=1), (y * y).sum(axis=1))
        out = np.zeros((len(x), observed.n_rows, len(per_unit)))
        entries = observed.entries * per_unit
        profile = self._profile(t, len(units))
        _add_covariances(x, y, s, *profile, observed.offsets, observed.rows, entries, out)
        return out * per_unit


@compiled
def _add_covariances(
    x: Floats,
    y: Floats,
    s: float,
    values: Floats,
    slopes: Floats,
    curvatures: Floats,
    offsets: Ints,
    rows: Ints,
    entries: Floats,
    out: Floats,
) -> None:
    for i in range(len(x)):
        for j in range(len(y)):
            slope = slopes[i, j]
            for e in range(offsets[j], offsets[j + 1]):
                row, along = rows[e], 0.0
                for d in range(x.shape[1]):
                    along += entries[e, 1 + d] * (x[i, d] - s * y[j, d])
                out[i, row, 0] += entries[e, 0] * values[i, j] + slope * along
                pull = entries[e, 0] * slope + curvatures[i, j] * along
                for d in range(x.shape[1]):
                    out[i, row, 1 + d] += pull * (y[j, d] - s * x[i, d]) + slope * entries[e, 1 + d]
