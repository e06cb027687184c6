"""Ask the reference for labels, one structure after another or side by side."""

import copy
import inspect
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, as_completed, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError
from ase_gap.baselines.adapters import as_calculator, description_of
from ase_gap.baselines.asking import calculators_in, labels_from
from ase_gap.learning.active.folder import CALL

_WITHOUT_STRESS = ("isolated", "dimer")  # the stress of an empty box is only noise
#: What a user's code may fail with. A script that ends in ``sys.exit`` must not end the run.
FAULTS = Exception, SystemExit

_this_worker = threading.local()


class Answer(NamedTuple):
    """What a call gave: its `results` by ASE's names, or else why it `failed`."""

    results: dict[str, Any]
    failed: str | None = None


class Reference:
    """A calculator, or a function that returns one, and where its calls run.

    Calls that run side by side get a calculator each and, if it works with files, a folder each.
    """

    def __init__(self, source: Any, executor: Any, folder: Path) -> None:
        if not _is_function(source):
            source = _checked(source)
        if hasattr(executor, "get_executor"):  # a Dask client, which must not reuse a result
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor | None):
            raise GAPError(
                f"executor must be one of concurrent.futures or a Dask client, not {executor!r}."
            )
        self._executor, self._folder = executor, folder.resolve()
        self._supply = _Supply(source, executor is not None, uuid.uuid4().hex)
        self._kept: dict[str, Any] = {}
        self._running: dict[Future[Answer], Atoms] = {}
        self._description = ""

    def description(self, atoms: Atoms) -> str:
        """Say which calculator these atoms get. That runs any function, but no call."""
        kept = {} if self._executor else self._kept
        try:
            self._description = self._description or description_of(self._supply.get(atoms, kept))
        except GAPError:
            raise
        except FAULTS as error:
            raise GAPError(
                f"the reference's function failed with {in_words(error)}. Mend it."
            ) from error
        return self._description

    def answers(
        self, structures: Sequence[Atoms], on_start: Callable[[Atoms], None]
    ) -> Iterator[tuple[Atoms, Answer]]:
        """Yield each structure with its answer, as soon as that is there.

        `on_start` is told of each call that is about to run in this very process. Whoever stops
        early must go through `last_answers`.
        """
        if self._executor is None:
            for atoms in structures:
                on_start(atoms)
                yield atoms, _call(self._supply, atoms, None, self._kept)
            return
        # A pool of processes would start what lies in its queue even after that is cancelled.
        width = getattr(self._executor, "_max_workers", len(structures))
        waiting = list(reversed(structures))
        try:
            while waiting or self._running:
                while waiting and len(self._running) < width:
                    folder = self._folder / f"call_{(atoms := waiting.pop()).info[CALL]:04d}"
                    self._running[self._executor.submit(_call, self._supply, atoms, folder)] = atoms
                for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                    yield self._running[future], future.result()
                    del self._running[future]
        except Exception as error:
            raise GAPError(
                f"the executor could not run a call ({in_words(error)}). All answers so far are "
                "kept. Give other processes a function that they can import, and if a call kills "
                "its worker, run once with no executor to get past it."
            ) from error

    def last_answers(self, on_wait: Callable[[], None]) -> Iterator[tuple[Atoms, Answer]]:
        """Start no more calls, and yield the answers of those that have begun and succeed.

        One that fails now has probably been interrupted, so it is left to be made again.
        """
        begun = {future: atoms for future, atoms in self._running.items() if not future.cancel()}
        self._running = {}
        if not all(future.done() for future in begun):
            on_wait()
        for future in as_completed(begun):
            if future.exception() is None and not future.result().failed:
                yield begun[future], future.result()


class _Supply(NamedTuple):
    """Where calculators come from. `run` tells this run's from others that a worker has served."""

    source: Any
    side_by_side: bool
    run: str

    def get(self, atoms: Atoms, kept: dict[str, Any]) -> Any:
        """Return a calculator. That of a function which needs no atoms is `kept` for reuse."""
        if not _is_function(self.source):
            return _copy_of(self.source) if self.side_by_side else self.source
        if takes_atoms(self.source):
            return _checked(self.source(atoms))
        if self.run not in kept:
            kept.clear()
            kept[self.run] = _checked(self.source())
        return kept[self.run]


def _call(
    supply: _Supply, atoms: Atoms, folder: Path | None, kept: dict[str, Any] | None = None
) -> Answer:
    """Label one structure. A `folder` means that other calls may be running too."""
    calculator, plain, kept = None, atoms.copy(), vars(_this_worker) if kept is None else kept
    try:
        calculator = supply.get(plain, kept)
        with _working_in(folder, calculator):
            found = labels_from(calculator, plain, atoms.info["config_type"] not in _WITHOUT_STRESS)
        return Answer({name: np.array(value, float)[()] for name, value in found.items()})
    except FAULTS as error:
        kept.clear()
        for member in calculators_in(calculator):
            with suppress(Exception):
                member.reset()  # or it may keep a half-made state
        return Answer({}, in_words(error))


@contextmanager
def _working_in(folder: Path | None, calculator: Any) -> Iterator[None]:
    """Give a call its own directory, in the calculator and in all that it sums or wraps."""
    if folder is None:
        yield
        return
    every = calculators_in(calculator)
    before = [
        (member, member.directory)
        for member in every
        if getattr(member, "directory", None) is not None
    ]
    try:
        for member, directory in before:
            with suppress(*[AttributeError] * bool(before[1:])):  # it may only show its member's
                member.directory = (
                    folder if Path(directory) == Path() else Path(directory, folder.name)
                )
        yield
    finally:
        for member, directory in before:
            with suppress(AttributeError):
                member.directory = directory
        with suppress(OSError):
            folder.rmdir()  # if the calculator made it, and wrote nothing


def takes_atoms(function: Callable[..., Any]) -> bool:
    """Whether a user's function needs an argument."""
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    return False


def _copy_of(calculator: Any) -> Any:
    try:
        return copy.deepcopy(calculator)
    except Exception as error:
        raise GAPError(
            f"calls that run side by side need a calculator each, and this one cannot be copied "
            f"({in_words(error)}). Give a function that returns a new one."
        ) from error


def _is_function(source: Any) -> bool:
    return isinstance(source, type) or (callable(source) and not hasattr(source, "get_forces"))


def _checked(calculator: Any) -> Any:
    try:
        return as_calculator(calculator)
    except GAPError:
        raise GAPError(
            "the reference must be an ASE calculator such as EMT(), or a function that returns "
            f"one, but it gave {calculator!r}."
        ) from None


def in_words(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"a call of sys.exit({error.code!r})"
    return f"{type(error).__name__}: {error}".rstrip(": .")
