"""The workers of a dask.distributed cluster.

Every task is a pure function of what the scheduler holds, and nothing is scattered. So the
work of a worker that dies is simply done again: no frame is lost or counted twice.
"""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ase_gap.errors import GAPError
from ase_gap.fitted_term import FittedTerm
from ase_gap.fitting.rows import Target
from ase_gap.fitting.solver import Factor
from ase_gap.fitting.workers import Factors, Item, Result, Workers
from ase_gap.threads import serial_blas

_MOST_ATOMS_PER_TASK = 20_000
_ATOMS_PER_MAPPED_TASK = 250


class ClusterWorkers(Workers):
    """`threads` still counts the threads of this process, which solves the merged problem."""

    def __init__(self, client: Any, threads: int) -> None:
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise GAPError(f"client must be a dask.distributed.Client, not {client!r}.")
        super().__init__(threads)
        self._client = client
        self._atoms_per_second: float | None = None

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        shared, ahead = self._submit(_itself, work), 2 * self._slots()
        pending: deque[Any] = deque()
        for chunk in _chunks(items, _ATOMS_PER_MAPPED_TASK):
            pending.append(self._submit(_map_chunk, shared, _Parcel(chunk)))
            if len(pending) > ahead:
                yield from pending.popleft().result()
        while pending:
            yield from pending.popleft().result()

    def absorb(
        self,
        factors: Factors,
        terms: Sequence[FittedTerm],
        targets: Sequence[Target],
        fold: int | None,
        deadline: float = float("inf"),
    ) -> Iterator[int]:
        """Do one round: a slice of frames for each slot, then a tree of merges."""
        start, slots = time.monotonic(), self._slots()
        size = (
            _atoms(targets[0].example) * len(targets)
            if len(targets) > 5000
            else sum(_atoms(t.example) for t in targets)
        )
        atoms = min(size / slots, _MOST_ATOMS_PER_TASK)
        if deadline < float("inf"):
            # Merging costs as much as M rows, so a task gets several times that however soon.
            least = 2 * sum(term._size for term in terms)
            atoms = min(atoms, max(least, (self._atoms_per_second or 0) * (deadline - start)))
        shared = self._submit(_itself, _Parcel(terms))
        tasks, counts = [], []
        for _, chunk in zip(range(slots), _chunks(targets, atoms), strict=False):
            tasks.append(self._submit(_factorise, shared, _Parcel(chunk), fold))
            counts.append(len(chunk))
        while len(tasks) > 1:
            pairs = [tasks[first : first + 2] for first in range(0, len(tasks), 2)]
            tasks = [self._submit(_merged, *pair) if len(pair) == 2 else pair[0] for pair in pairs]
        _merge_into(factors, tasks[0].result(), self.threads)
        self._atoms_per_second = atoms / (time.monotonic() - start)
        yield sum(counts)

    def _slots(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # on purpose; see above
            return self._client.submit(function, *arguments, pure=False)


class _Parcel:
    """Keeps Dask from looking inside a list, which is slow and rebuilds named tuples."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _atoms(item: Any) -> int:
    return len(getattr(item, "example", item).atoms)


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


def _map_chunk(work: Callable[[Item], Result], chunk: _Parcel) -> list[Result]:
    with serial_blas():
        return list(map(work, chunk.content))


def _factorise(terms: _Parcel, targets: _Parcel, fold: int | None) -> Factors:
    factors: Factors = {}
    with serial_blas():
        for _ in Workers(1).absorb(factors, terms.content, targets.content, fold):
            pass
    return factors


def _merged(first: Factors, second: Factors) -> Factors:
    merged = {key: _own_copy(factor) for key, factor in first.items()}
    with serial_blas():
        _merge_into(merged, second, 1)
    return merged


def _merge_into(factors: Factors, more: Factors, threads: int) -> None:
    for key, factor in more.items():
        if key in factors:
            factors[key].merge(factor, threads=threads)
        else:
            factors[key] = _own_copy(factor)


def _own_copy(factor: Factor) -> Factor:
    """The scheduler may need the original again, and its arrays may be read-only."""
    own = Factor(factor.width)
    own.count, own.loose = factor.count, list(factor.loose)
    own.panels = [panel.copy(order="F") for panel in factor.panels]
    return own
