"""The fit of all the frames, which scores itself on some of them before it takes those in."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPWarning
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.data.frame_keys import FRAME_WEIGHT
from ase_gap.data.holdout import held_out
from ase_gap.data.label_kinds import OWN_SIGMAS, WEIGHTS
from ase_gap.data.labels import Example, read_examples
from ase_gap.data.noise import Noise
from ase_gap.data.scores import remainders, rms_by_kind, score
from ase_gap.data.spool import Mapped, subset
from ase_gap.fitting.automatic import Reach
from ase_gap.fitting.compact.compaction import Compaction
from ase_gap.fitting.deep.recipe import DEEP
from ase_gap.fitting.finishing import finish
from ase_gap.fitting.report import Reporter, errors_in_brief
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.geometry.copies import detached
from ase_gap.learning.active.folder import CALL
from ase_gap.learning.active.recipes import LONG_WAVES, PHONONS, RECIPES
from ase_gap.learning.incremental import IncrementalFit
from ase_gap.model import GAPModel

_HELD_OUT, _FEWEST_TO_HOLD_OUT = 0.1, 20
_ALWAYS_FITTED = ("perfect", "isolated", "dimer")  # no other frame is like them
_FORCE_SCALE = 0.3  # eV/Å
_SHORTER, _FEWEST_TO_COMPARE = 0.85, 8  # a factor on the cutoff, and frames
_WORTH_OF_ERRORS = {"energy": 0.25, "forces": 0.75}
_CLEAR_GAIN = 0.95  # what the shorter cutoff must bring the errors down to
_TOLERATED_IN_WAVES, _GAIN_IN_WAVES = 0.03, 0.7  # shares of their forces, and of that error
_TOLERATED_LOSS = 1.15
_FAR_PHONON_WEIGHT, _FAR_STRESS_WEIGHT = 2000, 1000

#: Fits the same frames again, with automatic terms of another reach.
Refit = Callable[[Reach], IncrementalFit]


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
    frames: Sequence[Atoms],
    trainer: GAPTrainer,
    report: Reporter,
    threads: int,
    to_compact: bool = False,
) -> FinalFit:
    """Fit nine tenths of the frames, score on the rest, and then add those.

    Automatic terms are tried with other reaches too. A network learns its own radial functions, and
    is spared that. A model `to_compact` never sees the rest, and gets no far term, which would
    cost many times as much as all else. Charges are learnt once, and serve every reach.
    """
    names = [f"labelled.xyz, frame {index}" for index in range(len(frames))]
    examples, aside = read_examples(frames, None, names)[0], _to_hold_out(frames, trainer.seed)
    fitted = np.setdiff1d(np.arange(len(frames)), aside)
    trainer, unseen = for_wide_range(trainer, frames), subset(examples, aside)

    def taught(fit: IncrementalFit, indices: Any) -> IncrementalFit:
        weighted = _for_far_term(frames) if fit.reach.far_types else frames
        fit.learn(subset(weighted, indices), subset(names, indices))
        return fit

    def refit(reach: Reach) -> IncrementalFit:
        other = IncrementalFit(trainer)
        other.reach, other.known_charges = reach, first.known_charges
        with quietly():  # the same frames would bring the same warnings
            return taught(other, fitted)

    fit = first = taught(IncrementalFit(trainer), fitted)
    first.known_charges = charges_in(first.unfenced) if trainer.charges else None
    if trainer.terms is None and trainer.preset != DEEP:
        if len(unseen) >= _FEWEST_TO_COMPARE:
            fit = _shorter_if_better(fit, refit, unseen, report, threads)
        if not to_compact:
            fit = _with_far_term_if_needed(fit, refit, examples, report, threads)
    earlier = cast(GAPModel, fit.unfenced)
    errors = {}
    if unseen:
        errors["validation"] = score(remainders(earlier, unseen, threads))
        report.say(errors_in_brief("held-out frames", errors["validation"], unseen))
        if to_compact:
            examples = subset(examples, fitted)
        else:
            with quietly():
                taught(fit, aside)
    measurements = [lambda final: score(remainders(final, examples, threads)) | errors]
    model = finish(cast(GAPModel, fit.model), examples, threads, measurements=measurements)
    return FinalFit(model, examples, earlier, unseen)


def _shorter_if_better(
    fit: IncrementalFit, refit: Refit, unseen: Sequence[Example], report: Reporter, threads: int
) -> IncrementalFit:
    """Try a shorter cutoff, which resolves the near neighbours more finely and runs faster."""
    other = refit(Reach(_SHORTER))
    models: Any = other.unfenced, fit.unfenced
    ratios = np.divide(*(_errors(model, unseen, threads) for model in models))
    gain = float(np.exp(np.log(ratios).mean(axis=0) @ list(_WORTH_OF_ERRORS.values())))
    short, usual = (model.terms[-1].descriptor.cutoff for model in models)
    report.say(f"A cutoff of {short:g} Å gives {gain:.2f} times the errors of {usual:g} Å.")
    return other if gain < _CLEAR_GAIN else fit


def _with_far_term_if_needed(
    fit: IncrementalFit, refit: Refit, examples: Sequence[Example], report: Reporter, threads: int
) -> IncrementalFit:
    """Try a far-reaching term, if the forces of the long waves are beyond the model.

    It is kept if it mends those, at little cost to the frames that have no weight.
    """
    waves = [one for one in examples if one.config_type in LONG_WAVES]
    others = [one for one in examples if FRAME_WEIGHT not in one.atoms.info]

    def share_missed(by: IncrementalFit, frames: Sequence[Example]) -> float:
        missed = score(remainders(cast(GAPModel, by.unfenced), frames, threads))
        return missed["overall"]["forces"]["rmse"] / score(frames)["overall"]["forces"]["rmse"]

    if not waves or not (before := share_missed(fit, waves)) > _TOLERATED_IN_WAVES:
        return fit
    types = tuple(sorted({one.config_type for one in examples}.intersection(PHONONS)))
    after = share_missed(other := refit(fit.reach._replace(far_types=types)), waves)
    loss = share_missed(other, others) / share_missed(fit, others)
    is_kept = after < _GAIN_IN_WAVES * before and loss < _TOLERATED_LOSS
    report.say(
        f"A far-reaching term takes the force error of long waves from {before:.1%} to "
        f"{after:.1%}, and that of hot and faulty cells to {loss:.2f} times. So it is "
        + ("kept, though it slows the model." if is_kept else "left out.")
    )
    if (after if is_kept else before) > _TOLERATED_IN_WAVES and not charges_in(fit.unfenced):
        report.say("For a polar crystal, run this again with --charges, which costs no calls.")
    return other if is_kept else fit


def _for_far_term(frames: Sequence[Atoms]) -> Sequence[Atoms]:
    """Return copies in which phonons, and the stresses of all quiet frames, have more weight.

    A far term learns from the former, and would spoil the elastic constants without the latter. A
    model that has none could not follow such weights, and would only grow worse on other frames.
    Cold frames keep well ahead of any that were rattled at random, which would drown soft modes.
    """
    kinds = {frame.info.get("config_type") for frame in frames}.intersection(PHONONS)
    highest = max(RECIPES[kind].weight for kind in kinds)

    def weighted(frame: Atoms) -> Atoms:
        frame = detached(frame)
        if (weight := frame.info.get(FRAME_WEIGHT, 1)) > 1 and CALL in frame.info:
            if frame.info.get("config_type") in kinds:
                weight = _FAR_PHONON_WEIGHT * (weight / highest) ** 2
            frame.info |= {FRAME_WEIGHT: weight, WEIGHTS["stress"]: _FAR_STRESS_WEIGHT / weight}
        return frame

    return Mapped(weighted, frames)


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
