"""Ask the reference for labels, one structure after another or side by side."""

import copy
import inspect
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError
from ase_gap.baselines.adapters import as_calculator, description_of
from ase_gap.baselines.ase_potential import labels_from
from ase_gap.learning.active.folder import CALL

_WITHOUT_STRESS = ("isolated", "dimer")  # the stress of an empty box is only noise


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
        self._source, self._executor, self._folder = source, executor, folder.resolve()

    def description(self, atoms: Atoms) -> str:
        """Say which calculator these atoms would get. That runs any function, but no call."""
        try:
            return description_of(_calculator_for(self._source, atoms, bool(self._executor)))
        except GAPError:
            raise
        except Exception as error:
            raise GAPError(
                f"the reference's function failed with {_in_words(error)}. Mend it."
            ) from error

    def answers(
        self, structures: Sequence[Atoms], on_start: Callable[[Atoms], None]
    ) -> Generator[tuple[Atoms, Answer], None, None]:
        """Yield each structure with its answer, as soon as that is there.

        `on_start` is told of each call that is about to run in this very process.
        """
        if self._executor is None:
            for atoms in structures:
                on_start(atoms)
                yield atoms, _call(self._source, atoms, None)
            return
        futures = {}
        try:
            for atoms in structures:
                folder = self._folder / f"call_{atoms.info[CALL]:04d}"
                futures[self._executor.submit(_call, self._source, atoms, folder)] = atoms
            broken = None
            for future in as_completed(futures):
                if (error := future.exception()) is None:
                    yield futures[future], future.result()
                broken = broken or error
        except BrokenExecutor as error:
            broken = error
        finally:
            for future in futures:
                future.cancel()
        if broken:
            raise GAPError(
                f"the executor could not run a call ({_in_words(broken)}). All answers so far are "
                "kept. Give other processes a function that they can import, and if a call kills "
                "its worker, run once with no executor to get past it."
            ) from broken


def _call(source: Any, atoms: Atoms, folder: Path | None) -> Answer:
    """Label one structure. A `folder` means that other calls may be running too."""
    calculator, plain = None, atoms.copy()
    try:
        calculator = _calculator_for(source, plain, folder is not None)
        if folder is not None and hasattr(calculator, "directory"):
            own = Path(calculator.directory)
            calculator.directory = folder if own == Path() else own / folder.name
        found = labels_from(calculator, plain, atoms.info["config_type"] not in _WITHOUT_STRESS)
        return Answer({name: np.array(value, float)[()] for name, value in found.items()})
    except Exception as error:
        with suppress(Exception):
            calculator.reset()  # type: ignore[union-attr]  # or it may keep a half-made state
        return Answer({}, _in_words(error))
    finally:
        if folder is not None:
            with suppress(OSError):
                folder.rmdir()  # if the calculator made it, and wrote nothing


def new_calculator(function: Callable[..., Any], atoms: Atoms) -> Any:
    """Call a user's function, with the atoms if it needs an argument."""
    try:
        inspect.signature(function).bind()
    except TypeError:
        return _checked(function(atoms))
    return _checked(function())


def _calculator_for(source: Any, atoms: Atoms, must_be_new: bool) -> Any:
    if _is_function(source):
        return new_calculator(source, atoms)
    try:
        return copy.deepcopy(source) if must_be_new else source
    except Exception as error:
        raise GAPError(
            f"calls that run side by side need a calculator each, and this one cannot be copied "
            f"({_in_words(error)}). Give a function that returns a new one."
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


def _in_words(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".rstrip(": .")
