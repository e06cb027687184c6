"""The sparse Gaussian process: α minimises Σ (y - A α)² / σ² + αᵀ (K + jitter) α."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from ase_gap.arrays import Floats
from ase_gap.errors import GAPError
from ase_gap.fitted_term import FittedTerm
from ase_gap.fitting.labels import Example
from ase_gap.fitting.memory import check_memory
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.rows import Target, batches, weighted_rows
from ase_gap.fitting.solver import StreamingQR
from ase_gap.fitting.sparse import describe_frame, sparsify
from ase_gap.term import Term
from ase_gap.threads import ordered_map


def choose_points(
    terms: Sequence[Term], examples: Sequence[Example], seed: int, threads: int, report: Reporter
) -> list[FittedTerm]:
    found: list[list[tuple[Floats, Floats]]] = [[] for _ in terms]
    described = ordered_map(partial(describe_frame, terms), examples, threads)
    for per_term in report.progress(described, len(examples), "describing"):
        for blocks, more in zip(found, per_term, strict=True):
            blocks += more

    sizes = [
        len(term.sparse_points)
        if term.n_sparse is None
        else min(term.n_sparse, sum(len(weights) for _, weights in blocks))
        for term, blocks in zip(terms, found, strict=True)
    ]
    # The factor, and the larger of a term's kernel matrices and its pivoting table.
    doubles = sum(sizes) ** 2 / 2 + 4 * max(sizes) ** 2
    check_memory(8 * doubles, f"a fit with {sum(sizes)} sparse points", "Lower n_sparse.")

    def choose(index: int) -> FittedTerm:
        return sparsify(terms[index], found[index], np.random.default_rng([seed, index]))

    return list(ordered_map(choose, range(len(terms)), threads))


def fit_coefficients(
    terms: Sequence[FittedTerm],
    targets: Sequence[Target],
    jitter: float,
    threads: int,
    report: Reporter,
) -> list[FittedTerm]:
    sizes = [len(term.coefficients) for term in terms]
    solver = StreamingQR(sizes, (_prior_factor(term, jitter) for term in terms))
    groups = list(batches(targets))
    rows = ordered_map(partial(weighted_rows, terms), groups, threads)
    for _ in report.progress(solver.fold(rows, threads), len(groups), "fitting"):
        pass
    parts = np.split(solver.solve(), np.cumsum(sizes)[:-1])
    return [replace(term, coefficients=part) for term, part in zip(terms, parts, strict=True)]


def _prior_factor(term: FittedTerm, jitter: float) -> Floats:
    """Return U, upper triangular, with UᵀU = c_s c_s′ k(x_s, x_s′) + jitter."""
    covariance = term.kernel(term.sparse_points, term.sparse_points)
    covariance *= np.outer(term.sparse_weights, term.sparse_weights)
    covariance[np.diag_indices_from(covariance)] += jitter
    if len(covariance) == 0:
        return covariance
    try:
        return linalg.cholesky(covariance.T, overwrite_a=True)
    except (linalg.LinAlgError, ValueError):
        raise GAPError(
            f"the sparse points of {term._name} are too alike for a jitter of {jitter:g}: "
            "their covariance is not positive definite. Raise jitter, or lower n_sparse or delta."
        ) from None
