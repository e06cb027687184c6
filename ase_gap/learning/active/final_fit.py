"""The fit of all the frames, which scores itself on some of them before it takes those in."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPWarning
from ase_gap.data.holdout import held_out
from ase_gap.data.label_kinds import OWN_SIGMAS
from ase_gap.data.labels import Example, read_examples
from ase_gap.data.noise import Noise
from ase_gap.data.scores import remainders, rms_by_kind, score
from ase_gap.data.spool import subset
from ase_gap.fitting.compact.compaction import Compaction
from ase_gap.fitting.deep.recipe import DEEP
from ase_gap.fitting.finishing import finish
from ase_gap.fitting.report import Reporter, errors_in_brief
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.learning.incremental import IncrementalFit
from ase_gap.model import GAPModel

_HELD_OUT, _FEWEST_TO_HOLD_OUT = 0.1, 20
_ALWAYS_FITTED = ("perfect", "isolated", "dimer")  # no other frame is like them
_FORCE_SCALE = 0.3  # eV/Å
_SHORTER, _FEWEST_TO_COMPARE = 0.85, 8  # a factor on the cutoff, and frames
_WORTH_OF_ERRORS = {"energy": 0.25, "forces": 0.75}
_CLEAR_GAIN = 0.95  # what the shorter cutoff must bring the errors down to


def for_wide_range(trainer: GAPTrainer, frames: Sequence[Atoms]) -> GAPTrainer:
    """Return the trainer with a noise that suits frames from a perfect crystal to a melt.

    The melt's large forces would set the tuned noise for all. A small `force_scale` lets the quiet
    frames, on which elastic constants and defect energies rest, be fitted as closely as they can.
    """
    noise = trainer.noise or Noise(tune=True)
    has_sigmas = any(key in {*one.info, *one.arrays} for one in frames for key in OWN_SIGMAS)
    if has_sigmas or not noise.tune or noise.force_scale:
        return trainer
    return replace(trainer, noise=replace(noise, force_scale=_FORCE_SCALE))


class FinalFit(NamedTuple):
    """The fenced `model` of the `examples`, and the `earlier` one that lacked the `unseen`."""

    model: GAPModel
    examples: Sequence[Example]
    earlier: GAPModel
    unseen: Sequence[Example]


def fit_all(
    frames: Sequence[Atoms], trainer: GAPTrainer, report: Reporter, threads: int, adds: bool = True
) -> FinalFit:
    """Fit nine tenths of the frames and score on the rest, which it then `adds` unless told not to.

    Automatic terms are tried with a shorter cutoff too. That resolves the near neighbours more
    finely and runs faster, so it is kept if it is clearly better on the held-out frames. A network
    learns its own radial functions, and is spared that trial.
    """
    names = [f"labelled.xyz, frame {index}" for index in range(len(frames))]
    examples, aside = read_examples(frames, None, names)[0], _to_hold_out(frames, trainer.seed)
    fitted = np.setdiff1d(np.arange(len(frames)), aside)
    seen, unseen = (subset(frames, fitted), subset(names, fitted)), subset(examples, aside)
    fit = IncrementalFit(trainer := for_wide_range(trainer, frames))
    earlier = fit.learn(*seen)
    if trainer.terms is None and trainer.preset != DEEP and len(unseen) >= _FEWEST_TO_COMPARE:
        other = IncrementalFit(trainer)
        other.cutoff_factor = _SHORTER
        with quietly():  # the same frames would bring the same warnings
            shorter = other.learn(*seen)
        ratios = _errors(shorter, unseen, threads) / _errors(earlier, unseen, threads)
        gain = float(np.exp(np.log(ratios).mean(axis=0) @ list(_WORTH_OF_ERRORS.values())))
        short, usual = (model.terms[-1].descriptor.cutoff for model in (shorter, earlier))
        report.say(f"A cutoff of {short:g} Å gives {gain:.2f} times the errors of {usual:g} Å.")
        if gain < _CLEAR_GAIN:
            fit, earlier = other, shorter
    errors = {}
    if unseen:
        errors["validation"] = score(remainders(earlier, unseen, threads))
        report.say(errors_in_brief("held-out frames", errors["validation"], unseen))
        if adds:
            with quietly():
                fit.learn(subset(frames, aside), subset(names, aside))
        else:
            examples = subset(examples, fitted)
    measurements = [lambda final: score(remainders(final, examples, threads)) | errors]
    model = finish(cast(GAPModel, fit.model), examples, threads, measurements=measurements)
    return FinalFit(model, examples, earlier, unseen)


def compacted(final: FinalFit, seed: int, report: Reporter, threads: int) -> FinalFit:
    """Distil a model that has not seen the held-out frames, so that they can judge the result."""
    report.say("Compacting…")
    options = None, seed, threads, report.verbose
    model = Compaction(final.model, final.examples, *options).run(final.unseen)
    return FinalFit(model, final.examples, model, final.unseen)


def quietly() -> Any:
    """Return a context in which a fit does not warn of its frames."""
    return warnings.catch_warnings(action="ignore", category=GAPWarning)


def _to_hold_out(frames: Sequence[Atoms], seed: int) -> list[int]:
    free = [
        n for n, atoms in enumerate(frames) if atoms.info.get("config_type") not in _ALWAYS_FITTED
    ]
    if len(free) < _FEWEST_TO_HOLD_OUT:
        return []
    return [free[index] for index in held_out([frames[n] for n in free], _HELD_OUT, seed)]


def _errors(model: GAPModel, examples: Sequence[Example], threads: int) -> Floats:
    """Return each frame's RMSE, (frames, kinds), and a floor in case it is right by chance."""
    misses = remainders(model, examples, threads)
    return np.array([rms_by_kind(one, _WORTH_OF_ERRORS) for one in misses]) + 1e-4
