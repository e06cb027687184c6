"""What the rest of the package asks of a covariance function."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError
from ase_gap._support.spec import Spec, drop_bypassing_shortcuts
from ase_gap.kernels.functionals import Functionals
from ase_gap.kernels.prior_draws import PriorDraws

_DOUBLES_AT_ONCE = 1_000_000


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


class AtomSums(NamedTuple):
    """Where to sum kernel values by atom: c_i k(x_i, s) is added to the rows ``owners[i]``."""

    weights: Floats  # (I,) c
    owners: Ints  # (I, K)
    per_variance: Floats  # (M,) 1 / k(s, s)
    out: Floats  # (U, M padded to whole lanes)


class Basis:
    """The functions k(·, s) of M fixed points s.

    This form goes through a kernel's `matrix` and `gradient`. A kernel may return a subclass that
    lays the points out for speed.
    """

    #: How many functions are evaluated for each point.
    copies = 1

    def __init__(self, kernel: "Kernel", points: Floats) -> None:
        self.kernel, self.points = kernel, points

    def matrix(self, x: Floats) -> Floats:
        """Return k(x_i, s), (I, M)."""
        return np.array(self.kernel.matrix(x, self.points), dtype=float, order="C")

    def combine(self, x: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return Σ_s coefficient_s k(x_i, s), (I,), and its gradient in x_i, (I, D)."""
        slopes = [coefficients @ gradient for _, gradient in self._gradients(x)]
        return self.matrix(x) @ coefficients, np.concatenate([x[:0], *slopes])

    def features(self, x: Floats, weights: Floats, tangents: Tangents) -> tuple[Floats, Floats]:
        """Return Φ_s = Σ_i c_i k(x_i, s), (M,), and its derivatives, (S, 3, M or more).

        What lies beyond M is padding, which is cheaper to skip than to trim.
        """
        values = self.matrix(x)
        derivatives = np.zeros((tangents.n_slots, 3, values.shape[1]))
        for first, gradients in self._gradients(x) if len(tangents.slots) else ():
            for i, gradient in enumerate(gradients, start=first):
                links = slice(*tangents.offsets[i : i + 2])
                moved = weights[i] * tangents.values[links] @ gradient.T
                moved += tangents.weights[links, :, None] * values[i]
                np.add.at(derivatives, tangents.slots[links], moved)
        return weights @ values, derivatives

    def _gradients(self, x: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield ∇k for a few vectors at a time, each time with the index of the first."""
        step = 1 + _DOUBLES_AT_ONCE // max(self.points.size, 1)
        for first in range(0, len(x), step):
            yield first, self.kernel.gradient(x[first : first + step], self.points)

    def shares(self, x: Floats, sums: AtomSums) -> Floats:
        """Add the kernel values to their atoms' sums, and return Σ_s k(x_i, s)² / k(s, s), (I,)."""
        return share_out(as_floats(self.matrix(x)), *sums)

    def weighted_sum(self, x: Floats, weights: Floats) -> Floats:
        """Return Φ_s alone, (M,)."""
        still = np.zeros(len(x) + 1, dtype=np.int64)
        tangents = Tangents(still, still[:0], 0, np.empty((0, 3, x.shape[1])), np.empty((0, 3)))
        return self.features(x, weights, tangents)[0]


@compiled
def share_out(
    values: Floats, weights: Floats, owners: Ints, per_variance: Floats, out: Floats
) -> Floats:
    """Add (I, M) kernel values to their atoms' sums, as `Basis.shares` describes."""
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


class Kernel(Spec, ABC, stored_as=""):
    """A covariance k(x, x′) between descriptor vectors, in eV².

    To write your own, subclass this as a frozen dataclass with `matrix` and `gradient`. Its fields
    are what a model file holds. Every other member has a default, and docs/extending.md says what
    each gains.
    """

    def __init_subclass__(cls, name: str | None = None, stored_as: str | None = None) -> None:
        super().__init_subclass__(name, stored_as)
        if not cls.is_built_in:
            shortcuts: tuple[str, ...]
            shortcuts = "basis", "diagonal", "paired", "prior_draws", "covariances", "split_scale"
            shortcuts += "dot_product_form", "gaussian_form"
            drop_bypassing_shortcuts(cls, Kernel, ("matrix", "gradient"), shortcuts)

    def __call__(self, x: Any, y: Any) -> Floats:
        """Return the matrix k(x_i, y_j) for arrays of shape (I, D) and (M, D)."""
        x, y = as_floats(x), as_floats(y)
        if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1]:
            raise GAPError(f"a kernel takes shapes (I, D) and (M, D), not {x.shape} and {y.shape}.")
        self.check_dimension(x.shape[1])
        return self.basis(y).matrix(x)

    @abstractmethod
    def matrix(self, x: Floats, y: Floats) -> Floats:
        """Return k(x_i, y_j), (I, M), for vectors of shape (I, D) and (M, D)."""

    @abstractmethod
    def gradient(self, x: Floats, y: Floats) -> Floats:
        """Return the gradient of k(x_i, y_j) with respect to x_i, (I, M, D)."""

    def basis(self, points: Floats) -> Basis:
        """Prepare the functions k(·, s) of the (M, D) points."""
        return Basis(self, points)

    def diagonal(self, x: Floats) -> Floats:
        """Return k(x_i, x_i), (I,)."""
        blocks = np.array_split(x, 1 + len(x) // 32)
        return np.concatenate([np.diagonal(self.matrix(block, block)) for block in blocks])

    def paired(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return k, (I, P), and ∇ₓk, (I, P, D), of each x_i, (I, 1, D), with its y_i, (I, P, D)."""
        values, gradients = np.empty(y.shape[:2]), np.empty(y.shape)
        for i in range(len(x)):
            values[i], gradients[i] = self.matrix(x[i], y[i])[0], self.gradient(x[i], y[i])[0]
        return values, gradients

    @property
    def dot_product_form(self) -> tuple[float, float, float] | None:
        """The numbers (a, b, ζ), if the kernel is k(x, y) = a (x · y + b)^ζ."""
        return None

    @property
    def gaussian_form(self) -> tuple[float, float, float] | None:
        """The numbers (a, b, θ), if for single numbers it is a exp(-(x - y)² / 2θ²) + b."""
        return None

    def prior_draws(self, points: Floats) -> PriorDraws | None:
        """Return functions drawn from the prior, if cheap ones exist, to sharpen uncertainties."""
        return None

    def covariances(self, x: Floats, observed: Functionals) -> Floats:
        """Return the covariance of ε(x_i), then of ∇ε(x_i), with T functionals: (I, T, 1 + D)."""
        raise GAPError(
            f"an exact fit needs the second derivatives of {type(self).__name__}, through its "
            "method `covariances`. Supply that, or leave out exact=True."
        )

    @property
    def variance(self) -> float:
        """δ², in eV², from the field `delta` if there is one."""
        return float(getattr(self, "delta", 1.0)) ** 2

    def split_scale(self) -> tuple[Self, float, float]:
        """Return k₀, v and w, where k is w plus a multiple of k₀, and v is δ².

        The built-in kernels give k₀ a δ of 1, so that tuning δ leaves the choice of points alone.
        """
        return self, self.variance, 0.0

    def scaled(self, factor: float) -> Self:
        """Return the kernel times factor², which it must be if its field `delta` is scaled."""
        kernel: Any = self
        return replace(kernel, delta=factor * kernel.delta)

    def check_dimension(self, dimension: int) -> None:
        """Raise unless the kernel suits vectors of this length."""

    def for_bounds(self, low: Floats, high: Floats) -> Self:
        """Fix what depends on the data, given the (D,) extremes of its vectors."""
        return self

    def for_vectors(self, x: Floats) -> Self:
        """Fix what depends on the data, given (I, D) vectors."""
        x = x if len(x) else np.zeros((1, x.shape[1]))
        return self.for_bounds(x.min(axis=0), x.max(axis=0))

    def length_scales(self, ranges: Floats) -> Floats:
        """Return the (D,) units in which distances between vectors are best measured."""
        return np.where(ranges > 0, ranges, 1.0)
