"""QUIP's local_gap_variance: how far each atom's instances lie from the sparse points.

Neither the training data nor their sigmas enter, so it is no error bar. For that, see the
calculator's `uncertainty`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.descriptors.blocks import instances_by_block
from ase_gap.geometry.neighbours import Structure
from ase_gap.model import ModelTerm
from ase_gap.potential import Prediction, Tally

_ROUND_OFF = 1e-6  # of the prior variance


class LocalVariance:
    """With q_s = c_s k(x, x_s), each instance has v = δ² + f₀² + λ² - qᵀ (K° + λ²)⁻¹ q, in eV².

    K° is the points' covariance, in which QUIP leaves f₀² unweighted. An instance shares c² v among
    its owners, and the terms add up.
    """

    def __init__(self, terms: Sequence[ModelTerm], regularisation: float) -> None:
        self._terms = [_TermVariance(term, regularisation) for term in terms]

    def __call__(self, structure: Structure) -> Prediction:
        """Return the variances as if they were energies, whose forces are minus the gradient."""
        tally = Tally(len(structure.numbers), (), 1)
        for term in self._terms:
            term.add_to(tally, structure)
        return tally.finish()


class _TermVariance:
    """One term's part of the variance, with the factor of its points' covariance."""

    def __init__(self, given: ModelTerm, regularisation: float) -> None:
        if (term := given.sparse) is None:
            raise GAPError(
                f"local_gap_variance needs sparse points, and {given.display_name} is tabulated or "
                "exact. Use the sparse model."
            )
        _, variance, constant = term.kernel.split_scale()
        weights = np.outer(term.sparse_weights, term.sparse_weights)
        covariance = weights * (term.basis.matrix(term.sparse_points) - constant) + constant
        covariance[np.diag_indices(term.size)] += regularisation**2
        self._term, self._prior = term, variance + constant + regularisation**2
        try:
            self._factor = linalg.cho_factor(covariance)
        except linalg.LinAlgError:
            raise GAPError(
                f"the sparse points of {term.display_name} are too much alike. Raise "
                "gap_variance_regularisation."
            ) from None

    def add_to(self, tally: Tally, structure: Structure) -> None:
        descriptor = self._term.descriptor
        near, times = descriptor.find_neighbours(structure), descriptor.multiplicity
        for found, _ in instances_by_block(descriptor, near):
            variances, slopes = self._local(found.values)
            weights = found.weights
            tally.add_energies(found.owners, times * weights**2 * variances)
            by_value = times * weights[:, None] ** 2 * slopes
            gradient = descriptor.pull_back(near, found, by_value, 2 * times * weights * variances)
            tally.add_links(near, found.pairs, gradient)

    def _local(self, x: Floats) -> tuple[Floats, Floats]:
        """Return v, (I,), and its gradient, (I, D)."""
        term, slopes = self._term, np.zeros_like(x)
        if term.size == 0:
            return np.full(len(x), self._prior), slopes
        covariances = term.basis.matrix(x) * term.sparse_weights
        solved = linalg.cho_solve(self._factor, covariances.T).T
        variances = self._prior - np.einsum("im,im->i", covariances, solved)
        if variances.min(initial=0) < -_ROUND_OFF * self._prior:
            raise GAPError(
                f"QUIP's variance is negative for {term.display_name}, as it can be with f0, "
                "covariance_sigma0 or vectors that are not normalised. Use uncertainty=True."
            )
        for slope, vector, heights in zip(
            slopes, x, -2 * solved * term.sparse_weights, strict=True
        ):
            slope[:] = term.basis.combine(vector[None], heights)[1]
        return variances, slopes
