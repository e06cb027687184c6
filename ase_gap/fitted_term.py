"""A term with its sparse points and coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ase_gap.arrays import Floats, Ints, as_floats, as_ints
from ase_gap.compiled import compiled
from ase_gap.compiled.lanes import padded
from ase_gap.errors import GAPError
from ase_gap.kernels.base import Basis, Kernel, Sharing
from ase_gap.kernels.polynomial import Polynomial
from ase_gap.kernels.prior_draws import PriorDraws
from ase_gap.options import finite_array
from ase_gap.summand import Summand


class Observation(NamedTuple):
    """Of I instances, and of the U atoms that own them."""

    local: Floats  # (I,) multiplicity × ε
    gradient: Floats  # (I, D)
    atoms: Ints  # (U,)
    features: Floats  # (U, M)
    unexplained: Floats  # (U,) the prior variance that the sparse points cannot represent


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTerm(Summand, name="fitted_term"):
    """ε(x) = Σ_s α_s c_s k(x, x_s).

    Attributes
    ----------
    sparse_points : (M, D) the vectors x_s.
    sparse_weights : (M,) their cutoff weights c_s.
    coefficients : (M,) α_s, in 1/eV.
    """

    kernel: Kernel
    sparse_points: Floats
    sparse_weights: Floats
    coefficients: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.kernel, Kernel):
            raise GAPError("a fitted term needs a kernel.")
        self.kernel._check_dimension(self.descriptor.dimension)
        points = finite_array("sparse_points", self.sparse_points, None, self.descriptor.dimension)
        self._settle(
            sparse_points=points,
            sparse_weights=finite_array("sparse_weights", self.sparse_weights, len(points)),
            coefficients=finite_array("coefficients", self.coefficients, len(points)),
        )

    @property
    def _size(self) -> int:
        return len(self.coefficients)

    def _local(self, x: Floats) -> tuple[Floats, Floats]:
        if self._size == 0:
            return np.zeros(len(x)), np.zeros_like(x)
        return self._basis.combine(x, self._heights)

    def _observe(self, x: Floats, weights: Floats, owners: Ints, n_atoms: int) -> Observation:
        """Return what `_local` does, and what the uncertainties need besides."""
        atoms, owners = _renumbered(as_ints(owners), n_atoms)
        weights = weights * (self.descriptor.multiplicity / owners.shape[1])
        features, left = np.zeros((len(atoms), padded(self._size))), self.kernel._diagonal(x)
        if self._size:
            sharing = Sharing(weights, owners, self._per_variance, features)
            local, gradient, covered = self._basis.combine_and_share(x, self._heights, sharing)
            left -= (
                covered  # exact for points that do not overlap, and zero wherever they are close
            )
        else:
            local, gradient = self._local(x)
        features = features[:, : self._size]
        if self._draws is not None and len(atoms) == len(x) == owners.size:
            missed = weights[:, None] * self._draws.at(x) - features @ self._draws.interpolants
            unexplained = np.einsum("ir,ir->i", missed, missed)
        else:
            by_instance = np.repeat(weights**2 * np.maximum(left, 0), owners.shape[1])
            unexplained = np.bincount(owners.ravel(), by_instance, len(atoms)).astype(float)
        features *= self.sparse_weights
        return Observation(local, gradient, atoms, features, unexplained)

    @cached_property
    def _draws(self) -> PriorDraws | None:
        suits = (
            isinstance(self.kernel, Polynomial) and self._size and self.kernel.zeta in range(1, 9)
        )
        return PriorDraws(self.kernel, self.sparse_points) if suits else None  # type: ignore[arg-type]

    @cached_property
    def _per_variance(self) -> Floats:
        return 1 / np.maximum(self.kernel._diagonal(self.sparse_points), 1e-300)

    @cached_property
    def _basis(self) -> Basis:
        return self.kernel._basis(self.sparse_points)

    @cached_property
    def _heights(self) -> Floats:
        return as_floats(self.descriptor.multiplicity * self.coefficients * self.sparse_weights)


@compiled
def _renumbered(owners: Ints, n_atoms: int) -> tuple[Ints, Ints]:
    """Return the distinct atoms, and `owners` as positions among those."""
    position, atoms = np.zeros(n_atoms, dtype=np.int32), np.empty(owners.size, dtype=np.int64)
    renumbered, count = np.empty_like(owners), 0
    for i in range(len(owners)):
        for k in range(owners.shape[1]):
            if position[owners[i, k]] == 0:
                atoms[count] = owners[i, k]
                count += 1
                position[owners[i, k]] = count
            renumbered[i, k] = position[owners[i, k]] - 1
    return atoms[:count], renumbered
