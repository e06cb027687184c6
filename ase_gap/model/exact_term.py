"""A term of the exact Gaussian process."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_gap._support.arrays import Floats, as_floats
from ase_gap._support.options import finite_array
from ase_gap.kernels.functionals import Functionals
from ase_gap.model.terms import KernelTerm

_KERNEL_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactTerm(KernelTerm, stored_as="exact_term"):
    """ε(x) = Σ_j [a_j k(x, y_j) + b_j · ∇_y k(x, y_j)] over all training instances y_j.

    Attributes
    ----------
    points : (J, D) the vectors y_j.
    coefficients : (J, 1 + D) a_j, then b_j.
    """

    points: Floats
    coefficients: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        width = self.descriptor.dimension
        points = finite_array("points", self.points, None, width)
        coefficients = finite_array("coefficients", self.coefficients, len(points), 1 + width)
        self._settle(points=points, coefficients=coefficients)

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def known_vectors(self) -> Floats:
        return self.points

    def local_energy(self, x: Floats) -> tuple[Floats, Floats]:
        out, step = np.empty((len(x), 1 + x.shape[1])), 1 + _KERNEL_VALUES_AT_ONCE // self.size
        for start in range(0, len(x), step):
            block = slice(start, start + step)
            out[block] = self.kernel.covariances(x[block], self._functional)[:, 0]
        return as_floats(out[:, 0]), as_floats(out[:, 1:])

    @cached_property
    def _functional(self) -> Functionals:
        entries, count = self.descriptor.multiplicity * self.coefficients, self.size
        rows = np.zeros(count, dtype=np.int64)
        return Functionals(as_floats(self.points), np.arange(count + 1), rows, entries, 1)
