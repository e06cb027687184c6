"""Choose the hyperparameters: each term's energy scale δ, and each kind of label's noise σ.

The δs and the σs of forces and virials maximise the marginal likelihood, which is the probability
of the labels with the coefficients integrated out (also called the evidence). MacKay's fixed-point
iteration finds them.

The marginal likelihood takes all errors to be independent. So it lets the many correlated force
components outvote the energies, and it allows too flexible a model. The σ of the energies, and one
common factor on the δs, are therefore chosen by four-fold cross-validation over whole frames.

All of this works on the triangular factors of the data, and evaluates no descriptor again. The
coefficients are transformed so that their prior covariance is the identity.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.linear.solving import prior_factor
from ase_gap.fitting.running.workers import ALL_KINDS, FOLDS, Factors
from ase_gap.model import FittedTerm

#: The rows are made with these sigmas, and tuning finds factors on them.
PROVISIONAL = {"energy": 0.005, "force": 0.1, "virial": 0.05}
_ENERGY_TRIALS = 2.0 ** np.arange(-4, 2.5, 0.5)  # times the factor on the forces' sigma
_WORTH_OF_FORCES = 3  # 1% of force error is traded for this many of energy error
_DELTA_TRIALS = (1.0, 0.5, 0.25)
_CAUTION = 0.02  # halving the energies' sigma must gain this much, since few frames judge it
_FEWEST_ENERGIES = 2 * FOLDS
#: Limits on the factors. A δ that early data do not need must still leave room for later data.
_DELTA_LIMITS, _SIGMA_LIMITS = (0.1, 300), (0.01, 1000)
_LIMITS_IF_MIXED = (0.02, 300)  # the vectors of a mixed SOAP are longer, and so its δ is smaller
_ITERATIONS = 15


class Scales(NamedTuple):
    """Factors on δ, for each group of terms, and on the sigma of each kind of label."""

    deltas: Floats
    sigmas: dict[str, float]


def tune(
    factors: Factors,
    terms: Sequence[FittedTerm],
    groups: Sequence[int],
    jitter: float | None,
    with_deltas: bool,
    given: Collection[str] = (),
) -> Scales:
    """Return the best factors on the δs and the sigmas.

    `groups` tells which terms share their δ. The sigmas stay as they are unless the factors are
    kept apart by kind, and those of the kinds that are `given` stay in any case.
    """
    data = _Grams(factors, terms, jitter)
    group_of = np.repeat(groups, [term.size for term in terms])
    scales = Scales(np.ones(max(groups) + 1), dict.fromkeys(data.counts, 1.0))
    for _ in range(_ITERATIONS):
        try:
            before, scales = (
                scales,
                _marginal_likelihood_step(data, group_of, scales, with_deltas, given),
            )
        except linalg.LinAlgError:  # the limit of double precision; the last step stands
            break
        changes = [
            *scales.deltas / before.deltas,
            *(scales.sigmas[k] / before.sigmas[k] for k in scales.sigmas),
        ]
        if np.abs(np.log(changes)).max() < 0.03:
            break
    if "forces" not in data.counts or data.counts.get("energy", 0) < _FEWEST_ENERGIES:
        return scales
    shrinks = _DELTA_TRIALS if with_deltas else _DELTA_TRIALS[:1]
    shrink, energy = _cross_validated(data, scales.deltas[group_of], shrinks, scales.sigmas)
    deltas = (shrink * scales.deltas).clip(*data.delta_limits)
    return Scales(deltas, scales.sigmas | {"energy": energy})


class _Grams:
    """The data as one Gram matrix GᵀG, (M + 1, M + 1), for each kind of label.

    G = [A U⁻¹, y] holds the weighted rows A and labels y, and UᵀU is the prior precision.
    """

    def __init__(self, factors: Factors, terms: Sequence[FittedTerm], jitter: float | None) -> None:
        self.factors = {key: factor for key, factor in factors.items() if factor.count}
        self.priors = [prior_factor(term, jitter) for term in terms if term.size]
        mixed = any(term.descriptor.has_arbitrary_scale for term in terms)
        self.delta_limits = _LIMITS_IF_MIXED if mixed else _DELTA_LIMITS
        self.counts: dict[str, int] = {}
        self.grams: dict[str, Floats] = {}
        for (kind, _), factor in self.factors.items():
            self.counts[kind] = self.counts.get(kind, 0) + factor.count
            rows = self.rows(factor)
            if kind in self.grams:
                self.grams[kind] += rows.T @ rows
            else:
                self.grams[kind] = rows.T @ rows

    def rows(self, factor: Factor) -> Floats:
        """Return [A U⁻¹ y], where UᵀU is the prior precision."""
        rows, start = factor.dense()[:, :-1], 0
        for upper in self.priors:
            columns = slice(start, start := start + len(upper))
            rows[:, columns] = linalg.blas.dtrsm(
                1.0, upper, rows[:, columns], side=1, overwrite_b=True
            )
        return rows


def _factorised(gram: Floats, deltas: Floats) -> tuple[tuple[Floats, bool], Floats]:
    """Return the Cholesky factor of the posterior precision, and the mean."""
    precision = np.array(gram[:-1, :-1].T, order="F")
    precision[np.diag_indices_from(precision)] += deltas**-2
    cholesky = linalg.cho_factor(precision, overwrite_a=True, check_finite=False)
    return cholesky, linalg.cho_solve(cholesky, gram[:-1, -1], check_finite=False)


def _weighted_sum(
    grams: dict[str, Floats], sigmas: dict[str, float], kinds: Sequence[str]
) -> Floats:
    total = grams[kinds[0]] / sigmas[kinds[0]] ** 2
    for kind in kinds[1:]:
        linalg.blas.daxpy(grams[kind].ravel(), total.ravel(), a=sigmas[kind] ** -2)
    return total


def _marginal_likelihood_step(
    data: _Grams, group_of: np.ndarray, scales: Scales, with_deltas: bool, given: Collection[str]
) -> Scales:
    """Take one step of MacKay's iteration towards the greatest marginal likelihood.

    With the posterior mean m and covariance C, the data determine γ = Σ (1 - C_ss / δ²) of a
    group's coefficients, and its new δ² is Σ m_s² / γ. A kind's new σ² is its sum of squared
    residuals, over its number of labels less those that the fit uses up. `group_of`, (M,), gives
    each point's group.
    """
    deltas, sigmas = scales.deltas, dict(scales.sigmas)
    cholesky, mean = _factorised(_weighted_sum(data.grams, sigmas, list(sigmas)), deltas[group_of])
    upper = np.triu(linalg.lapack.dpotri(cholesky[0], overwrite_c=True)[0])
    if with_deltas:
        left_open = upper.diagonal() / deltas[group_of] ** 2
        determined = np.bincount(group_of, 1 - left_open, len(deltas))
        squares = np.bincount(group_of, mean**2, len(deltas))
        estimates = np.sqrt(squares / np.maximum(determined, 0.1))
        deltas = np.where(determined > 0.1, estimates, deltas).clip(*data.delta_limits)

    misfit = np.append(mean, -1)
    tied = {ALL_KINDS, "energy"} if "forces" in sigmas else {ALL_KINDS}
    for kind in sigmas.keys() - tied - set(given):
        gram = data.grams[kind]
        trace = (
            2 * np.einsum("ij,ij->", upper, gram[:-1, :-1])
            - upper.diagonal() @ gram.diagonal()[:-1]
        )
        free = max(data.counts[kind] - trace / sigmas[kind] ** 2, 0.1)
        sigmas[kind] = float(np.clip(np.sqrt(abs(misfit @ gram @ misfit) / free), *_SIGMA_LIMITS))
    if "energy" in sigmas.keys() & tied:
        sigmas["energy"] = sigmas["forces"]
    return Scales(deltas, sigmas)


def _cross_validated(
    data: _Grams, deltas: Floats, shrinks: Sequence[float], sigmas: dict[str, float]
) -> tuple[float, float]:
    """Return the factors on all δs and on the energies' σ that predict held-out folds best.

    `shrinks` are the factors to try on the δs. The cost is the logarithm of the energy error plus
    three times that of the force error.
    """
    trials = sigmas["forces"] * _ENERGY_TRIALS
    energy_errors, force_squares = np.zeros((2, len(shrinks), len(trials)))
    energies = {
        fold: data.rows(factor) for (kind, fold), factor in data.factors.items() if kind == "energy"
    }
    for fold, held_energies in energies.items():
        gram, held_forces = _without_fold(data, sigmas, fold)
        kept = np.concatenate([held_energies[:0], *(energies[k] for k in energies if k != fold)])
        if len(kept) > kept.shape[1]:
            kept = linalg.qr(kept, mode="r", check_finite=False)[0][: kept.shape[1]]
        for index, shrink in enumerate(shrinks):
            try:
                misfits = _with_energies(gram, shrink * deltas, kept, trials)
            except linalg.LinAlgError:
                energy_errors[index] = np.inf
                continue
            # Once rows have been folded together, only their sum of squares means anything.
            order = 2 if data.factors["energy", fold].panels else 1
            energy_errors[index] += np.linalg.norm(held_energies @ misfits, order, axis=0)
            force_squares[index] += np.sum((held_forces @ misfits) ** 2, axis=0)
    cost = np.log(energy_errors + 1e-300) + _WORTH_OF_FORCES / 2 * np.log(force_squares + 1e-300)
    if not np.isfinite(cost).any():
        return 1.0, sigmas["energy"]
    best, trial = np.unravel_index((cost - _CAUTION * np.log2(trials)).argmin(), cost.shape)
    return shrinks[int(best)], float(trials[trial])


def _without_fold(data: _Grams, sigmas: dict[str, float], fold: int) -> tuple[Floats, Floats]:
    """Return the Gram matrix of all but energies in the other folds, and this fold's forces."""
    kinds = [kind for kind in sigmas if kind != "energy"]
    gram = _weighted_sum(data.grams, sigmas, kinds)
    forces = gram[:0]
    for kind in kinds:
        if (kind, fold) in data.factors:
            rows = data.rows(data.factors[kind, fold])
            rows /= sigmas[kind]
            gram -= rows.T @ rows
            forces = rows if kind == "forces" else forces
    return gram, forces


def _with_energies(gram: Floats, deltas: Floats, energies: Floats, trials: Floats) -> Floats:
    """Return the (M + 1, T) columns (α, -1) that solve the fit for T trial σs of the energies.

    `gram` holds all other labels. The few `energies` are added to its solution by the Woodbury
    identity, so that one eigendecomposition serves every trial.
    """
    cholesky, mean = _factorised(gram, deltas)
    design, labels = energies[:, :-1], energies[:, -1]
    response = linalg.cho_solve(cholesky, design.T, check_finite=False)
    variances, modes = linalg.eigh(design @ response)
    pulls = ((labels - design @ mean) @ modes)[:, None] / (variances.clip(0)[:, None] + trials**2)
    return np.vstack([mean[:, None] + response @ (modes @ pulls), -np.ones(len(trials))])
