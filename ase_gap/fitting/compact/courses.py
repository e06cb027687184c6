"""The two kinds of student: which sizes they come in, and how one is trained and made a model.

A SOAP model is distilled into a mixed SOAP with a few points, and a deep one into a small network.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.data.labels import Example
from ase_gap.data.scores import remainders, score
from ase_gap.data.spool import spread_over, subset
from ase_gap.data.spreads import is_isolated_atom
from ase_gap.descriptors.deep.architecture import Architecture
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.fitting.compact.counterexamples import Counterexamples
from ase_gap.fitting.compact.sizes import ladder, smaller_networks
from ase_gap.fitting.compact.student import Student
from ase_gap.fitting.compact.teacher import Teacher
from ase_gap.fitting.compact.training import steps_for, train
from ase_gap.fitting.deep.collisions import collisions_for
from ase_gap.fitting.deep.recipe import validation_frames
from ase_gap.fitting.deep.schedule import Budget
from ase_gap.fitting.deep.student import DeepStudent
from ase_gap.fitting.deep.training import Training
from ase_gap.fitting.descent.batches import Batch, Extras, no_extras
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.fitting.report import Reporter
from ase_gap.model import FittedTerm, GAPModel

_N_MAX, _LEAST_L_MAX, _FRAMES_SCORED = 10, 3, 50
_TRIAL = np.array([10.0, 800.0])  # passes through the lessons, and the most steps
_STEPS_OF_A_NETWORK = 2  # times as many, since its batches are about half as large

Lessons = Sequence[Example]
_RIDGE = 1e-6


@dataclass(frozen=True)
class Course(ABC):
    """How a student learns from a `teacher`, for these elements.

    Attributes
    ----------
    atoms_per_lesson : the mean size of the lessons.
    share_of_error : the default tolerance, as a share of the teacher's mean force error.
    examining : the period and the weight of its `Counterexamples`.
    """

    teacher: Teacher
    elements: Sequence[str]
    atoms_per_lesson: float
    seed: int
    threads: int
    report: Reporter

    share_of_error: ClassVar[float]
    examining: ClassVar[tuple[int, float]]

    @abstractmethod
    def sizes(self) -> Sequence[Any]:
        """Return the sizes to choose from, the smallest first."""

    @abstractmethod
    def errors_of(self, model: GAPModel, examples: Sequence[Example]) -> Mapping[str, Any]:
        """Return the score of the full model from which the default tolerance follows."""

    @abstractmethod
    def student(self, size: Any, sample: Batch, untorn: Batch) -> Any:
        """Return a new one, given a `sample` of all lessons and one of the `untorn` ones.

        Its elements' energies start from the latter. A few torn lessons, with their odd
        compositions and wild energies, would decide how the elements share an energy.
        """

    @abstractmethod
    def train(
        self, student: Any, lessons: Lessons, checks: Lessons, trials: float, title: str
    ) -> None:
        """Train for as long as so many `trials` take."""

    def model_of(self, student: Any, lessons: Lessons) -> GAPModel:
        return student.model()

    def _extras(self, student: Any, lessons: Lessons, trials: float) -> Extras:
        """Return counterexamples after the trials, if there is hydrogen, where floors do not serve.

        A teacher with no fence would give them wild labels.
        """
        teacher, rng = self.teacher.learnt, np.random.default_rng(self.seed)
        if trials > 1 and teacher.fence and "H" in self.elements:
            return Counterexamples(student.model, teacher, lessons, rng, *self.examining).for_step
        return no_extras

    def _steps(self, lessons: Lessons, trials: float) -> int:
        return steps_for(self.atoms_per_lesson * len(lessons), len(lessons), *trials * _TRIAL)


class SOAPCourse(Course):
    """For a SOAP teacher. Errors add in squares, so a share of 0.55 raises them by about 14%."""

    share_of_error: ClassVar[float] = 0.55
    examining: ClassVar[tuple[int, float]] = 10, 0.1

    def sizes(self) -> Sequence[Any]:
        """Return the sizes from small to large, with no higher l or more channels than it has."""
        soaps: Any = self.teacher.environments
        l_max = max(_LEAST_L_MAX, *(soap.l_max for soap in soaps))
        most = max(sum(soap.channels) if isinstance(soap, MixedSOAP) else np.inf for soap in soaps)
        return ladder(l_max, _N_MAX * len(self.elements), most)

    def errors_of(self, model: GAPModel, examples: Sequence[Example]) -> Mapping[str, Any]:
        if "overall" in model.errors:
            return model.errors
        return score(remainders(model, spread_over(examples, _FRAMES_SCORED), self.threads))

    def student(self, size: Any, sample: Batch, untorn: Batch) -> Any:
        blank = MixedSOAP.to_be_learnt(self.teacher.cutoff, _N_MAX, size.channels)
        rng = np.random.default_rng(self.seed)
        student = Student(replace(blank, species=self.elements), size.points, sample, rng)
        student.take_constants_from(untorn)
        return student

    def train(
        self, student: Any, lessons: Lessons, checks: Lessons, trials: float, title: str
    ) -> None:
        rng, extras = np.random.default_rng(self.seed), self._extras(student, lessons, trials)
        train(student, lessons, self._steps(lessons, trials), rng, self.report, title, 0.0, extras)

    def model_of(self, student: Any, lessons: Lessons) -> GAPModel:
        return with_lone_atoms_exact(super().model_of(student, lessons), lessons)


class DeepCourse(Course):
    """For a deep teacher. A smaller network costs more accuracy than a smaller SOAP."""

    share_of_error: ClassVar[float] = 1.0
    examining: ClassVar[tuple[int, float]] = 80, 0.005

    def errors_of(self, model: GAPModel, examples: Sequence[Example]) -> Mapping[str, Any]:
        """Score it on the frames that its network never saw, since it knows the others too well."""
        with suppress(GAPError):  # too few frames
            examples = subset(examples, validation_frames(examples))
        return score(remainders(model, examples, self.threads))

    def sizes(self) -> Sequence[Architecture]:
        deep: Any = self.teacher.environments[0]
        return smaller_networks(deep.architecture)

    def student(self, size: Architecture, sample: Batch, untorn: Batch) -> DeepStudent:
        """It keeps the teacher's Morse curves. Its own would be deeper, and leave holes."""
        deep: Any = self.teacher.environments[0]
        kept = [deep.species.index(element) for element in self.elements]
        morse = None if deep.morse is None else deep.morse[np.ix_(kept, kept)]
        blank = replace(
            deep, architecture=size, species=self.elements, parameters=None, morse=morse
        )
        return DeepStudent(blank, None, untorn, np.random.default_rng(self.seed))

    def train(
        self, student: Any, lessons: Lessons, checks: Lessons, trials: float, title: str
    ) -> None:
        budget = Budget(_STEPS_OF_A_NETWORK * self._steps(lessons, trials))
        morse = student.descriptor().morse
        collisions = collisions_for(lessons, morse, self.teacher.baseline, self.seed)
        setting = self.seed, self.threads, collisions, self._extras(student, lessons, trials)
        Training(student, lessons, checks, budget, *setting).run(self.report, title)


def course_for(teacher: Teacher) -> type[Course]:
    return DeepCourse if isinstance(teacher.environments[0], DeepDescriptor) else SOAPCourse


def with_lone_atoms_exact(model: GAPModel, lessons: Sequence[Example]) -> GAPModel:
    """Add a point to the term of each element that the lessons have an isolated atom of."""
    cutoff = model.terms[0].descriptor.cutoff
    terms = dict(zip(model.elements, model.terms, strict=True))
    lone = {
        example.atoms.symbols[0]: example
        for example in lessons
        if is_isolated_atom(example.atoms, cutoff)
    }
    for element, lesson in lone.items():
        frames = (example.atoms for example in lessons if element in example.atoms.symbols)
        energy = lesson.labels["energy"] - model.e0[element]
        terms[element] = _pinned(terms[element], lesson.atoms, energy, frames)
    return replace(model, terms=tuple(terms.values()))


def _pinned(term: Any, lone: Atoms, energy: float, frames: Iterable[Atoms]) -> FittedTerm:
    """Return the term with one more point s, which gives the `lone` atom this energy in eV.

    The point minimises Σ (s · x)² over the vectors x of the frames, while s · x = 1 for the lone
    atom. So it changes all other energies as little as it can. Every frame counts, since s · x
    could be of any size in a rare one that a sample had missed.
    """

    def vectors(atoms: Atoms) -> Floats:
        return vectors_of([term.descriptor], atoms)[0]

    moments: Any = sum(x.T @ x for x in map(vectors, frames))
    moments += _RIDGE * moments.diagonal().mean() * np.eye(len(moments))
    x = vectors(lone)
    point = np.linalg.solve(moments, x[0])
    return replace(
        term,
        sparse_points=np.vstack([term.sparse_points, point / (point @ x[0])]),
        sparse_weights=np.append(term.sparse_weights, 1),
        coefficients=np.append(term.coefficients, energy - term.local_energy(x)[0]),
    )
