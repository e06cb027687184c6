"""Sequences of frames that need not fit in memory."""

import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any, TypeVar

import numpy as np

from ase_gap._support.errors import GAPError

Item = TypeVar("Item")

_ATOMS_IN_MEMORY = 80_000
_OVERHEAD_IN_ATOMS = 30


class Spool(Sequence[Item]):
    """A sequence that keeps its first frames in memory, and the rest in a temporary file.

    The file is this process's own and dies with it, so it is safe to unpickle.
    """

    def __init__(self, items: Iterable[Item]) -> None:
        self._held: list[Item] = []
        self._ends = [0]
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        room = _ATOMS_IN_MEMORY
        for item in items:
            room -= len(getattr(item, "atoms", item)) + _OVERHEAD_IN_ATOMS  # type: ignore[arg-type]
            if room > 0:
                self._held.append(item)
            else:
                self._spill(item)

    def _spill(self, item: Item) -> None:
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
            rest = data
            while rest:  # after a short write, the next one tells why
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise GAPError(
                f"cannot keep the frames in a temporary file in {tempfile.gettempdir()}: "
                f"{error.strerror}. Set TMPDIR to a directory with about as much room as the "
                "training files take."
            ) from error
        self._ends.append(self._ends[-1] + len(data))

    def __len__(self) -> int:
        return len(self._held) + len(self._ends) - 1

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        position = range(len(self))[index] - len(self._held)
        if position < 0:
            return self._held[position]
        assert self._file is not None
        start, end = self._ends[position : position + 2]
        with self._lock:
            self._file.seek(start, os.SEEK_SET)
            return pickle.loads(self._file.read(end - start))

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()


class Mapped(Sequence[Item]):
    """A sequence of `function(item)`, each worked out only when it is asked for."""

    def __init__(self, function: Callable[[Any], Item], items: Sequence[Any]) -> None:
        self._function, self._items = function, items

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(map(self._function, self._items[index]))
        return self._function(self._items[index])

    def __iter__(self) -> Iterator[Item]:
        return map(self._function, self._items)


def subset(items: Sequence[Item], indices: Any) -> Sequence[Item]:
    """Return the items at some indices. Those on disk stay there until they are asked for."""
    return Mapped(items.__getitem__, np.asarray(indices).tolist())


def kept_like(source: Sequence[Any], items: Iterable[Item]) -> Sequence[Item]:
    """Collect items on disk if their source is there, and else in a list."""
    return Spool(items) if isinstance(source, Spool) else list(items)


def spread_over(items: Sequence[Item], count: int) -> list[Item]:
    """Return at most `count` items from all along a sequence."""
    if len(items) <= count:
        return list(items)
    return [items[int((step + 0.5) * len(items) / count)] for step in range(count)]
