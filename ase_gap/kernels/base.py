"""What the rest of the package asks of a covariance function."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from ase_gap.arrays import Floats, Ints, as_floats
from ase_gap.compiled import compiled
from ase_gap.errors import GAPError
from ase_gap.kernels.functionals import Functionals
from ase_gap.storage.spec import Spec


class Tangents(NamedTuple):
    """How weighted vectors (c_i, x_i) move with S three-component variables.

    Attributes
    ----------
    offsets : (I + 1,) vector i has the links ``offsets[i]:offsets[i + 1]``.
    slots : (L,) the variable of each link.
    n_slots : S.
    values : (L, 3, D) ∂x_i/∂(variable).
    weights : (L, 3) ∂c_i/∂(variable).
    """

    offsets: Ints
    slots: Ints
    n_slots: int
    values: Floats
    weights: Floats


class Sharing(NamedTuple):
    """A request to add c_i k(x_i, s) to the rows ``owners[i]`` of `out`."""

    weights: Floats  # (I,) c
    owners: Ints  # (I, K)
    per_variance: Floats  # (M,) 1 / k(s, s)
    out: Floats  # (U, M padded to whole lanes)


class Basis(ABC):
    """The functions k(·, s) of M fixed points s, laid out for speed."""

    #: How many functions are evaluated for each point.
    copies = 1

    @abstractmethod
    def matrix(self, x: Floats) -> Floats:
        """Return k(x_i, s), (I, M)."""

    @abstractmethod
    def combine(self, x: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return Σ_s coefficient_s k(x_i, s), (I,), and its gradient in x_i, (I, D)."""

    @abstractmethod
    def features(self, x: Floats, weights: Floats, tangents: Tangents) -> tuple[Floats, Floats]:
        """Return Φ_s = Σ_i c_i k(x_i, s), (M,), and its derivatives, (S, 3, M or more).

        What lies beyond M is padding, which is cheaper to skip than to trim.
        """

    def shares(self, x: Floats, sharing: Sharing) -> Floats:
        """Do the sharing, and return Σ_s k(x_i, s)² / k(s, s), (I,)."""
        return share_out(as_floats(self.matrix(x)), *sharing)

    def combine_and_share(
        self, x: Floats, coefficients: Floats, sharing: Sharing
    ) -> tuple[Floats, Floats, Floats]:
        """Return the results of `combine` and of `shares`, which may have work in common."""
        return *self.combine(x, coefficients), self.shares(x, sharing)

    def weighted_sum(self, x: Floats, weights: Floats) -> Floats:
        """Return Φ_s alone, (M,)."""
        still = np.zeros(len(x) + 1, dtype=np.int64)
        tangents = Tangents(still, still[:0], 0, np.empty((0, 3, x.shape[1])), np.empty((0, 3)))
        return self.features(x, weights, tangents)[0]


@compiled
def share_out(
    values: Floats, weights: Floats, owners: Ints, per_variance: Floats, out: Floats
) -> Floats:
    covered = np.empty(len(values))
    for i in range(len(values)):
        running = 0.0
        for m in range(values.shape[1]):
            running += values[i, m] * values[i, m] * per_variance[m]
        covered[i] = running
        for owner in owners[i]:
            for m in range(values.shape[1]):
                out[owner, m] += weights[i] * values[i, m]
    return covered


class Kernel(Spec, ABC):
    """A covariance k(x, x′) between descriptor vectors, in eV²."""

    def __call__(self, x: Any, y: Any) -> Floats:
        """Return the matrix k(x_i, y_j) for arrays of shape (I, D) and (M, D)."""
        x, y = as_floats(x), as_floats(y)
        if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1]:
            raise GAPError(f"a kernel takes shapes (I, D) and (M, D), not {x.shape} and {y.shape}.")
        self._check_dimension(x.shape[1])
        return self._basis(y).matrix(x)

    @abstractmethod
    def _basis(self, points: Floats) -> Basis:
        """Prepare the functions k(·, s) of the (M, D) points."""

    @abstractmethod
    def _diagonal(self, x: Floats) -> Floats:
        """Return k(x_i, x_i), (I,)."""

    @abstractmethod
    def _covariances(self, x: Floats, observed: Functionals) -> Floats:
        """Return the covariance of ε(x_i), then of ∇ε(x_i), with T functionals: (I, T, 1 + D)."""

    @abstractmethod
    def _scaled(self, factor: float) -> Self:
        """Return the kernel times factor²."""

    @property
    @abstractmethod
    def _variance(self) -> float:
        """δ², in eV²."""

    @abstractmethod
    def _unit(self) -> Self:
        """Return the kernel with δ = 1 and no constant."""

    def _check_dimension(self, dimension: int) -> None:
        """Raise unless the kernel suits vectors of this length."""

    def _check_not_overridden(self) -> None:
        if type(self).__call__ is not Kernel.__call__:
            raise GAPError(
                f"{type(self).__name__} overrides __call__, which predictions do not use, so "
                "the model would not have that kernel. Use one of ase_gap.kernels as it is."
            )

    def _for_bounds(self, low: Floats, high: Floats) -> Self:
        """Fix what depends on the data, given the (D,) extremes of its vectors."""
        return self

    def _for_vectors(self, x: Floats) -> Self:
        x = x if len(x) else np.zeros((1, x.shape[1]))
        return self._for_bounds(x.min(axis=0), x.max(axis=0))

    def _length_scales(self, ranges: Floats) -> Floats:
        """Return the (D,) units in which distances between vectors are best measured."""
        return np.where(ranges > 0, ranges, 1.0)
