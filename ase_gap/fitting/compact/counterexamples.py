"""Counterexamples: structures to which a student relaxes, and which its teacher then labels.

Shaken copies of the frames leave a student free to attract where its teacher repels, as between
closely packed molecules. A relaxation finds just those places, and the teacher's labels fill them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from ase import Atoms
from numpy.random import Generator

from ase_gap._support.errors import GAPError
from ase_gap.data.labels import Example
from ase_gap.fitting.compact.teacher import lesson_on
from ase_gap.fitting.fence.holes import descend
from ase_gap.geometry.molecules import molecules_of
from ase_gap.geometry.packing import random_liquid, scrambled
from ase_gap.model import GAPModel
from ase_gap.potential import predict

_SHARE_PACKED = 0.5  # of the searches; the others start from loose atoms
_ATOMS_PACKED, _MOST_COPIES, _LARGEST_MOLECULE = 30, 6, 80
_LEGS, _STEPS_IN_A_LEG, _STRAIN_IN_A_LEG = 8, 6, 0.1
#: By how many eV per atom the two models must differ to end a search, and to spoil its result.
_ENOUGH, _TOO_MUCH = 0.3, 3.0


class Counterexamples:
    """A growing stock of them, from a fenced `teacher` and the atoms of its `lessons`.

    `student` returns the student's model, as it is at that point of its training. A search is made
    once in a `period` of steps, and its result has this `weight` beside that of a usual lesson.
    """

    def __init__(
        self,
        student: Callable[[], GAPModel],
        teacher: GAPModel,
        lessons: Sequence[Example],
        rng: Generator,
        period: int,
        weight: float,
    ) -> None:
        self._student, self._teacher, self._lessons, self._rng = student, teacher, lessons, rng
        self._period, self._weight = period, weight
        self._found: list[Example] = []

    def for_step(self, step: int) -> list[Example]:
        """Return one to learn from, more often a recent one, or none if there is none yet."""
        if step % self._period == 0:
            with suppress(GAPError):  # the teacher may not know such molecules
                self._search(self._student())
        age = int(len(self._found) * self._rng.random() ** 2)
        return [self._found[-1 - age]] if self._found else []

    def _search(self, student: GAPModel) -> None:
        """Relax a random cell in short legs, since the student has no fence and may run away."""
        lesson = self._lessons[int(self._rng.integers(len(self._lessons)))]
        if len(lesson.atoms) == 1:
            return
        atoms = self._random_cell(lesson.atoms)
        for _ in range(_LEGS):
            energy = descend(student, atoms, _STRAIN_IN_A_LEG, steps=_STEPS_IN_A_LEG)
            if abs(gap := predict(self._teacher, atoms).energy / len(atoms) - energy) > _ENOUGH:
                break
        if abs(gap) < _TOO_MUCH:
            found = lesson_on(self._teacher, lesson, atoms)
            self._found.append(replace(found, weights=dict.fromkeys(found.labels, self._weight)))

    def _random_cell(self, frame: Atoms) -> Atoms:
        """Return copies of one of a frame's molecules, packed as in a liquid, or loose atoms."""
        rng = self._rng
        molecules = [one for one in molecules_of(frame) or () if 1 < len(one) <= _LARGEST_MOLECULE]
        if not molecules or rng.random() > _SHARE_PACKED:
            return scrambled(frame, rng)
        molecule = molecules[int(rng.integers(len(molecules)))]
        copies = int(np.clip(round(_ATOMS_PACKED / len(molecule)), 1, _MOST_COPIES))
        return random_liquid([molecule] * copies, rng)
