"""The posterior of a fit, calibrated on training frames that are left out one at a time.

Leaving a frame out needs no refit. With Z its weighted rows, whitened by the posterior factor,
and r their residuals, the residuals without it are (1 - Z Zᵀ)⁻¹ r, and the covariance of the
coefficients grows by a matching correction.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ase_gap.arrays import Floats
from ase_gap.fitted_term import FittedTerm
from ase_gap.fitting.rows import (
    RIGHT_HAND_SIDES,
    Target,
    count_rows,
    in_row_order,
    row_kinds,
    weighted_rows,
)
from ase_gap.fitting.solver import Factor
from ase_gap.geometry.neighbours import Structure
from ase_gap.model import add_terms, reach_of
from ase_gap.tally import Tally
from ase_gap.threads import ordered_map
from ase_gap.uncertainty import Posterior, Spread, force_variances

SKETCH_WIDTH = 96
_COVERAGE = 0.955  # of errors within two deviations, as for a normal distribution
_FEWEST_ROWS, _MOST_ROWS, _MOST_ROWS_OF_A_FRAME = 2000, 15_000, 1500


class _LeftOut(NamedTuple):
    """Per label: its error, its posterior variance, and what stands in for that at run time."""

    errors: Floats
    variances: Floats
    proxies: Floats
    kinds: np.ndarray
    n_atoms: int


def posterior_of(
    factor: Factor,
    terms: Sequence[FittedTerm],
    targets: Sequence[Target],
    share: float,
    threads: int,
) -> Posterior:
    """Calibrate on about that `share` of the labels."""
    wanted = np.clip(share * factor.count, _FEWEST_ROWS, _MOST_ROWS)
    sample = _sample(targets, wanted)
    found = list(ordered_map(partial(_leave_out, factor, terms), sample, threads))
    errors, variances, proxies, kinds = map(np.concatenate, list(zip(*found, strict=True))[:4])
    sizes = np.concatenate([np.full(len(part.errors), part.n_atoms) for part in found])

    forces, energy = kinds == "forces", kinds == "energy"
    # The gain never falls below what matches the exact posterior, or nothing would be flagged.
    matching = np.median(variances[forces] / (proxies[forces] + 1e-300)) if forces.any() else 1.0
    force_floor, force_gain = _calibrated(errors[forces], proxies[forces], matching)
    per_atom = errors[energy] / np.sqrt(sizes[energy]), proxies[energy] / sizes[energy]
    energy_floor, energy_gain = _calibrated(*per_atom, 1.0)
    return Posterior(
        sketch=sketch_of(factor),
        force_floor=force_floor,
        force_gain=force_gain,
        energy_floor=energy_floor,
        energy_gain=energy_gain,
    )


def sketch_of(factor: Factor) -> Floats:
    """Return S = R⁻¹ Ξ, where Ξ Ξᵀ is the identity on average or, for few points, exactly."""
    size = factor.width - RIGHT_HAND_SIDES
    if size <= SKETCH_WIDTH:
        return factor.solve(np.eye(size))
    signs = np.random.default_rng(0).choice([-1, 1], (size, SKETCH_WIDTH))
    return factor.solve(signs / SKETCH_WIDTH**0.5)


def _sample(targets: Sequence[Target], rows: float) -> list[Target]:
    """Step through the set by the golden ratio, which covers every part of it evenly."""
    sample, golden = [], (5**0.5 - 1) / 2
    for index in np.argsort((np.arange(len(targets)) + 0.5) * golden % 1):
        target = targets[int(index)]
        if count := count_rows(target.example):
            sample.append(target)
            rows -= min(count, _MOST_ROWS_OF_A_FRAME)
        if rows <= 0 or len(sample) >= 400:
            break
    return sample


def _leave_out(factor: Factor, terms: Sequence[FittedTerm], target: Target) -> _LeftOut:
    example, kept = target.example, slice(_MOST_ROWS_OF_A_FRAME)
    rows, sigmas = (
        weighted_rows(terms, [target])[kept],
        in_row_order(example, *target.sigmas)[kept, 0],
    )
    design, labels = rows[:, :-RIGHT_HAND_SIDES], rows[:, -RIGHT_HAND_SIDES]
    reach, n_atoms = reach_of(terms), len(example.atoms)
    structure, spread = Structure(example.atoms, reach), Spread(terms, None, n_atoms)
    add_terms(terms, Tally(n_atoms, (), 1), structure, spread.observers)

    whitened, local = np.split(factor.whiten(np.vstack([design, spread.samples])), [len(design)])
    leverages, modes = linalg.eigh(whitened @ whitened.T, driver="evd")
    inflation = 1 / np.maximum(1 - leverages, 1e-12)
    residuals = labels - design @ np.concatenate([term.coefficients for term in terms])
    regained = np.sqrt(inflation)[:, None] * (modes.T @ (whitened @ local.T))
    local = np.hstack([local, regained.T])
    by_atom = np.einsum("nk,nk->n", local, local) + spread.unexplained
    total = np.sum(local.sum(axis=0) ** 2) + spread.unexplained.sum()
    on_forces = force_variances(structure.neighbours(reach), reach, by_atom)
    return _LeftOut(
        errors=sigmas * (modes @ (inflation * (residuals @ modes))),
        variances=sigmas**2 * (modes**2 @ (inflation * leverages)),
        proxies=in_row_order(example, total, on_forces, np.zeros(6), by_atom)[kept, 0],
        kinds=row_kinds(example)[kept],
        n_atoms=n_atoms,
    )


def _calibrated(errors: Floats, proxies: Floats, least_gain: float) -> tuple[float, float]:
    """Return the floor and gain that cover the errors, and among those explain them best.

    The likelihood is Laplace's, since a few large errors should not decide.
    """
    if len(errors) == 0 or not proxies.any():
        return float(np.sqrt(np.sum(errors**2) / max(len(errors), 1))), float(np.sqrt(least_gain))
    best = np.inf, 0.0, 0.0
    for floor in np.median(proxies[proxies > 0]) * np.geomspace(1e-2, 1e3, 26):
        shape = np.sqrt(floor + proxies)
        ratios = np.abs(errors) / shape
        gain = np.quantile(ratios, _COVERAGE) / 2
        penalty = 0.05 * max(0, np.log(least_gain / (gain**2 + 1e-300) + 1e-300))
        misfit = np.log(shape).mean() + np.log(ratios.mean() + 1e-300) + penalty
        best = min(best, (misfit, gain * np.sqrt(floor), gain))
    return float(best[1]), float(max(best[2], np.sqrt(least_gain)))
