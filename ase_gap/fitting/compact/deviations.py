"""Calibrate a compact model's standard deviations, which grow with its extrapolation grades.

Its error on a new frame is its difference from the teacher plus the teacher's own error. It has
learnt the frames at hand, so both are taken on freshly shaken copies of them: the difference is
measured, and the teacher's error is drawn from the deviation that the teacher states. A teacher
with no deviations leaves only the labels to go by, and errors on those are somewhat too small.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from ase_gap.data.labels import Example
from ase_gap.data.scores import comparable, prediction_for, subtract
from ase_gap.data.spool import spread_over, subset
from ase_gap.fitting.calibration import floor_and_gain
from ase_gap.geometry.shaking import shaken, with_room_to_move
from ase_gap.model import GAPModel
from ase_gap.model.evaluation import reach_of
from ase_gap.model.posterior import Calibration, force_variances, variances_from
from ase_gap.potential import DEVIATIONS, GRADE

_FRAMES, _FEWEST_COPIES = 200, 100
_SHAKE = 0.02  # Å


def calibration_of(
    teacher: GAPModel, examples: Sequence[Example], seed: int, threads: int, student: GAPModel
) -> Calibration | None:
    """Return the student's calibration, or None if nothing tells how large its errors are."""
    sample = subset(examples, spread_over(range(len(examples)), _FRAMES))
    reach = reach_of(student.terms)
    trials: Iterable[Example] = sample
    if teacher.has_deviations:
        trials = _likely_truths(teacher.unfenced, sample, seed, threads)
    found: dict[str, list[np.ndarray]] = {"energy": [], "forces": []}
    for trial in trials:
        predicted = prediction_for(student.unfenced, [GRADE], trial, threads)
        local, total = variances_from(np.asarray(predicted.grades))
        proxies = {
            "energy": total,
            "forces": force_variances(trial.neighbours(reach), reach, local),
        }
        errors = comparable(subtract(trial, predicted))
        labels = {kind: proxies[kind] for kind in proxies if kind in errors}
        for kind, proxy in comparable(replace(trial, labels=labels)).items():
            scale = np.sqrt(len(trial.atoms)) if kind == "energy" else 1.0  # as the floor adds up
            found[kind].append(np.array([scale * errors[kind], proxy]))
    if not all(found.values()):
        return None
    energy, forces = (floor_and_gain(*np.hstack(found[kind])) for kind in found)
    return Calibration(
        force_floor=forces[0], force_gain=forces[1], energy_floor=energy[0], energy_gain=energy[1]
    )


def _likely_truths(
    teacher: GAPModel, examples: Sequence[Example], seed: int, threads: int
) -> Iterator[Example]:
    """Yield shaken copies of the frames, whose labels are drawn from the teacher's predictions."""
    rng = np.random.default_rng([seed, 1])
    for example in chain(*[examples] * -(-_FEWEST_COPIES // len(examples))):
        atoms = shaken(with_room_to_move(example.atoms), _SHAKE, rng)
        copy = Example(atoms, example.place, example.config_type, {}, np.ones(len(atoms), bool))
        told = prediction_for(teacher, DEVIATIONS, copy, threads)
        labels = {
            kind: rng.normal(getattr(told, kind), told.deviations[f"{kind}_std"])
            for kind in ("energy", "forces")
        }
        yield replace(copy, labels=labels)
