"""Settle the size of the charges by the forces that no short-range model can give.

Most of the Coulomb force comes from within the cutoff, where a short-range model gives it just as
well. In gradient descent, charges can therefore grow only as fast as their partner unlearns that
part, and they stay about where they began. A Gaussian process can be fitted exactly for every
choice of charges, which takes it out of the problem (variable projection). With r the weighted
forces that the charges leave, A its rows and R its triangular factor, its best fit has the loss

    |r|² - |Zᵀ r|²,  where Z = A R⁻¹.

That is then minimised over a few parameters of the charges, by nonlinear least squares. Any
dipoles and reference charges count too.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, GAPWarning, warn
from ase_gap._support.threads import ordered_map, serial_blas
from ase_gap.baselines.learnt_charges import LearntCharges
from ase_gap.data.labels import Example
from ase_gap.data.noise import Noise, weigh
from ase_gap.electrostatics.sharing import GUESS
from ase_gap.fitting.charges.labels import CHARGES, label_errors
from ase_gap.fitting.linear.rows import RIGHT_HAND_SIDES, weighted_rows
from ase_gap.fitting.request import Request
from ase_gap.geometry.copies import geometry_of
from ase_gap.geometry.total_charge import TOTAL_CHARGE
from ase_gap.potential import predict

#: From the arguments of a `Fit` to one that has been run, and its model.
QuickFit = Callable[..., tuple[Any, Any]]

_ATOMS, _FEWEST_FRAMES = 3000, 10
_LEAST_TRUST = 0.25  # of a frame's forces, beside the median frame's
_LEEWAY = 0.3  # e, the standard deviation of the prior around where each parameter starts
_SIGMA_OF_LABELS = 0.1  # e Å for a dipole, and e for a reference charge
_WORTHWHILE = 0.02  # a share of the loss. By chance, each parameter also gains about 1.
_NEGLIGIBLE = 0.02  # a mean squared error, beside that with no charges
_EVALUATIONS = 12


class Refinement:
    """A quick Gaussian process on some frames, against which charges can be refined."""

    def __init__(self, lessons: Sequence[Example], fit: QuickFit, seed: int, threads: int) -> None:
        frames = [geometry_of(lesson.atoms) for lesson in lessons]
        for frame, lesson in zip(frames, lessons, strict=True):
            frame.calc = SinglePointCalculator(frame, forces=lesson.labels["forces"])
            frame.arrays["force_mask"] = ~lesson.counted
        noise = Noise(energy=None, virial=None, tune=True)
        options: Any = {"fence": False, "uncertainty": False, "seed": seed, "threads": threads}
        with warnings.catch_warnings(action="ignore", category=GAPWarning):  # all said already
            done, _ = fit(Request(preset="fast", noise=noise, **options), frames)
        targets = [weigh(done.noise, example) for example in done.examples]
        self._lessons, self._threads = lessons, threads
        self._sigmas = np.concatenate([one.in_row_order(sigmas)[:, 0] for one, sigmas in targets])
        with serial_blas():
            rows = weighted_rows(done.solution.terms, targets)
            self._labels = rows[:, -RIGHT_HAND_SIDES].copy()
            self._whitened = done.solution.factor.whiten(rows[:, :-RIGHT_HAND_SIDES])
            squares, axes = linalg.eigh(self._whitened.T @ self._whitened)
            # With this matrix K, the loss is |r - Z K Zᵀ r|².
            self._shrinking = axes / (1 + np.sqrt(1 - squares.clip(max=1))) @ axes.T

    @classmethod
    def on(cls, lessons: Sequence[Example], fit: QuickFit, seed: int, threads: int) -> Any:
        """Return one on a random sample of the lessons, or warn and return None if that fails.

        A Gaussian process cannot see the total charge, so all have the commonest one.
        """
        by_total = defaultdict(list)
        for index in np.random.default_rng(seed).permutation(len(lessons)).tolist():
            if _can_serve(lesson := lessons[index]):
                by_total[lesson.atoms.info[TOTAL_CHARGE]].append((index, len(lesson.atoms)))
        found = max(by_total.values(), key=len, default=[])
        try:
            if len(found) < _FEWEST_FRAMES:
                raise GAPError(f"under {_FEWEST_FRAMES} frames of one total charge have forces.")
            indices, sizes = zip(*found, strict=True)
            count = max(np.cumsum(sizes).searchsorted(_ATOMS) + 1, _FEWEST_FRAMES)
            return cls([lessons[index] for index in indices[:count]], fit, seed, threads)
        except GAPError as error:
            warn(
                f"the charges may come out too small, since {error} Check them, and give more "
                "frames with forces, or dipoles, or fixed charges."
            )
            return None

    def of(self, charges: LearntCharges) -> LearntCharges:
        """Return the charges with their constants refined, and any read-out or increments."""
        from scipy.optimize import least_squares  # slow to import

        start, changed = _parameters_of(charges)

        def residuals(values: Floats) -> Floats:
            return np.append(self._unexplained(changed(values)), (values - start) / _LEEWAY)

        with serial_blas():
            return changed(least_squares(residuals, start, ftol=1e-4, max_nfev=_EVALUATIONS).x)

    def leaves_nothing(self, charges: LearntCharges) -> bool:
        """Whether they explain the forces so well that there is nothing more to learn."""
        with serial_blas():
            return bool(np.mean(self._unexplained(charges) ** 2) < _NEGLIGIBLE)

    def simpler_of(self, constant: LearntCharges, varying: LearntCharges) -> LearntCharges:
        """Return the constant charges, which are cheaper, unless the others clearly fit better."""
        with serial_blas():
            simple, rich = (np.sum(self._unexplained(one) ** 2) for one in (constant, varying))
        added = len(_parameters_of(varying)[0]) - len(constant.offsets)
        is_worth_it = simple - rich > max(added, _WORTHWHILE * simple)
        return varying if is_worth_it else constant

    def _unexplained(self, charges: LearntCharges) -> Floats:
        """Return r - Z K Zᵀ r, whose squares add up to the loss, and then the labels' errors."""
        forces, missed = list[Floats](), list[Floats]()
        frames = (lesson.atoms for lesson in self._lessons)
        predictions = ordered_map(partial(predict, charges), frames, self._threads)
        for lesson, found in zip(self._lessons, predictions, strict=True):
            forces.append(found.forces[lesson.counted].ravel())
            missed += label_errors(lesson.atoms, found.extras[CHARGES]).values()
        left = self._labels - np.concatenate(forces) / self._sigmas
        left -= self._whitened @ (self._shrinking @ (left @ self._whitened))
        return np.concatenate([left, *(errors / _SIGMA_OF_LABELS for errors in missed)])


def _parameters_of(charges: LearntCharges) -> tuple[Floats, Callable[[Floats], LearntCharges]]:
    """Return the numbers that are refined, and what makes like charges from other such numbers."""
    count, unlike = len(charges.offsets), np.triu_indices(len(charges.offsets), 1)
    start = charges.offsets[:, GUESS]
    if charges.increments is not None:
        start = np.append(start, charges.increments[unlike])
    elif charges.read_out.any():
        start = np.append(start, charges.read_out[:, GUESS])

    def changed(values: Floats) -> LearntCharges:
        offsets, read_out = charges.offsets.copy(), charges.read_out.copy()
        offsets[:, GUESS], rest = values[:count], values[count:]
        if charges.increments is None:
            read_out[: len(rest), GUESS] = rest
            return replace(charges, offsets=offsets, read_out=read_out)
        gains = np.zeros_like(charges.increments)
        gains[unlike] = rest.reshape(-1, gains.shape[2])
        return replace(charges, offsets=offsets, increments=gains - gains.swapaxes(0, 1))

    return start, changed


def _can_serve(lesson: Example) -> bool:
    """Whether it has several atoms, and forces that can all be trusted."""
    has_forces = len(lesson.atoms) > 1 and "forces" in lesson.labels and lesson.counted.any()
    return bool(has_forces and np.min(lesson.weights["forces"][lesson.counted]) >= _LEAST_TRUST)
