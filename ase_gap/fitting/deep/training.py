"""Train a network by stochastic gradient descent, until held-out frames or the clock say to stop.

What is validated, and kept if it is the best so far, is a running average of the coefficients. That
is free of the noise of single steps. The `Schedule` decides the rest.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple
from functools import partial
from itertools import islice, zip_longest
from typing import Any, Protocol

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.errors import GAPError
from ase_gap._support.threads import ordered_map, serial_blas
from ase_gap.data.labels import Example
from ase_gap.data.scores import rms_by_kind
from ase_gap.data.spool import subset
from ase_gap.data.spreads import is_isolated_atom
from ase_gap.fitting.deep.collisions import Collision
from ase_gap.fitting.deep.schedule import Budget, Schedule
from ase_gap.fitting.deep.validation import Validation, validate
from ase_gap.fitting.descent.batches import Batch, Extras, Outputs, endless_draws, no_extras
from ase_gap.fitting.descent.loss import Sweep, backpropagate, loss_slopes, mean_force_error
from ase_gap.fitting.descent.optimiser import RotatedAdam
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.running.checkpoint import Checkpointer

_ATOMS_IN_A_SHARD = 45  # the least
_ATOMS_FOR_A_SHARD, _SHARDS = 25_000, (2, 16)  # of the data, and the least and the most in a batch
_REPEATS_BY_FORCE, _MOST_REPEATS = 2, 6
_SHARE_OF_A_LONE_ATOM = 0.04
_SHARE_FOR_COLLISIONS = 0.3  # the most atoms in them, over those in the frames
_WIDTH, _WIDTH_MEMORY = 2.0, 0.9  # of the loss in mean force errors, and how that mean is kept
_ENERGY_WIDTH = 0.03  # Å, times that width
_AVERAGED = 0.08  # about this share of the steps so far
_CHECKS, _STEPS_FOR_A_CHECK = 50, 50  # the most, and the least


class Trainable(Protocol):
    """What a training asks of its student. `DeepStudent` says what each member means."""

    cutoff: float
    force_scale: float
    offsets: Floats

    @property
    def optimisers(self) -> list[RotatedAdam]: ...

    def network(self) -> Any: ...

    def blank_gradient(self) -> Floats: ...

    def sweep_for(self, total: Floats | None = None, network: Any = None) -> Sweep: ...

    def gradients(self, flat: Floats, prior: float = 0.0) -> list[Callable[[], Floats]]: ...

    def recentre(self) -> None: ...


def shards_in_a_batch(n_atoms: float) -> int:
    """Return into how many pieces of work, one for each thread, a batch of such data is divided."""
    return int(np.clip(2 * (n_atoms // (2 * _ATOMS_FOR_A_SHARD)), *_SHARDS))


def atoms_in_a_batch(n_atoms: float, n_frames: int) -> float:
    mean = n_atoms / n_frames
    return shards_in_a_batch(n_atoms) * max(mean, _ATOMS_IN_A_SHARD + mean / 2)


class Training:
    """The training of a student on `lessons`, which `checks` judge. Threads do not change it.

    Any `collisions` of molecules are shown to it in turn, beside the lessons.
    """

    def __init__(
        self,
        student: Trainable,
        lessons: Sequence[Example],
        checks: Sequence[Example],
        budget: Budget,
        seed: int,
        threads: int,
        collisions: Sequence[Collision] = (),
        extras: Extras = no_extras,
    ) -> None:
        self._student, self._checks, self._extras = student, checks, extras
        self._budget, self._seed, self._threads = budget, seed, threads
        self._lessons = subset(lessons, _with_repeats(lessons, student.force_scale))
        self._sizes = [len(lesson.atoms) for lesson in self._lessons]
        n_atoms = sum(len(lesson.atoms) for lesson in lessons)
        self._n_shards = shards_in_a_batch(n_atoms)
        self._steps_in_a_pass = n_atoms / atoms_in_a_batch(n_atoms, len(lessons))
        self._collisions, self._period = collisions, 1
        if collisions:
            size = np.mean([2 * len(one.forces) for one in collisions])
            shard = atoms_in_a_batch(n_atoms, len(lessons)) / self._n_shards
            self._period = int(np.ceil(size / (_SHARE_FOR_COLLISIONS * shard)))
        self._values = [*(optimiser.values for optimiser in student.optimisers), student.offsets]
        self._first, self._average, self._best = (_copies(self._values) for _ in range(3))
        self._now = Schedule(error=student.force_scale)

    @property
    def progress(self) -> float:
        return self._now.progress

    @property
    def has_restarted(self) -> bool:
        return self._now.steps_at_restart > 0

    @property
    def ending(self) -> str:
        return self._now.ending(self._budget)

    def state(self) -> list[np.ndarray]:
        """Return all that changes from step to step, for a checkpoint."""
        of_optimisers = (part for one in self._student.optimisers for part in one.state)
        return [np.array(astuple(self._now), float), *self._average, *self._best, *of_optimisers]

    def resume(self, fill: Callable[[Sequence[np.ndarray]], bool]) -> bool:
        """Let `fill` write a saved `state` into its arrays, and return whether that had one."""
        if found := fill(state := self.state()):
            self._now = Schedule(*state[0].tolist())
        return found

    def run(
        self, report: Reporter, title: str, after_step: Callable[[], None] = lambda: None
    ) -> Validation:
        """Train to the end, leave the student at its best on the checks, and return that result."""
        draws = endless_draws(self._sizes, _ATOMS_IN_A_SHARD, np.random.default_rng(self._seed))
        now, laps = self._now, _laps()
        draws = islice(draws, int(now.steps) * self._n_shards, None)
        began, remark = time.monotonic() - now.seconds, ""
        with serial_blas(), report.meter(title) as show:
            while (before := now.progress) < 1:
                self._step(list(islice(draws, self._n_shards)))
                now.seconds = time.monotonic() - began
                now.advance(self._budget, next(laps), self._steps_in_a_pass)
                # A hurried training has fewer checks, or their noise would pass for overfitting.
                checks = np.clip(round(now.steps / now.progress) // _STEPS_FOR_A_CHECK, 1, _CHECKS)
                if int(now.progress * checks) > int(before * checks):
                    remark = f"validation RMSE {self._check()}"
                show(now.progress, remark)
                after_step()
            if not np.isfinite(now.least_loss):
                raise GAPError(
                    "the training diverged. Look for wrong labels and for atoms that almost "
                    "overlap, or try another seed."
                )
            return self._validate(self._best)

    def run_saving(self, report: Reporter, title: str, checkpointer: Checkpointer) -> Validation:
        """Like `run`, from wherever a checkpoint has got to, and keeping that up to date."""
        if self.resume(checkpointer.resume_training):
            report.say(f"Resuming the training at {self.progress:.0%}.")
        return self.run(report, title, lambda: checkpointer.save_training(self.state))

    def _step(self, shards: Sequence[Sequence[int]]) -> None:
        student, now = self._student, self._now
        work = partial(self._gradient_on, student.network(), now.progress, _WIDTH * now.error)
        frames = [[self._lessons[index] for index in shard] for shard in shards]
        frames[-1] += self._extras(int(now.steps))
        jobs = zip_longest(frames, self._due_collisions())
        gradients, errors = zip(*ordered_map(work, jobs, self._threads), strict=True)
        total = gradients[0]
        for other in gradients[1:]:
            total += other
        if not np.isfinite(total.sum()):
            return
        now.error += (1 - _WIDTH_MEMORY) * (float(np.mean(errors)) - now.error)
        parts = student.gradients(total, now.prior / self._steps_in_a_pass)
        updates = list(zip(student.optimisers, parts, strict=True))
        pace, weight = now.pace, 1 / (1 + _AVERAGED * now.age)

        def update(first: int) -> None:
            for index in range(first, len(updates), self._threads):
                optimiser, gradient = updates[index]
                optimiser.step(gradient(), pace)
                self._average[index] += weight * (optimiser.values - self._average[index])

        list(ordered_map(update, range(self._threads), self._threads))

    def _due_collisions(self) -> list[Collision]:
        """Return one for each shard of every so many steps, so that no thread waits for another."""
        turn, is_between = divmod(int(self._now.steps), self._period)
        places = range(turn * self._n_shards, (turn + 1) * self._n_shards)
        pool = [] if is_between else self._collisions
        return [pool[place % len(pool)] for place in places if pool]

    def _gradient_on(
        self,
        network: Any,
        progress: float,
        width: float,
        job: tuple[Sequence[Example], Collision | None],
    ) -> tuple[Floats, float]:
        """Return the gradient of the loss on some frames and any collision, and the force error."""
        student, errors, (shard, collision) = self._student, [], job
        batch = Batch.of(shard, student.cutoff)

        def slopes(outputs: Outputs) -> Outputs:
            errors.append(mean_force_error(batch, outputs, student.force_scale))
            return loss_slopes(batch, student.force_scale, progress, outputs, width, _ENERGY_WIDTH)

        sweep = student.sweep_for(gradient := student.blank_gradient(), network)
        backpropagate(sweep, batch, slopes)
        if collision:
            collision.teach(sweep, student.cutoff, width)
        return gradient, errors[0]

    def _check(self) -> Validation:
        """Validate the average, keep it if it is the best so far, and begin again if need be."""
        now, latest = self._now, _copies(self._values)
        if now.note(found := self._validate(self._average)):
            _copy(self._average, self._best)
        if now.should_restart(bool(self._collisions)):
            now.restart(self._student.force_scale)
            latest = self._first
        _copy(latest, self._values)
        return found

    def _validate(self, values: Sequence[Floats]) -> Validation:
        """Give the student these coefficients, and validate it."""
        _copy(values, self._values)
        (student := self._student).recentre()  # since averaging shifts all energies alike
        return validate(student.sweep_for(), self._checks, student.cutoff, self._threads)


def _copies(arrays: Sequence[Floats]) -> list[Floats]:
    return [array.copy() for array in arrays]


def _copy(sources: Sequence[Floats], targets: Sequence[Floats]) -> None:
    for source, target in zip(sources, targets, strict=True):
        target[...] = source


def _with_repeats(lessons: Sequence[Example], force_scale: float) -> Ints:
    """Return the frames' indices, each about in proportion to its forces, and at least once.

    Frames near equilibrium are soon learnt, and many sets hold far more of them than of hot ones.
    An isolated atom is like nothing else and costs next to nothing, so it is shown often.
    """
    forces = np.array([rms_by_kind(lesson, ["forces"])[0] for lesson in lessons])
    repeats = np.rint(_REPEATS_BY_FORCE * forces / force_scale).clip(1, _MOST_REPEATS)
    lone = np.array([is_isolated_atom(lesson.atoms) for lesson in lessons])
    repeats[lone] = np.ceil(_SHARE_OF_A_LONE_ATOM * repeats.sum() / max(lone.sum() / 4, 1))
    return np.repeat(np.arange(len(lessons)), repeats.astype(int))


def _laps() -> Iterator[float]:
    """Yield again and again about how many seconds pass between two turns, lately."""
    lap, last = 1e-3, time.monotonic()
    while True:
        yield lap
        # One slow turn, such as that in which the kernels are compiled, counts for little.
        lap += 0.05 * (min(time.monotonic() - last, 10 * lap) - lap)
        last = time.monotonic()
