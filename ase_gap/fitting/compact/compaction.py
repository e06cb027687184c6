"""One distillation of a full model into a compact one.

The teacher labels the frames and shaken copies of them; each labelled structure is a *lesson*.
Students of several sizes are trained briefly and compared with the teacher on held-out lessons. The
smallest that is within the tolerance is trained for longer on all of them, and is finished.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ase_gap._support.arrays import Ints
from ase_gap._support.elements import check_known, symbols_of, type_table
from ase_gap._support.errors import GAPError, abridge, warn
from ase_gap._support.options import positive, whole
from ase_gap._support.spec import has_user_code
from ase_gap._support.threads import map_sharing_threads, serial_blas, thread_count
from ase_gap.baselines.probe import probes_of
from ase_gap.data import holdout
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.label_names import keys_as_fitted
from ase_gap.data.labels import Example, as_frames, read_examples
from ase_gap.data.scores import prediction_for, remainders, score
from ase_gap.data.spool import Mapped, Spool, spread_over, subset
from ase_gap.fitting import automatic
from ase_gap.fitting.compact import summary
from ase_gap.fitting.compact.courses import Lessons, course_for
from ase_gap.fitting.compact.deviations import calibration_of
from ase_gap.fitting.compact.sizes import smallest_within
from ase_gap.fitting.compact.summary import compare_with_teacher
from ase_gap.fitting.compact.teacher import Differences, Teacher
from ase_gap.fitting.descent.batches import sample_batch
from ase_gap.fitting.finishing import Measurement, finish, validation_on
from ase_gap.fitting.report import Reporter
from ase_gap.model import GAPModel
from ase_gap.model.fence import leans

_ATOMS_IN_LESSONS, _MOST_COPIES = 70_000, 20
_HELD_OUT, _MOST_FRAMES_CHECKED = 0.15, 400
_LAST_TRAINING, _MOST_EFFORT = 3, 3  # in trials, and a factor on that
_USUAL_ERROR, _LEAST_TOLERANCE = 0.075, 1e-4  # a share of the mean force, and in eV/Å


class Compaction:
    """One compaction. Making it checks what was given, and `run` does the work."""

    def __init__(
        self,
        model: GAPModel,
        examples: Sequence[Example],
        tolerance: float | None = None,
        seed: int = 0,
        threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        model.require_energy()
        self.tolerance = None if tolerance is None else positive("tolerance", tolerance)
        self.seed, self.threads = whole("seed", seed, 0), thread_count(threads)
        self.model, self.teacher, self.report = model, Teacher.of(model), Reporter(verbose)
        self.examples = _inside_the_fence(model, examples, self.threads)
        present = set().union(*(symbols_of(example.atoms.numbers) for example in self.examples))
        self.elements = sorted(present, key=atomic_numbers.__getitem__)
        named = set().union(*(term.descriptor.named_elements for term in self.teacher.learnt.terms))
        if lacking := sorted(named & set(model.elements) - present):
            warn(
                f"the frames hold no {abridge(lacking)}, so the compact model will refuse "
                "structures that do. Give frames of all the model's elements."
            )
        self.survey = automatic.survey(self.examples)

    def check_elements(self, numbers: Ints) -> None:
        """Raise if the compact model is going to refuse some of these atoms."""
        check_known(numbers, type_table(self.elements), "the compact model", self.elements)

    def run(self, held_out: Sequence[Example] = (), fenced: bool = True) -> GAPModel:
        """Do the compaction, and return its model, which is scored on any `held_out` frames."""
        with serial_blas():
            lessons, kept, checks, untorn = self._lessons()
            size = sum(len(lesson.atoms) for lesson in lessons) / len(lessons)
            setting = self.elements, size, self.seed, self.threads, self.report
            course = self._course = course_for(self.teacher)(self.teacher, *setting)
            tolerance = self.tolerance or self._default_tolerance(checks)
            self.report.say(summary.search_heading(tolerance, self.tolerance is None))
            student, trial = self._search(kept, checks, untorn, tolerance)
            # A very accurate model takes longer to match than any trial lasts.
            effort = np.clip(trial.forces / tolerance, 1, _MOST_EFFORT)
            course.train(student, lessons, checks, effort * _LAST_TRAINING, "finishing")
            measurements: list[Measurement] = [
                partial(self._record, tolerance, trial),
                *validation_on(held_out, self.report, self.threads),
            ]
            model = self._finished(course.model_of(student, lessons), fenced, measurements)
        if self.report.verbose:
            self.report.say(
                summary.before_and_after(self.model, model, self.examples, self.threads)
            )
        return model

    def _lessons(self) -> tuple[Sequence[Example], ...]:
        """Return all the lessons, the search's training and validation sets, and untorn lessons."""
        frames = Mapped(attrgetter("atoms"), self.examples)
        n_atoms = sum(map(len, frames))
        each = 1 + int(np.clip(_ATOMS_IN_LESSONS // n_atoms, 1, _MOST_COPIES))
        given = self.teacher.lessons(
            self.examples, each - 1, self.survey.bond, self.seed, self.threads
        )
        lessons = Spool(self.report.progress(given, each * len(frames), "labelling"))
        frame_of, copy_of = np.divmod(np.arange(len(lessons)), each)
        try:
            aside = np.isin(frame_of, holdout.held_out(frames, _HELD_OUT, self.seed))
            judging = aside & (copy_of < 2)  # a copy too, since a perfect crystal has no forces
        except GAPError:  # too few frames, so some copies must do
            aside = judging = copy_of == each - 1
        checks = spread_over(np.flatnonzero(judging).tolist(), _MOST_FRAMES_CHECKED)
        untorn = np.flatnonzero(~aside & np.isin(copy_of, (0, 1, each - 1)))
        chosen = np.flatnonzero(~aside), checks, untorn
        return lessons, *(subset(lessons, some) for some in chosen)

    def _default_tolerance(self, checks: Sequence[Example]) -> float:
        """Return the course's share of the full model's mean force error, in eV/Å.

        If that error is not known, it is taken to be 7.5% of the mean force, as is usual for fits
        to DFT.
        """
        mean_force = np.abs(np.concatenate([check.labels["forces"] for check in checks])).mean()
        errors = self._course.errors_of(self.model, self.examples)
        error = errors["overall"].get("forces", {}).get("mae", 0.0)
        if error < 1e-6:  # no labels, or the model's own
            error = _USUAL_ERROR * mean_force
        return float(f"{max(self._course.share_of_error * error, _LEAST_TOLERANCE):.2g}")

    def _search(
        self, lessons: Lessons, checks: Lessons, untorn: Lessons, tolerance: float
    ) -> tuple[Any, Differences]:
        """Return the smallest student within the tolerance, and its differences on the `checks`."""
        samples = [
            sample_batch(some, self.teacher.cutoff, np.random.default_rng(self.seed))
            for some in (lessons, untorn)
        ]
        course, tried = self._course, dict[Any, tuple[Any, Differences]]()

        def excess(size: Any) -> float:
            course.train(student := course.student(size, *samples), lessons, checks, 1, "trying")
            found = Differences.of(course.model_of(student, lessons), checks)
            tried[size] = student, found
            self.report.say(f"  {size}: {found}")
            return found.as_force / tolerance

        student, found = tried[size := smallest_within(course.sizes(), excess)]
        if found.as_force > tolerance:
            warn(summary.out_of_reach(tolerance, found))
        self.report.say(f"Chose {size}.")
        return student, found

    def _finished(
        self, learnt: GAPModel, fenced: bool, measurements: Sequence[Measurement]
    ) -> GAPModel:
        """Add the terms and the baseline that the student did not learn, and finish the model."""
        teacher, examples = self.teacher, self.examples
        learnt = replace(learnt, e0={element: teacher.e0[element] for element in self.elements})
        settings = {name: value for name, value in self.model.settings.items() if name != "core"}
        if len(self.model.levels()) > 1:
            settings = {}  # they would repeat the top level alone
        model = replace(learnt, terms=(*teacher.kept, *learnt.terms), settings=settings)
        if any(map(has_user_code, teacher.kept)):
            named_frames = Mapped(attrgetter("place", "atoms"), examples)
            model = model.probed_on(probes_of(model, named_frames))
        model = replace(model, baseline=teacher.baseline)
        # Neither the core nor the fence will act on these frames, so their errors are final.
        labelled = any(example.labels for example in examples)
        errors = score(remainders(model, examples, self.threads)) if labelled else {}
        walls = automatic.core_cutoffs(self.survey, self.elements, model.terms)
        return finish(
            replace(model, errors=errors),
            examples,
            self.threads,
            walls=walls if teacher.wants_core else {},
            fence=fenced,
            fenced_part=replace(learnt, errors=errors or self.model.errors),
            graded=True,
            grade_calibration=partial(
                calibration_of, self.model, examples, self.seed, self.threads
            ),
            measurements=measurements,
            report=self.report,
        )

    def _record(self, tolerance: float, trial: Differences, model: GAPModel) -> dict[str, Any]:
        allowed = max(trial.as_force, tolerance)
        written = compare_with_teacher(model, self.model, self.examples, allowed, self.threads)
        return {"compaction": {"tolerance": tolerance, **trial._asdict(), "written": written}}


def _inside_the_fence(
    model: GAPModel, examples: Sequence[Example], threads: int
) -> Sequence[Example]:
    """Leave out the frames that lean on the fence, or its bias would be learnt as knowledge.

    This is also where elements that the model does not know are refused.
    """
    fence = replace(model.only([]), fence=model.fence)
    unlabelled = Mapped(lambda example: replace(example, labels={}), examples)
    found = map_sharing_threads(partial(prediction_for, fence, ()), unlabelled, threads)
    outside = np.array([leans(prediction) for prediction in found])
    if outside.all():
        raise GAPError("every frame lies outside the model's fence. Give its training frames.")
    if outside.any():
        places = [examples[index].place for index in np.flatnonzero(outside).tolist()]
        warn(
            f"the model leans on its fence in {abridge(places, 3)}, so it has nothing to teach "
            "there. Those frames are left out. To keep them, label them and refit first."
        )
    return subset(examples, np.flatnonzero(~outside))


def compact(model: GAPModel, frames: Iterable[Atoms], **options: Any) -> GAPModel:
    """Compact a model around a user's frames. Their labels serve only to score the result."""
    listed = as_frames(frames)
    named = model.settings.get("labels", {})
    recorded = {kind: names[0] for kind, names in named.items() if len(names) == 1}
    # Where the labels are ambiguous, the fit's own choice is tried.
    for keys in (keys_as_fitted(dict.fromkeys(USUAL_SOURCES), model.settings), recorded, {}):
        try:
            examples = read_examples(listed, keys)[0]
        except GAPError:
            if keys == {}:
                raise
        else:
            break
    return Compaction(model, examples, **options).run()
