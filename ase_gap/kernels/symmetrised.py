"""Permutation symmetry, as a property of the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError
from ase_gap._support.options import MAX_PERMUTATIONS
from ase_gap.kernels.base import Basis, Kernel, Tangents
from ase_gap.kernels.functionals import Functionals


@dataclass(frozen=True)
class Symmetrised(Kernel, stored_as="symmetrised"):
    """A kernel made invariant under permutations P of the descriptor's components.

    With k₀ the given kernel at δ = 1 and f₀ = 0, and h(x, x′) = Σ_P k₀(x, P x′),

        k(x, x′) = δ² h(x, x′) / √(h(x, x) h(x′, x′)) + f₀².

    A fit does this by itself for a descriptor that has `permutations`.

    Parameters
    ----------
    kernel : a kernel that is unchanged when both vectors are permuted alike. So exchanged
        components must share their θ.
    permutations : the whole group, each as the indices from 0 that give P x = x[indices].
    """

    kernel: Kernel
    permutations: Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel) or hasattr(self.kernel, "permutations"):
            raise GAPError("Symmetrised takes a plain kernel, such as a SquaredExponential.")
        self._settle(permutations=_as_group(self.permutations))
        self.check_dimension(len(self.permutations[0]))
        for name in ("theta", "theta_fac"):
            scales = getattr(self.kernel, name, None)
            if isinstance(scales, tuple) and not np.allclose(
                np.take(scales, self._table), scales, rtol=1e-12, atol=0
            ):
                raise GAPError(
                    f"{name} differs between components that a permutation exchanges. Give "
                    "those the same value."
                )

    @cached_property
    def _table(self) -> Ints:
        return as_ints(self.permutations)

    @cached_property
    def _parts(self) -> tuple[Kernel, float, float]:
        """The inner kernel's shape k₀, with its δ² and f₀²."""
        return self.kernel.split_scale()

    def matrix(self, x: Floats, y: Floats) -> Floats:
        return _SymmetrisedBasis(self, y).matrix(x)

    def gradient(self, x: Floats, y: Floats) -> Floats:
        each = (_SymmetrisedBasis(self, point[None]).combine(x, np.ones(1))[1] for point in y)
        return np.stack(list(each), axis=1)

    def check_dimension(self, dimension: int) -> None:
        if len(self.permutations[0]) != dimension:
            raise GAPError(
                f"the permutations have {len(self.permutations[0])} entries, but the descriptor "
                f"has {dimension} dimensions. Make them agree."
            )
        self.kernel.check_dimension(dimension)

    def for_bounds(self, low: Floats, high: Floats) -> Self:
        pooled = low[self._table].min(axis=0), high[self._table].max(axis=0)
        return replace(self, kernel=self.kernel.for_bounds(*pooled))

    def length_scales(self, ranges: Floats) -> Floats:
        return self.kernel.length_scales(ranges)

    @property
    def variance(self) -> float:
        return self.kernel.variance

    def split_scale(self) -> tuple[Self, float, float]:
        return replace(self, kernel=self._parts[0]), *self._parts[1:]

    def scaled(self, factor: float) -> Self:
        return replace(self, kernel=self.kernel.scaled(factor))

    def diagonal(self, x: Floats) -> Floats:
        return np.full(len(x), self._parts[1] + self._parts[2])

    def normaliser(self, x: Floats) -> tuple[Floats, Floats]:
        """Return n = h(x, x)^-½ and ∇n. Both arguments of h add the same to its gradient."""
        values, gradients = self._parts[0].paired(x[:, None], x[:, self._table])
        h = values.sum(axis=1)
        if (h <= 0).any():
            raise GAPError("the kernel of a vector with itself is zero. Give sigma0 > 0.")
        return h**-0.5, gradients.sum(axis=1) * -(h**-1.5)[:, None]

    def basis(self, points: Floats) -> Basis:
        return _SymmetrisedBasis(self, points)

    def covariances(self, x: Floats, observed: Functionals) -> Floats:
        shape, variance, constant = self._parts
        # The product rule moves each normaliser into the functionals on its own side.
        norms, gradients = (part[observed.owners] for part in self.normaliser(observed.points))
        entries = observed.entries * norms[:, None]
        entries[:, 0] += (observed.entries[:, 1:] * gradients).sum(axis=1)
        out = np.zeros((len(x), observed.n_rows, entries.shape[1]))
        for order in self._table:
            image = observed._replace(
                points=as_floats(observed.points[:, order]),
                entries=as_floats(entries[:, np.append(0, order + 1)]),
            )
            out += shape.covariances(x, image)
        norms, gradients = self.normaliser(x)
        values = out[..., :1].copy()
        out *= variance * norms[:, None, None]
        out[..., 1:] += variance * values * gradients[:, None]
        out[..., 0] += constant * np.bincount(
            observed.rows, observed.entries[:, 0], observed.n_rows
        )
        return out


def _as_group(permutations: Sequence[Sequence[int]]) -> tuple[tuple[int, ...], ...]:
    try:
        table = np.unique(np.array(permutations), axis=0)
    except ValueError:
        table = np.empty(0)
    if table.ndim != 2 or table.size == 0 or (np.sort(table) != range(table.shape[1])).any():
        raise GAPError("each permutation must list the indices 0 … D - 1 once.")
    if len(table) > MAX_PERMUTATIONS:
        raise GAPError(f"there are {len(table)} permutations, and the limit is {MAX_PERMUTATIONS}.")
    table = as_ints(table)
    # Products are compared through a generic hash, for groups of thousands.
    generic = as_ints(np.random.default_rng(0).integers(2**40, size=table.shape[1]))
    products = generic[np.argsort(table)] @ table.T
    if not np.isin(products, table @ generic).all():
        raise GAPError("the permutations are not a group. Add the identity and all products.")
    return tuple(map(tuple, table.tolist()))


class _SymmetrisedBasis(Basis):
    """One basis function of k₀ for each image P s of each point, summed over P."""

    def __init__(self, kernel: Symmetrised, points: Floats) -> None:
        shape, variance, self.constant = kernel.kernel.split_scale()
        self.normaliser, self.copies = kernel.normaliser, len(kernel.permutations)
        self.heights = variance * self.normaliser(points)[0]
        self.images = shape.basis(
            as_floats(np.concatenate([points[:, order] for order in kernel.permutations]))
        )

    def matrix(self, x: Floats) -> Floats:
        step = max(1, 2_000_000 // max(1, self.copies * len(self.heights)))
        out = np.empty((len(x), len(self.heights)))
        for start in range(0, len(x), step):
            block = x[start : start + step]
            folded = _fold(as_floats(self.images.matrix(block)), self.copies, self.heights)
            out[start : start + step] = folded * self.normaliser(block)[0][:, None] + self.constant
        return out

    def combine(self, x: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        sums, slopes = self.images.combine(x, np.tile(coefficients * self.heights, self.copies))
        norms, gradients = self.normaliser(x)
        values = norms * sums + self.constant * coefficients.sum()
        return values, norms[:, None] * slopes + sums[:, None] * gradients

    def features(self, x: Floats, weights: Floats, tangents: Tangents) -> tuple[Floats, Floats]:
        norms, gradients = self.normaliser(x)
        owner = np.repeat(np.arange(len(x)), np.diff(tangents.offsets))
        moved = (tangents.values @ (weights[:, None] * gradients)[owner, :, None])[..., 0]
        normalised = tangents._replace(weights=norms[owner, None] * tangents.weights + moved)
        sums, derivatives = (
            _fold(part.reshape(-1, part.shape[-1]), self.copies, self.heights)
            for part in self.images.features(x, weights * norms, normalised)
        )
        derivatives = derivatives.reshape(tangents.n_slots, 3, len(self.heights))
        if self.constant:
            np.add.at(derivatives, tangents.slots, self.constant * tangents.weights[..., None])
        return sums[0] + self.constant * weights.sum(), derivatives


@compiled
def _fold(images: Floats, copies: int, heights: Floats) -> Floats:
    size = len(heights)
    out = np.zeros((len(images), size))
    for row in range(len(images)):
        for copy in range(copies):
            part = images[row, copy * size : (copy + 1) * size]
            for m in range(size):
                out[row, m] += heights[m] * part[m]
    return out
