"""Save a fit's progress at intervals, and resume from it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ase_gap._support.arrays import Bools, Floats
from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError, warn
from ase_gap._support.options import finite_array, whole
from ase_gap._support.spec import OPTIONAL, Spec
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.running.fingerprint import Fingerprint, Problem
from ase_gap.fitting.running.workers import Factors
from ase_gap.formats.hdf5 import read_spec, write_spec
from ase_gap.model import FittedTerm
from ase_gap.potential import Potential

_LEAST_INTERVAL = 2.0  # seconds
_WORK_PER_SAVE = 30  # so that saving takes a thirtieth of the time at most


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedFactor(Spec, stored_as="factor"):
    """A Factor as a file holds it.

    `triangle` holds R row by row, each from its diagonal on, and is empty if there is no R yet.
    `loose` is the file's name for the pending rows.
    """

    kind: str
    fold: int
    count: int
    triangle: Floats
    loose: Floats

    @classmethod
    def of(cls, key: tuple[str, int], factor: Factor) -> "SavedFactor":
        rows = [row[line:] for panel in factor.panels for line, row in enumerate(panel)]
        return cls(
            kind=key[0],
            fold=key[1],
            count=factor.count,
            triangle=np.concatenate([np.empty(0), *rows]),
            loose=np.concatenate([np.empty((0, factor.width)), *factor.pending_rows]),
        )

    def restored(self) -> Factor:
        """Return the Factor that this was made from."""
        rows = np.array(finite_array("loose", self.loose, None, None))
        factor, start = Factor(rows.shape[1]), 0
        factor.count, factor.pending_rows = whole("count", self.count, 0), [rows] * (len(rows) > 0)
        if len(self.triangle):
            if self.triangle.shape != (factor.width * (factor.width + 1) // 2,):
                raise GAPError("the checkpoint is damaged. Delete it to start again.")
            factor.allocate()
        for panel in factor.panels:
            for line, row in enumerate(panel):
                row[line:] = self.triangle[start : (start := start + len(row) - line)]
        return factor


@dataclass(frozen=True, eq=False, kw_only=True)
class Checkpoint(Spec, stored_as="checkpoint_2"):
    """A fit's fingerprints, its sparse points, and the factors of the frames flagged as `done`.

    While a network is being trained there are no terms yet, and `training` holds all the arrays of
    that, laid flat. If the fit learns `charges`, theirs is the first training.
    """

    data: Fingerprint
    settings: Fingerprint
    terms: tuple[FittedTerm, ...]
    done: Bools
    factors: tuple[SavedFactor, ...]
    training: Floats | None = field(default=None, metadata=OPTIONAL)
    charges: Potential | None = field(default=None, metadata=OPTIONAL)


class Checkpointer:
    """Saves a fit's progress at intervals, and resumes from it. With no path it does neither."""

    def __init__(self, path: PathLike | None, problem: Problem) -> None:
        self._path, self._problem, self._interval = path, problem, _LEAST_INTERVAL
        self._failing, self._training, self._due = False, np.empty(0), self.deadline
        #: The learnt charges, once they have been kept or resumed.
        self.charges: Potential | None = None

    @property
    def deadline(self) -> float:
        """The moment, by `time.monotonic`, at which work that starts now should be saved."""
        return time.monotonic() + self._interval if self._path else float("inf")

    def resume(self, saved: Checkpoint) -> tuple[Sequence[FittedTerm], Bools, Factors] | None:
        """Return the rows' progress that was saved, if any. That of another fit is refused."""
        for part in ("data", "settings"):
            if not getattr(saved, part).matches(self._problem, part):
                raise GAPError(
                    f"{self._path} is the checkpoint of a fit with other {part}. Repeat that fit "
                    "exactly, or delete the file to start again."
                )
        self.charges = saved.charges
        if saved.training is not None:
            self._training = saved.training
        if not saved.terms:
            return None
        factors = {(factor.kind, factor.fold): factor.restored() for factor in saved.factors}
        return saved.terms, np.array(saved.done, dtype=bool), factors

    def holds_other_training(self, state: Callable[[], Sequence[np.ndarray]]) -> bool:
        """Whether a training has been saved, and does not fit the arrays that `state` returns."""
        shape = self._training.shape
        return shape != (0,) and shape != (sum(array.size for array in state()),)

    def resume_training(self, state: Sequence[np.ndarray]) -> bool:
        """Write a training's saved progress into its arrays, and return whether there was any."""
        if not len(flat := self._training):
            return False
        if self.holds_other_training(lambda: state):
            raise GAPError(f"the checkpoint {self._path} is damaged. Delete it to start again.")
        for array in state:
            array[...], flat = flat[: array.size].reshape(array.shape), flat[array.size :]
        return True

    def save_training(self, state: Callable[[], Sequence[np.ndarray]]) -> None:
        """Save the arrays of a training, if it is time to."""
        if time.monotonic() > self._due:
            flat = np.concatenate([array.ravel() for array in state()], dtype=float)
            self.save((), np.zeros(0, dtype=bool), {}, flat)
            self._due = self.deadline

    def keep_charges(self, charges: Potential) -> None:
        """Save the learnt charges, in place of the training that has made them."""
        self.charges, self._training = charges, np.empty(0)
        self.save((), np.zeros(0, dtype=bool), {})

    def save(
        self,
        terms: Sequence[FittedTerm],
        done: Bools,
        factors: Factors,
        training: Floats | None = None,
    ) -> None:
        """Save the progress. A failure costs only the means to resume, so the fit goes on."""
        if self._path is None:
            return
        data, settings = self._problem.data, self._problem.settings  # made once, so not timed
        start = time.monotonic()
        try:
            saved = tuple(SavedFactor.of(key, factor) for key, factor in factors.items())
            write_spec(
                self._path,
                Checkpoint(
                    data=data,
                    settings=settings,
                    terms=tuple(terms),
                    done=done,
                    factors=saved,
                    training=training,
                    charges=self.charges,
                ),
            )
        except (OSError, GAPError, MemoryError) as error:
            if not self._failing:
                warn(
                    f"the checkpoint {self._path} cannot be saved ({str(error) or 'no memory'}). "
                    "The fit goes on and will try again; a kill would lose the work since the "
                    "last save."
                )
            self._failing = True
        else:
            self._failing = False
        self._interval = max(_LEAST_INTERVAL, _WORK_PER_SAVE * (time.monotonic() - start))


def checkpoint_in(path: PathLike | None) -> Checkpoint | None:
    """Read a checkpoint, if there is one yet."""
    if path is None or not Path(path).exists():
        return None
    if not isinstance(saved := read_spec(path), Checkpoint):
        raise GAPError(f"{path} is not a checkpoint, and would be lost. Choose another name.")
    return saved
