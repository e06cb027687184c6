"""The workers of a dask.distributed cluster.

Every task is a pure function of what the scheduler holds, and nothing is scattered. So the
work of a worker that dies is simply done again: no frame is lost or counted twice.
"""

import itertools
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from ase_gap._support.errors import GAPError, warn
from ase_gap._support.memory import insist_on_keeping_freed_memory
from ase_gap._support.threads import serial_blas
from ase_gap.data.noise import Target
from ase_gap.data.spool import spread_over
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.running.workers import Factors, Item, Result, Workers
from ase_gap.model import FittedTerm

_MOST_ATOMS_PER_TASK = 20_000
_MOST_ATOMS_PER_MAPPED_TASK = 1000
_PATIENCE = 5.0  # seconds between looks at the cluster while a task is awaited
_RESUME = "With checkpoint= (--checkpoint), running the fit again resumes it."


class DaskWorkers(Workers):
    """Spreads the frames over a Dask cluster.

    `threads` still counts the threads of this process, which solves the merged problem.
    """

    def __init__(self, client: Any, threads: int) -> None:
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise GAPError(f"client must be a dask.distributed.Client, not {client!r}.")
        super().__init__(threads)
        self._link = SchedulerLink(client)
        self._atoms_per_second: float | None = None

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        slots, shared = self._link.slots(), self._submit(_itself, _Parcel(work))
        pending: deque[Any] = deque()
        atoms = min(_total_atoms(items) / (2 * len(slots)), _MOST_ATOMS_PER_MAPPED_TASK)
        for slot, chunk in zip(itertools.cycle(slots), _chunks(items, atoms)):
            pending.append(self._submit(_map_chunk, shared, _Parcel(chunk), on=slot))
            if len(pending) > 2 * len(slots):
                yield from self._link.result(pending.popleft())
        while pending:
            yield from self._link.result(pending.popleft())

    def absorb(
        self,
        factors: Factors,
        terms: Sequence[FittedTerm],
        targets: Sequence[Target],
        fold: int | None,
        deadline: float = float("inf"),
    ) -> Iterator[int]:
        """Add a slice of the frames on each worker thread, and merge their factors in a tree."""
        start, slots = time.monotonic(), self._link.slots()
        atoms = min(_total_atoms(targets) / len(slots), _MOST_ATOMS_PER_TASK)
        if deadline < float("inf"):
            # Merging costs as much as M rows, so a task gets several times that however soon.
            least = 2 * sum(term.size for term in terms)
            atoms = min(atoms, max(least, (self._atoms_per_second or 0) * (deadline - start)))
        shared = self._submit(_itself, _Parcel(terms))
        tasks, counts = [], []
        for slot, chunk in zip(slots, _chunks(targets, atoms), strict=False):
            tasks.append(self._submit(_factorise, shared, _Parcel(chunk), fold, on=slot))
            counts.append(len(chunk))
        while len(tasks) > 1:
            pairs = [tasks[first : first + 2] for first in range(0, len(tasks), 2)]
            tasks = [self._submit(_merged, *pair) if len(pair) == 2 else pair[0] for pair in pairs]
        _merge_into(factors, self._link.result(tasks[0]), self.threads)
        self._atoms_per_second = atoms / (time.monotonic() - start)
        yield sum(counts)

    def _submit(self, function: Callable[..., Any], *arguments: Any, on: str | None = None) -> Any:
        return self._link.submit(function, arguments, on)


class _Parcel:
    """Keeps Dask from looking inside a list, which is slow and rebuilds named tuples."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __sizeof__(self) -> int:
        """Tell Dask its true size, by which it places tasks and spills their results."""
        import cloudpickle  # it comes with Dask

        arrays: list[pickle.PickleBuffer] = []
        rest = cloudpickle.dumps(self.content, 5, arrays.append)
        return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def _atoms(item: Any) -> int:
    return len(getattr(item, "example", item).atoms)


def _total_atoms(items: Sequence[Any]) -> float:
    """Count them or, for so many frames that they may be on disk, estimate."""
    sample = spread_over(items, 500)
    return sum(map(_atoms, sample)) * len(items) / max(len(sample), 1)


def _chunks(items: Sequence[Item], atoms: float) -> Iterator[list[Item]]:
    chunk: list[Item] = []
    held = 0
    for item in items:
        chunk.append(item)
        if (held := held + _atoms(item)) >= atoms:
            yield chunk
            chunk, held = [], 0
    if chunk:
        yield chunk


def _itself(value: Item) -> Item:
    return value


def _map_chunk(work: _Parcel, chunk: _Parcel) -> list[Any]:
    insist_on_keeping_freed_memory()
    with serial_blas():
        return list(map(work.content, chunk.content))


def _factorise(terms: _Parcel, targets: _Parcel, fold: int | None) -> Factors:
    insist_on_keeping_freed_memory()
    factors: Factors = {}
    with serial_blas():
        for _ in Workers(1).absorb(factors, terms.content, targets.content, fold):
            pass
    return factors


def _merged(first: Factors, second: Factors) -> Factors:
    merged = {key: _copy_of(factor) for key, factor in first.items()}
    with serial_blas():
        _merge_into(merged, second, 1)
    return merged


def _merge_into(factors: Factors, more: Factors, threads: int) -> None:
    for key, factor in more.items():
        if key in factors:
            factors[key].merge(factor, threads=threads)
        else:
            factors[key] = _copy_of(factor)


def _copy_of(factor: Factor) -> Factor:
    """Copy a factor, since Dask may need the original again or have made it read-only."""
    duplicate = Factor(factor.width)
    duplicate.count, duplicate.pending_rows = factor.count, list(factor.pending_rows)
    duplicate.panels = [panel.copy(order="F") for panel in factor.panels]
    return duplicate


class SchedulerLink:
    """A Dask client that checks that the scheduler and every worker run this very ase_gap."""

    def __init__(self, client: Any) -> None:
        self._client, self._release = client, _release_reporter()()
        self._checked: set[str] = set()
        self._told_of_waiting = False
        with self._explained():
            self._compare("the scheduler", client.run_on_scheduler(_release_reporter()))

    def slots(self) -> list[str | None]:
        """Return each worker's address once per thread, or None while there is no worker."""
        with self._explained():
            threads = self._client.nthreads()
            if new := sorted(threads.keys() - self._checked):
                found = self._client.run(_release_reporter(), workers=new, on_error="ignore")
                for name, release in found.items():
                    self._compare(f"the worker {name}", release)
                self._checked |= found.keys()
        if not threads and not self._told_of_waiting:
            warn("the Dask cluster has no workers. The fit waits until some are started.")
        self._told_of_waiting = not threads
        rounds = range(max(threads.values(), default=0))
        return [name for turn in rounds for name in threads if turn < threads[name]] or [None]

    def submit(self, function: Callable[..., Any], arguments: Sequence[Any], on: str | None) -> Any:
        """Start a task, if possible on the worker `on`.

        Without that wish, all tasks that share an input would queue where that input is.
        """
        wish = {} if on is None else {"workers": [on], "allow_other_workers": True}
        with self._explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # inputs go with their tasks
            return self._client.submit(function, *arguments, pure=False, **wish)

    def result(self, task: Any) -> Any:
        """Wait for a task, checking the workers that join and noticing when all have gone."""
        from distributed import wait

        while True:
            with self._explained(), suppress(TimeoutError):
                wait(task, timeout=_PATIENCE)
            self.slots()
            if task.done():
                with self._explained():
                    return task.result()

    def _compare(self, who: str, release: str) -> None:
        if release != self._release:
            raise GAPError(
                f"{who} has {release}, and this process has {self._release}. Install the same "
                "ase_gap for the scheduler and all workers, and restart them."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise GAPError(
                "Dask's workers died repeatedly on one task, most often for lack of memory. Give "
                f"each more memory or fewer threads, or lower n_sparse. {_RESUME}"
            ) from error
        except GAPError:
            raise
        except Exception as error:
            if self._client.status == "running" and not isinstance(
                error, CancelledError | CommClosedError
            ):
                raise
            raise GAPError(
                f"the Dask scheduler was lost, or has cancelled the work ({type(error).__name__}). "
                f"Restart the cluster. {_RESUME}"
            ) from error


def _release_reporter() -> Callable[[], str]:
    """Return a nested function, which Dask sends whole, so that it runs without any ase_gap."""

    def release() -> str:
        try:
            import ase_gap
        except ImportError:
            return "no ase_gap"
        sources = getattr(getattr(ase_gap, "_support", None), "sources", None)
        return f"ase_gap {ase_gap.__version__} ({sources.source_digest() if sources else 'older'})"

    return release
