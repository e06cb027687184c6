"""The sparse Gaussian process: α minimises Σ (y - A α)² / σ² + αᵀ (K + jitter) α."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.fitting.linear.factor import PANEL_HEIGHT, Factor
from ase_gap.fitting.linear.rows import RIGHT_HAND_SIDES
from ase_gap.model import FittedTerm

_JITTER = 1e-8
_LARGE_DELTA = 10.0  # eV


def with_prior(
    data: Factor, terms: Sequence[FittedTerm], jitter: float | None, threads: int
) -> Factor:
    """Add the rows of each `prior_factor` to the data's factor, which gives the posterior's."""
    data.settle()
    for _ in data.fold(_prior_rows(terms, jitter, data.width), threads):
        pass
    return data


def solve(posterior: Factor, terms: Sequence[FittedTerm]) -> list[FittedTerm]:
    """Return the terms with the coefficients α that solve R α = Qᵀy, the posterior mean."""
    coefficients = posterior.solve(posterior.last_columns(RIGHT_HAND_SIDES)[:-RIGHT_HAND_SIDES, 0])
    parts = np.split(coefficients, np.cumsum([term.size for term in terms])[:-1])
    return [replace(term, coefficients=part) for term, part in zip(terms, parts, strict=True)]


def default_jitter(variance: float) -> float:
    """Return the jitter for a kernel with this δ², both in eV².

    The jitter is all that bounds the heights δ² α of the kernel functions, to about δ² / √jitter.
    Those cancel, so the last bit of heights near 1e7 eV moves an energy by 1e-7 eV, however
    exactly they are solved for. For a large δ the jitter grows as δ⁴, which holds them near 1e5.
    """
    return _JITTER * max(1.0, variance) * max(1.0, variance / _LARGE_DELTA**2)


def prior_factor(term: FittedTerm, jitter: float | None) -> Floats:
    """Return U, upper triangular, with UᵀU = c_s c_s′ k(x_s, x_s′) + jitter."""
    jitter = jitter or default_jitter(term.kernel.variance)
    covariance = term.kernel(term.sparse_points, term.sparse_points)
    covariance *= term.sparse_weights
    covariance *= term.sparse_weights[:, None]
    covariance[np.diag_indices_from(covariance)] += jitter
    if len(covariance) == 0:
        return covariance
    try:
        return linalg.cholesky(covariance.T, overwrite_a=True)
    except (linalg.LinAlgError, ValueError):
        raise GAPError(
            f"the sparse points of {term.display_name} are too alike for a jitter of {jitter:g}: "
            "their covariance is not positive definite. Raise jitter, or lower n_sparse or delta."
        ) from None


def _prior_rows(terms: Sequence[FittedTerm], jitter: float | None, width: int) -> Iterator[Floats]:
    for term in terms:
        upper = prior_factor(term, jitter)
        for start in range(0, len(upper), 2 * PANEL_HEIGHT):
            part = upper[start : start + 2 * PANEL_HEIGHT, start:]
            yield np.pad(part, ((0, 0), (0, width - len(upper))))
        width -= len(upper)
