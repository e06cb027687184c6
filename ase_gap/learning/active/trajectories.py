"""Structures to label from a user's own runs: the strangest moments, cut down to size."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from ase_gap._support.errors import GAPError, located, warn
from ase_gap._support.threads import ordered_map
from ase_gap.geometry.copies import geometry_of
from ase_gap.geometry.cutting import cut_out
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.model import GAPModel
from ase_gap.potential import predict
from ase_gap.validation.probes.landmarks import Landmarks

_MOST_ATOMS_GRADED = 1_500_000
_COLLAPSED = 0.5  # of the shortest distance that the data vouch for
_CORE, _APART = 3.0, 6.0  # Å: what stays still around a centre, and between two centres
_USUAL_FORCES, _EASING_STEPS, _LONGEST_STEP = 0.9, 60, 0.1  # a quantile, and the last in Å


def worth_labelling(
    trajectory: Sequence[Atoms],
    landmarks: Landmarks,
    count: int,
    most: int,
    periodic: bool,
    threads: int,
) -> list[Atoms]:
    """Return about `count` structures of at most `most` atoms, from all along a trajectory.

    It is divided into that many stretches, and each gives its frame with the highest extrapolation
    grade. A larger frame is cut down around that atom, and is `periodic` only if so asked.
    """
    stride = math.ceil(len(trajectory) * len(trajectory[0]) / _MOST_ATOMS_GRADED)
    indices = range(len(trajectory) - 1, -1, -min(stride, max(len(trajectory) // count, 1)))[::-1]

    def highest_grade(index: int) -> float:
        with located(f"frame {index} of the run"):
            return _highest_grade(trajectory[index], landmarks)

    grades = np.array(list(ordered_map(highest_grade, indices, threads)))
    if not len(sound := np.flatnonzero(grades >= 0)):
        raise GAPError(
            "atoms have collapsed onto each other in every frame of the run. Give frames from "
            "before that, and check that lengths are in Å."
        )
    stretches = np.array_split(sound, min(count, len(sound)))
    frames = [geometry_of(trajectory[indices[one[grades[one].argmax()]]]) for one in stretches]
    cut = partial(_pieces, landmarks.model, count // len(frames), most, periodic)
    found = [
        atoms
        for pieces in ordered_map(lambda one: list(cut(one)), frames, threads)
        for atoms in pieces
    ]
    if not found:
        warn(f"the run's molecules have over {most} atoms, so none is labelled. Raise max_atoms.")
    return found


def _highest_grade(frame: Atoms, landmarks: Landmarks) -> float:
    """Return that of its atoms, or -1 if some are too close for any reference to make sense of."""
    numbers = np.unique(frame.numbers).tolist()
    limits = {
        (a, b): _COLLAPSED * landmarks.shortest((a, b)) for a in numbers for b in numbers if a <= b
    }
    try:
        close = neighbours_within(frame, max(limits.values())).distances_by_elements()
    except GAPError:  # atoms coincide, or are at NaN
        return -1.0
    if any(distances.min() < limits[pair] for pair, distances in close.items()):
        return -1.0
    grades: Any = predict(landmarks.model, geometry_of(frame), ["grade"]).grades
    return float(grades.max())


def _pieces(
    model: GAPModel, count: int, most: int, periodic: bool, frame: Atoms
) -> Iterator[Atoms]:
    """Yield a frame if it is small enough, and else so many pieces around its strangest atoms."""
    if len(frame) <= most and (periodic or not frame.pbc.any()):
        yield frame
        return
    found = predict(model, frame, ["grade"])
    grades, usual = (
        np.array(found.grades),
        np.quantile(np.linalg.norm(found.forces, axis=1), _USUAL_FORCES),
    )
    for _ in range(count):
        if grades[centre := int(grades.argmax())] < 0:
            return
        grades[frame.get_distances(centre, range(len(frame)), mic=True) < _APART] = -1
        if (piece := cut_out(frame, centre, most, periodic)) is not None:
            yield _eased(piece, model, usual) if piece.pbc.any() else piece


def _eased(piece: Atoms, model: GAPModel, usual_force: float) -> Atoms:
    """Move the atoms at a cut until their forces are as usual in the run. The middle stays."""
    from ase.optimize import FIRE  # slow to import

    is_free = piece.get_distances(0, range(len(piece)), mic=True) > _CORE
    piece.calc = _ExcessForces(model, usual_force, is_free)
    FIRE(piece, logfile=None, maxstep=_LONGEST_STEP * len(piece) ** 0.5 / 2).run(
        0.1 * usual_force, _EASING_STEPS
    )
    return geometry_of(piece)


class _ExcessForces(Calculator):
    """Gives the part of a model's forces that exceeds a limit, so that relaxing cools nothing."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, model: GAPModel, limit: float, is_free: Any) -> None:
        super().__init__()
        self._model, self._limit, self._is_free = model, limit, is_free

    def calculate(
        self, atoms: Any = None, properties: Any = None, system_changes: Sequence[str] = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        found = predict(self._model, atoms)
        sizes = np.linalg.norm(found.forces, axis=1).clip(1e-12)
        shares = (1 - self._limit / sizes).clip(0) * self._is_free
        self.results = {"energy": found.energy, "forces": found.forces * shares[:, None]}
