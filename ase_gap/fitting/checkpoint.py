"""Save a fit's progress at intervals, and resume from it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ase_gap.arrays import Bools
from ase_gap.errors import GAPError, warn
from ase_gap.fitted_term import FittedTerm
from ase_gap.fitting.fingerprint import Fingerprint, Problem
from ase_gap.fitting.hashed_checkpoint import HashedCheckpoint
from ase_gap.fitting.progress import Progress, SavedFactor
from ase_gap.fitting.workers import Factors
from ase_gap.storage.atomic import PathLike
from ase_gap.storage.hdf5 import read_spec, write_spec

_LEAST_INTERVAL = 2.0  # seconds
_WORK_PER_SAVE = 30  # so that saving takes a thirtieth of the time at most


@dataclass(frozen=True, eq=False, kw_only=True)
class Checkpoint(Progress, name="checkpoint_2"):
    data: Fingerprint
    settings: Fingerprint

    def differs_in(self, problem: Problem) -> str | None:
        if not problem.data.admits(self.data):
            return "data"
        return None if problem.settings.admits(self.settings) else "settings"


class Keeper:
    """Saves at intervals, and resumes. With no path it does neither."""

    def __init__(self, path: PathLike | None, problem: Problem) -> None:
        self._path, self._problem, self._interval = path, problem, _LEAST_INTERVAL
        self._failing = False

    @property
    def deadline(self) -> float:
        """When work that starts now should pause to be saved."""
        return time.monotonic() + self._interval if self._path else float("inf")

    def can_resume(self) -> bool:
        saved = self._saved()
        return saved is not None and saved.differs_in(self._problem) is None

    def resume(self) -> tuple[Sequence[FittedTerm], Bools, Factors] | None:
        if (saved := self._saved()) is None:
            return None
        if other := saved.differs_in(self._problem):
            raise GAPError(
                f"{self._path} is the checkpoint of a fit with other {other}. Repeat that fit "
                "exactly, or delete the file to start again."
            )
        factors = {(factor.kind, factor.fold): factor.restored() for factor in saved.factors}
        return saved.terms, np.array(saved.done, dtype=bool), factors

    def save(self, terms: Sequence[FittedTerm], done: Bools, factors: Factors) -> None:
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
                    data=data, settings=settings, terms=tuple(terms), done=done, factors=saved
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

    def _saved(self) -> Checkpoint | HashedCheckpoint | None:
        if self._path is None or not Path(self._path).exists():
            return None
        saved = read_spec(self._path)
        if not isinstance(saved, Checkpoint | HashedCheckpoint):
            raise GAPError(
                f"{self._path} is not a checkpoint, and would be lost. Choose another name."
            )
        return saved
