"""Calibrate a compact model's standard deviations, which grow with its extrapolation grades.

Its error on a new frame is its difference from the teacher plus the teacher's own error. It has
learnt the frames at hand, so both are taken on freshly shaken copies of them: the difference is
measured, and the teacher's error is drawn from the deviation that the teacher states. For a
teacher with no deviations, its errors on the frames' labels stand in, which are somewhat too small.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap.data.labels import Example
from ase_gap.data.scores import comparable, prediction_for, remainder, subtract
from ase_gap.data.spool import spread_over, subset
from ase_gap.fitting.coverage import floor_and_gain, floor_gain_and_length
from ase_gap.geometry.shaking import shaken, with_room_to_move
from ase_gap.model import GAPModel
from ase_gap.model.evaluation import reach_of
from ase_gap.model.posterior import Calibration, force_variances, variances_from
from ase_gap.potential import DEVIATIONS, GRADE

_FRAMES, _FEWEST_COPIES, _MOST_ROWS = 200, 100, 200
_KINDS = "energy", "forces"
#: In Å, the least and the most. Harder ones partly make up for a teacher with no deviations.
_SHAKES, _HARDER_SHAKES = (0.01, 0.05), (0.02, 0.12)
_GRADE_POWER = 2.0  # a polynomial goes wrong ever faster as it leaves its data


def calibration_of(
    teacher: GAPModel, examples: Sequence[Example], seed: int, threads: int, student: GAPModel
) -> Calibration | None:
    """Return the student's calibration, or None if nothing tells how large its errors are."""
    sample = subset(examples, spread_over(range(len(examples)), _FRAMES))
    reach = reach_of(student.terms)
    found: dict[str, list[Floats]] = {"energy": [], "forces": []}
    for trial in _likely_truths(teacher.unfenced, sample, seed, threads):
        for kind, columns in _errors_and_proxies(student.unfenced, trial, reach).items():
            found[kind].append(columns[:, :: 1 + columns.shape[1] // _MOST_ROWS].copy())
    if not all(found.values()):
        return None
    energy = floor_and_gain(*np.hstack(found["energy"])[:2])
    force_floor, force_gain, force_length = floor_gain_and_length(*np.hstack(found["forces"]))
    return Calibration(
        force_floor=force_floor,
        force_gain=force_gain,
        force_length=force_length,
        energy_floor=energy.floor,
        energy_gain=energy.gain,
        grade_power=_GRADE_POWER,
    )


def _errors_and_proxies(student: GAPModel, trial: Example, reach: float) -> dict[str, Floats]:
    """Return for energy and forces the errors, their proxies and their strengths, (3, R)."""
    predicted = prediction_for(student, [GRADE], trial, 1)
    forces = prediction_for(student.only(student.terms), (), trial, 1).forces
    local, total = variances_from(np.asarray(predicted.grades), _GRADE_POWER)
    errors, near = comparable(subtract(trial, predicted)), trial.neighbours(reach)
    found = {}
    if "energy" in errors:  # over √N, since the floors of atoms add up in squares
        size = len(trial.atoms)
        found["energy"] = np.array([np.sqrt(size) * errors["energy"], [total / size], [0.0]])
    if "forces" in errors:
        spread = (force_variances(near, reach, each) for each in (local, np.sum(forces**2, axis=1)))
        rows = [trial.rows_of("forces", values)[:, 0] for values in spread]
        found["forces"] = np.array([errors["forces"], *rows])
    return found


def _likely_truths(
    teacher: GAPModel, examples: Sequence[Example], seed: int, threads: int
) -> Iterator[Example]:
    """Yield shaken copies of the frames, labelled by the teacher with errors like its own."""
    rng, states_errors = np.random.default_rng([seed, 1]), teacher.has_deviations
    for example in chain(*[examples] * -(-_FEWEST_COPIES // len(examples))):
        start = with_room_to_move(example.atoms) if states_errors else example.atoms
        shakes = _SHAKES if states_errors else _HARDER_SHAKES
        atoms = shaken(start, np.exp(rng.uniform(*np.log(shakes))), rng)
        copy = Example(atoms, example.place, example.config_type, {}, np.ones(len(atoms), bool))
        told = prediction_for(teacher, DEVIATIONS if states_errors else (), copy, threads)
        if states_errors:
            errors = {kind: rng.normal(0, told.deviations[f"{kind}_std"]) for kind in _KINDS}
        else:
            missed = remainder(teacher, example, threads).labels
            errors = {kind: missed[kind] for kind in _KINDS if kind in missed}
            copy = replace(copy, counted=example.counted)
        yield replace(copy, labels={kind: getattr(told, kind) + errors[kind] for kind in errors})
