"""Add frames to a fit."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

from ase import Atoms

from ase_gap._support.errors import GAPError
from ase_gap._support.threads import serial_blas
from ase_gap.data.conversion import detached
from ase_gap.data.labels import Example, as_frames, read_examples
from ase_gap.data.noise import Noise, weigh
from ase_gap.data.plausibility import check_errors
from ase_gap.data.scores import remainders, score
from ase_gap.data.spool import spread_over
from ase_gap.fitting.calibration import sketches_of
from ase_gap.fitting.fence.building import fence_for, novelty_in_thresholds
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.joined_core import inside_the_data, with_core
from ase_gap.fitting.linear.solving import prior_factor, solve
from ase_gap.fitting.points.choice import describe_frame
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.running.workers import ALL_KINDS, Workers
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.fitting.training_set import net_of, read_training_set, targets_of
from ase_gap.model import BoundingFence, FenceTerm, FittedTerm, GAPModel

_TOLERATED_NOVELTY = 3.0  # relative to the frames from which the points were chosen
_GROWTH_BEFORE_RETUNING = 1.5


class IncrementalFit:
    """A fit that keeps its triangular factor, so that new frames cost only their own rows.

    It starts afresh from all of the frames when they bring a new element or lie outside what
    the sparse points represent, and, if anything was automatic, when they have grown by half.
    A fence is built anew whenever frames come that lie outside it.

    Attributes
    ----------
    unfenced : the latest model without its fence, or None before the first frames.
    n_frames : how many frames it holds.
    n_restarts : how often all rows have been made, the first time included.
    """

    def __init__(self, trainer: GAPTrainer | None = None) -> None:
        self._trainer = GAPTrainer() if trainer is None else trainer
        if (
            not isinstance(self._trainer, GAPTrainer)
            or self._trainer.exact
            or self._trainer.checkpoint
        ):
            raise GAPError(
                "frames can be added only with a GAPTrainer, sparse and with no checkpoint."
            )
        self.unfenced: GAPModel | None = None
        self._fenced: GAPModel | None = None
        self._fence: tuple[FenceTerm, ...] = ()
        self.n_restarts = 0
        self._frames: list[Atoms] = []

    @property
    def n_frames(self) -> int:
        return len(self._frames)

    @property
    def model(self) -> GAPModel | None:
        """The latest model, or None before the first frames."""
        if self.unfenced is None or not self._trainer.wants_fence:
            return self.unfenced
        if self._fenced is None:
            if not self._fence:
                examples = read_examples(self._frames, {})[0]
                self._fence = fence_for(self.unfenced, examples, self._errors, self._fit.threads)
            self._fenced = replace(self.unfenced, fence=self._fence)
        return self._fenced

    def add(self, frames: Iterable[Atoms]) -> GAPModel:
        """Take in labelled frames, and return the new model. An error leaves the fit as it was."""
        self.learn(frames)
        return cast(GAPModel, self.model)

    def restart(self) -> GAPModel:
        """Fit all of the frames afresh, with new sparse points and a new calibration."""
        self.relearn()
        return cast(GAPModel, self.model)

    def learn(self, frames: Iterable[Atoms]) -> GAPModel:
        """Do what `add` does, but spend no time on a fence, and return the model without one."""
        new = as_frames(frames)
        names = [f"frame {self.n_frames + index}" for index in range(len(new))]
        noise = self._trainer.noise or Noise()
        data = read_training_set(new, names, self._trainer.label_keys(), noise, Reporter(False))
        kept = [detached(atoms) for atoms in new]
        if self._points_suffice(data.examples, data.elements):
            self.unfenced, self._fenced = self._extend(data.examples), None
            if any(isinstance(own, BoundingFence) for own in self._fence):  # it holds the old terms
                self._fence = ()
            if self._fence and any(novelty_in_thresholds(self._fence, one) > 1 for one in new):
                self._fence = ()
        else:
            self._restart([*self._frames, *kept])
        self._frames += kept
        return cast(GAPModel, self.unfenced)

    def relearn(self) -> GAPModel:
        """Do what `restart` does, and return the model without a fence."""
        return self._restart(as_frames(self._frames))

    def _restart(self, frames: list[Atoms]) -> GAPModel:
        fit = Fit(self._trainer, frames)
        model = fit.run_unfenced()
        assert fit.solution is not None
        self._fit, self._factor, self._errors = fit, fit.solution.factor, model.errors
        with serial_blas():
            self._novelty = _Novelty(fit.solution.terms, self._trainer.jitter)
            self._usual_novelty = max(map(self._novelty, spread_over(fit.examples, 10)))
        self.n_restarts += 1
        self.unfenced, self._fenced, self._fence = model, None, ()
        return model

    def _points_suffice(self, examples: Sequence[Example], elements: Sequence[str]) -> bool:
        if self.unfenced is None or not set(elements) <= set(self.unfenced.elements):
            return False
        plan, count = self._fit.plan, self.n_frames + len(examples)
        if plan.tunes and count >= _GROWTH_BEFORE_RETUNING * len(self._fit.examples):
            return False
        if all(term.n_sparse is None for term in plan.terms):  # they were given
            return True
        negligible = (0.1 * (self._fit.noise.energy or 1e-3)) ** 2
        with serial_blas():
            novelty = max(map(self._novelty, examples))
        return novelty <= _TOLERATED_NOVELTY * self._usual_novelty + negligible

    def _extend(self, examples: Sequence[Example]) -> GAPModel:
        fit, model, workers = self._fit, self.unfenced, Workers(self._fit.threads)
        assert model is not None and fit.solution is not None
        added = net_of(fit.baseline, examples, workers, Reporter(False))
        factor, terms = copy.deepcopy(self._factor), fit.solution.terms
        with serial_blas():
            targets = targets_of(added, fit.noise, model.e0)
            for _ in workers.absorb({(ALL_KINDS, 0): factor}, terms, targets, None):
                pass
            posterior = model.posterior
            if posterior is not None:
                posterior = replace(posterior, sketches=sketches_of(factor, fit.solution.modes))
            terms = solve(factor, terms)
        # Scoring would go through all of the old frames again.
        model = model.with_terms(terms, posterior=posterior, errors={}, baseline=fit.baseline)
        if fit.plan.core:
            model = with_core(model, inside_the_data(model.settings["core"], examples))
        in_use = [weigh(fit.noise, example).example for example in examples]
        check_errors(score(remainders(model, in_use, fit.threads)), score(in_use))
        self._factor = factor
        return model


class _Novelty:
    """The prior variance per atom, in eV², that the sparse points cannot represent."""

    def __init__(self, terms: Sequence[FittedTerm], jitter: float | None) -> None:
        self.terms, self.priors = terms, [prior_factor(term, jitter) for term in terms]

    def __call__(self, example: Example) -> float:
        _, described = describe_frame([term.descriptor for term in self.terms], example)
        total = 0.0
        for term, upper, blocks in zip(self.terms, self.priors, described, strict=True):
            for values, weights in blocks:
                total += float(weights**2 @ term.unexplained(values, upper))
        return total / len(example.atoms)
