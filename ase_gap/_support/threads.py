"""One pool of threads over blocks of work, with results in a fixed order.

Compiled kernels, BLAS and LAPACK all release the GIL. BLAS is held to one thread while we
work, so the pool is the only parallelism and results do not depend on its size.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from ase_gap._support.memory import keep_freed_memory
from ase_gap._support.options import whole

Item = TypeVar("Item")
Result = TypeVar("Result")

_this_thread = threading.local()


def thread_count(threads: int | None) -> int:
    """Return `threads`, else OMP_NUM_THREADS, else the cores this process may use."""
    if threads is not None:
        return whole("threads", threads, 1)
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if outermost.isdecimal() and int(outermost) > 0:
        return int(outermost)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Yield `work(item)` in order, running only a few items ahead to bound memory.

    Items start in order, so an item may wait for an earlier one. Where `work` itself maps,
    as a GAP does that is another's baseline, it keeps to its own thread, or all might be waiting.
    """
    if threads == 1 or getattr(_this_thread, "is_alone", False):
        yield from map(work, items)
        return
    pool = _pool(threads, os.getpid())
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in reversed(pending) if not future.cancel()])


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Keep all work off the pool, as one must while holding a lock that the pool may wait for."""
    before, _this_thread.is_alone = getattr(_this_thread, "is_alone", False), True
    try:
        yield
    finally:
        _this_thread.is_alone = before


@contextmanager
def lending(threads: int) -> Iterator[None]:
    """Offer idle threads to whatever is called within, which asks for them by `lent_threads`."""
    before, _this_thread.lent = lent_threads(), threads
    try:
        yield
    finally:
        _this_thread.lent = before


def lent_threads() -> int:
    return getattr(_this_thread, "lent", 1)


def map_sharing_threads(
    work: Callable[[Item, int], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    """Yield `work(item, its threads)`: many items get a thread each, and a few get them all."""
    if len(items) < 2 * threads:
        return (work(item, threads) for item in items)
    return ordered_map(lambda item: work(item, 1), items, threads)


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, "ase_gap", setattr, (_this_thread, "is_alone", True))


class _BlasLimit:
    """The limit is process-wide, so the first caller in sets it and the last out lifts it.

    It is set library by library, since threadpoolctl's own `limit` takes as long as a small step.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._lowered: list[tuple[Any, int]] = []

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        keep_freed_memory()  # once, as the first work begins
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __call__(self) -> Self:
        return self

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._lowered = []
                for library in self._libraries:
                    if (count := library.get_num_threads()) != 1:
                        self._lowered.append((library, count))
                        library.set_num_threads(1)
            self._callers += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._callers -= 1
            for library, count in self._lowered if self._callers == 0 else ():
                library.set_num_threads(count)


serial_blas = _BlasLimit()
