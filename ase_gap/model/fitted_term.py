"""A term with its sparse points and coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled.lanes import padded
from ase_gap._support.options import finite_array
from ase_gap.descriptors import Descriptor
from ase_gap.geometry.patches import renumber
from ase_gap.kernels.base import AtomSums, Basis, Kernel
from ase_gap.kernels.polynomial import PolynomialSum
from ase_gap.kernels.prior_draws import PriorDraws
from ase_gap.model.terms import KernelTerm


class Observation(NamedTuple):
    """What the uncertainties need to know of the U atoms that own some instances.

    Attributes
    ----------
    atoms : (U,) their indices.
    features : (U, M) what each sparse point adds to their energies, per unit coefficient.
    unexplained : (U,) the prior variance of those energies that the points cannot represent.
    """

    atoms: Ints
    features: Floats
    unexplained: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTerm(KernelTerm, stored_as="fitted_term"):
    """A term of the sparse GP, whose local energy is ε(x) = Σ_s α_s c_s k(x, x_s).

    Attributes
    ----------
    sparse_points : (M, D) the vectors x_s.
    sparse_weights : (M,) their cutoff weights c_s.
    coefficients : (M,) α_s, in 1/eV.
    """

    sparse_points: Floats
    sparse_weights: Floats
    coefficients: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        points = finite_array("sparse_points", self.sparse_points, None, self.descriptor.dimension)
        self._settle(
            sparse_points=points,
            sparse_weights=finite_array("sparse_weights", self.sparse_weights, len(points)),
            coefficients=finite_array("coefficients", self.coefficients, len(points)),
        )

    @classmethod
    def on_points(
        cls, descriptor: Descriptor, kernel: Kernel, points: Floats, weights: Any = 1.0
    ) -> Self:
        """Return a term that is yet to be fitted, whose coefficients are all zero."""
        return cls(
            descriptor=descriptor,
            kernel=kernel,
            sparse_points=points,
            sparse_weights=np.full(len(points), weights),
            coefficients=np.zeros(len(points)),
        )

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def sparse(self) -> Self:
        return self

    @property
    def polynomial(self) -> PolynomialSum | None:
        form = self.kernel.dot_product_form
        return PolynomialSum(form, self.sparse_points, self.heights) if form and self.size else None

    @property
    def known_vectors(self) -> Floats:
        return self.sparse_points

    def local_energy(self, x: Floats) -> tuple[Floats, Floats]:
        if self.size == 0:
            return np.zeros(len(x)), np.zeros_like(x)
        return self.basis.combine(x, self.heights)

    def observe(self, x: Floats, weights: Floats, owners: Ints, n_atoms: int) -> Observation:
        """Return what the posterior needs to know of some instances, summed over each atom's.

        `x`, (I, D), has the cutoff `weights`, (I,), and belongs to the atoms `owners`, (I, K). The
        unexplained variance is an estimate of `unexplained`, which takes M operations for an
        instance and not M².
        """
        owners = np.array(owners, dtype=np.int64, order="C")
        atoms = renumber(np.arange(0), owners.ravel(), n_atoms)
        weights = weights * (self.descriptor.multiplicity / owners.shape[1])
        features, left = np.zeros((len(atoms), padded(self.size))), self.kernel.diagonal(x)
        if self.size:
            sums = AtomSums(weights, owners, self.per_variance, features)
            # This is exact for points that do not overlap, and gives zero wherever they are close.
            left = left - self.basis.shares(x, sums)
        features = features[:, : self.size]
        if self._draws is not None and len(atoms) == len(x) == owners.size:
            missed = weights[:, None] * self._draws.at(x) - features @ self._draws.interpolants
            unexplained = np.einsum("ir,ir->i", missed, missed)
        else:
            by_instance = np.repeat(weights**2 * np.maximum(left, 0), owners.shape[1])
            unexplained = np.bincount(owners.ravel(), by_instance, len(atoms)).astype(float)
        features *= self.sparse_weights
        return Observation(atoms, features, unexplained)

    def unexplained(self, x: Floats, prior: Floats) -> Floats:
        """Return k(x, x) - kᵀ K⁻¹ k, (I,), the prior variance that the points cannot represent.

        `prior` is the upper Cholesky factor of their covariance K.
        """
        if self.size == 0:
            return self.kernel.diagonal(x)
        covariances = self.basis.matrix(x) * self.sparse_weights
        whitened = linalg.solve_triangular(prior, covariances.T, "T")
        return self.kernel.diagonal(x) - np.sum(whitened**2, axis=0)

    @cached_property
    def _draws(self) -> PriorDraws | None:
        return self.kernel.prior_draws(self.sparse_points)

    @cached_property
    def per_variance(self) -> Floats:
        """The reciprocal of each sparse point's prior variance k(x_s, x_s)."""
        return 1 / np.maximum(self.kernel.diagonal(self.sparse_points), 1e-300)

    @cached_property
    def basis(self) -> Basis:
        return self.kernel.basis(self.sparse_points)

    @cached_property
    def heights(self) -> Floats:
        """The (M,) factors multiplicity × α_s c_s on the kernel functions, in 1/eV."""
        return as_floats(self.descriptor.multiplicity * self.coefficients * self.sparse_weights)
