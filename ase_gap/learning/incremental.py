"""Add frames to a fit."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError, located
from ase_gap._support.threads import serial_blas, thread_count
from ase_gap.data.clean_frames import with_standard_names
from ase_gap.data.label_names import NOT_FREE, choose_names, passed_over_free_energy
from ase_gap.data.labels import Example, as_frames, read_examples
from ase_gap.data.noise import Noise, weigh
from ase_gap.data.plausibility import check_errors
from ase_gap.data.scores import remainders, score
from ase_gap.data.spool import spread_over
from ase_gap.fitting.automatic import USUAL_REACH
from ase_gap.fitting.calibration import sketches_of
from ase_gap.fitting.fence.building import highest_grade
from ase_gap.fitting.finishing import finish
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.linear.solving import prior_factor, solve
from ase_gap.fitting.points.choice import describe_frame
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.running.checkpoint import SavedFactor
from ase_gap.fitting.running.workers import ALL_KINDS, Workers
from ase_gap.fitting.saved_fit import FixedChoices, SavedFit, SavedRequest, packed, unpacked
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.fitting.training_set import net_of, read_training_set, targets_of
from ase_gap.formats.hdf5 import read_spec, write_spec
from ase_gap.formats.model_files import checked
from ase_gap.geometry.copies import detached
from ase_gap.geometry.sameness import state_key
from ase_gap.model import FenceTerm, FittedTerm, GAPModel
from ase_gap.model.posterior import Posterior
from ase_gap.potential import Potential

_TOLERATED_NOVELTY = 3.0  # relative to the frames from which the points were chosen
_GROWTH_BEFORE_RETUNING = 1.5
_ON_THE_EDGE = 1.001  # a grade, with room for round-off


class IncrementalFit:
    """A fit that keeps its triangular factor, so that new frames cost only their own rows.

    It starts afresh from all of the frames when they bring a new element or lie outside what
    the sparse points represent, and, if anything was automatic, when they have grown by half.
    A fence is built anew whenever frames come that lie beyond the old ones. `save` and `load` carry
    all of this from one day to the next.

    Parameters
    ----------
    trainer : by default ``GAPTrainer()``. It must be sparse, with no checkpoint or validation.

    Attributes
    ----------
    n_restarts : how often all rows have been made, the first time included.
    """

    def __init__(self, trainer: GAPTrainer | None = None) -> None:
        self._trainer = GAPTrainer() if trainer is None else trainer
        if (
            not isinstance(self._trainer, GAPTrainer)
            or self._trainer.exact
            or self._trainer.checkpoint
            or self._trainer.validate
        ):
            raise GAPError(
                "frames can be added only with a GAPTrainer, sparse and with no checkpoint or "
                "validation."
            )
        self.unfenced: GAPModel | None = None  # the latest model without its fence
        self._fenced: GAPModel | None = None
        self._fence: tuple[FenceTerm, ...] = ()
        self.n_restarts = 0
        self.reach = USUAL_REACH  # of automatic terms
        self.known_charges: Potential | None = None  # which a restart then does not learn again
        self._frames: list[Atoms] = []
        self._threads = thread_count(self._trainer.threads)

    @property
    def n_frames(self) -> int:
        """How many frames it holds."""
        return len(self._frames)

    @property
    def model(self) -> GAPModel | None:
        """The latest model, or None before the first frames."""
        if self.unfenced is not None and self._fenced is None:
            self._fenced = finish(
                self.unfenced,
                read_examples(self._frames, {})[0],
                self._threads,
                fence=self._fence or self._trainer.wants_fence,
                graded=self._trainer.wants_grades,
                fenced_part=replace(self.unfenced, errors=self._errors),
            )
            self._fence = self._fenced.fence
        return self._fenced

    def add(self, frames: Iterable[Atoms]) -> GAPModel:
        """Take in labelled frames, and return the new model. An error leaves the fit as it was."""
        self.learn(frames)
        return cast(GAPModel, self.model)

    def restart(self) -> GAPModel:
        """Fit all of the frames afresh, with new sparse points and a new calibration."""
        self.relearn()
        return cast(GAPModel, self.model)

    def learn(self, frames: Iterable[Atoms], names: Sequence[str] = ()) -> GAPModel:
        """Do what `add` does, but with no fence. Messages call the frames by any `names` given."""
        new = as_frames(frames)
        whose, count = "the fit, " * bool(names), self.n_frames
        old_names = [f"{whose}frame {index}" for index in range(count)]
        names = names or [f"frame {count + index}" for index in range(len(new))]
        noise = self._trainer.noise or Noise()
        data = read_training_set(new, names, self._trainer.label_keys(), noise, Reporter(False))
        frames = self._with_one_name_each([detached(atoms) for atoms in new])
        if self._points_suffice(data.examples, data.elements):
            self.unfenced, self._fenced = self._extend(data.examples), None
            if any(part.follows_its_term for part in self._fence):
                self._fence = ()
            if self._fence and any(highest_grade(self._fence, one) > _ON_THE_EDGE for one in new):
                self._fence = ()
        else:
            self._restart(frames, [*old_names, *names])
        self._frames = frames
        return cast(GAPModel, self.unfenced)

    def relearn(self) -> GAPModel:
        """Do what `restart` does, and return the model without a fence."""
        return self._restart(as_frames(self._frames))

    def save(self, path: PathLike) -> None:
        """Write the fit, with its frames, its factor and its trainer's options, as one HDF5 file.

        An earlier file stays whole until the new one is complete.
        """
        if self.unfenced is None:
            raise GAPError("there is nothing to save yet. Add frames first.")
        saved = SavedFit(
            request=SavedRequest.of(self._trainer),
            basis=self._fixed,
            model=replace(self._coreless, errors=self._errors),
            factor=SavedFactor.of((ALL_KINDS, 0), self._factor),
            frames=packed(self._frames),
            n_restarts=self.n_restarts,
        )
        write_spec(path, saved)

    @classmethod
    def load(cls, path: PathLike, *, baseline: Any = None, threads: int | None = None) -> Self:
        """Read what `save` wrote, ready for more frames.

        `baseline` is needed only if the fit's was a calculator that files cannot hold.
        """
        if not isinstance(saved := read_spec(path), SavedFit):
            raise GAPError(
                f"{path} is no saved fit, and a model alone cannot take more frames. Give a file "
                "written by IncrementalFit.save or `ase-gap fit --save-fit`."
            )
        with located(str(path)):
            model = checked(saved.model).with_baseline(baseline)
        options, frames = saved.request.keywords(model.baseline), unpacked(saved.frames)
        if options["energy_key"] is None and passed_over_free_energy(frames, model.settings):
            options["energy_key"] = NOT_FREE
        fit = cls(GAPTrainer(**options, threads=threads))
        fit._frames, fit.n_restarts = frames, saved.n_restarts
        fit._fixed, fit._factor, fit._errors = saved.basis, saved.factor.restored(), model.errors
        fit._novelty = _Novelty(cast(Sequence[FittedTerm], model.terms), fit._trainer.jitter)
        is_whole = fit.n_frames == saved.basis.n_frames  # else the errors are those of fewer frames
        fit._coreless = model if is_whole else replace(model, errors={})
        fit.unfenced = finish(fit._coreless, (), 1, walls=model.settings.get("core"))
        return fit

    @classmethod
    def after(cls, fit: Fit, model: GAPModel) -> Self:
        """Go on from a fit that has been run, and has given this model."""
        going_on = cls(cast(GAPTrainer, replace(fit.request, checkpoint=None, validate=None)))
        going_on._adopt(fit, replace(model, fence=(), boundaries=()))
        going_on._frames = [detached(example.atoms) for example in fit.data.examples]
        going_on._fence = model.fence
        return going_on

    def holds(self, frames: Iterable[Atoms]) -> list[bool]:
        """Tell for each frame whether the fit has one with the same atoms in the same places."""
        keys = set(map(state_key, self._frames))
        return [state_key(atoms) in keys for atoms in frames]

    def _with_one_name_each(self, new: list[Atoms]) -> list[Atoms]:
        """Return all frames, under the standard names if the new ones have others than the old.

        A restart reads each kind of label by one name, and would find only one part's labels.
        """
        keys = self._trainer.label_keys()
        free = {kind: key for kind, key in keys.items() if key is None}
        old_names, new_names = (choose_names(part, free) for part in (self._frames, new))
        if all(old_names[k].names == new_names[k].names for k in old_names.keys() & new_names):
            return [*self._frames, *new]
        frames: list[Atoms] = []
        for part, names in ((self._frames, old_names), (new, new_names)):
            if any(choice.is_guessed for choice in names.values()):
                examples, choices = read_examples(part, keys)
                frames += [with_standard_names(one, choices) for one in examples]
            else:
                frames += part
        return frames

    def _restart(self, frames: list[Atoms], names: Sequence[str] = ()) -> GAPModel:
        fit = Fit(self._trainer, frames, names, reach=self.reach, charges=self.known_charges)
        self._adopt(fit, model := fit.run(fenced=False))
        return model

    def _adopt(self, fit: Fit, model: GAPModel) -> None:
        assert fit.solution is not None
        with serial_blas():
            self._novelty = _Novelty(fit.solution.terms, self._trainer.jitter)
            usual_novelty = max(map(self._novelty, spread_over(fit.examples, 10)))
        self._fixed = FixedChoices(
            noise=fit.noise,
            modes=fit.solution.modes,
            n_frames=len(fit.examples),
            is_tuned=fit.plan.tunes,
            has_own_points=any(term.n_sparse is not None for term in fit.plan.terms),
            usual_novelty=usual_novelty,
        )
        self._factor, self._errors = fit.solution.factor, model.errors
        self._coreless = replace(model, baseline=fit.baseline)
        self.n_restarts += 1
        self.unfenced, self._fenced, self._fence = model, None, ()

    def _points_suffice(self, examples: Sequence[Example], elements: Sequence[str]) -> bool:
        if self.unfenced is None or not set(elements) <= set(self.unfenced.elements):
            return False
        fixed, count = self._fixed, self.n_frames + len(examples)
        if fixed.is_tuned and count >= _GROWTH_BEFORE_RETUNING * fixed.n_frames:
            return False
        if not fixed.has_own_points:
            return True
        negligible = (0.1 * (fixed.noise.energy or 1e-3)) ** 2
        with serial_blas():
            novelty = max(map(self._novelty, examples))
        return novelty <= _TOLERATED_NOVELTY * fixed.usual_novelty + negligible

    def _extend(self, examples: Sequence[Example]) -> GAPModel:
        fixed, model, workers = self._fixed, self._coreless, Workers(self._threads)
        added = net_of(model.baseline, examples, workers, Reporter(False))
        factor, terms = copy.deepcopy(self._factor), cast(Sequence[FittedTerm], model.terms)
        with serial_blas():
            targets = targets_of(added, fixed.noise, model.e0)
            for _ in workers.absorb({(ALL_KINDS, 0): factor}, terms, targets, None):
                pass
            terms = solve(factor, terms)
        # Scoring would go through all of the old frames again.
        model = finish(
            model.with_terms(terms, errors={}),
            examples,
            self._threads,
            calibration=partial(_narrowed, factor, fixed.modes),
            walls=model.settings.get("core"),
        )
        in_use = [weigh(fixed.noise, example).example for example in examples]
        check_errors(score(remainders(model, in_use, self._threads)), score(in_use))
        self._factor, self._coreless = factor, replace(model, baseline=self._coreless.baseline)
        return model


def _narrowed(factor: Factor, modes: Floats | None, model: GAPModel) -> Posterior | None:
    """Return the model's posterior for a factor that holds more frames, on the same scale."""
    if model.posterior is None or modes is None:
        return model.posterior
    return replace(model.posterior, sketches=sketches_of(factor, modes))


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
