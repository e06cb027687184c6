"""Least squares by streaming QR, in memory that does not grow with the data."""

import ctypes
import functools
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import ordered_map

PANEL_HEIGHT = 128
_WORTH_FOLDING = 512
_BLOCK = 64


class Factor:
    """The triangular factor R of a QR decomposition of all the rows A so far: RᵀR = AᵀA.

    R has `width` columns, and is stored as horizontal panels of 128 rows. To *fold in* a batch of
    rows is to update R by Householder reflections, one panel after another from the top. The next
    batch may enter a panel as soon as the last has left it. So threads share one factor, and the
    arithmetic is the same for any number of them. A batch that is narrower than the factor holds
    its last columns.

    Attributes
    ----------
    count : how many rows A has.
    panels : empty until the first batch is folded in.
    pending_rows : rows that are too few, so far, to be worth folding in.
    """

    def __init__(self, width: int) -> None:
        self.width, self.count = width, 0
        self.panels: list[Floats] = []
        self.pending_rows: list[Floats] = []

    def __sizeof__(self) -> int:
        """Count the arrays, since Dask places and spills results by this."""
        return sum(rows.nbytes for rows in (*self.panels, *self.pending_rows))

    def allocate(self) -> None:
        self.panels = self.panels or [
            np.zeros((min(PANEL_HEIGHT, self.width - start), self.width - start), order="F")
            for start in range(0, self.width, PANEL_HEIGHT)
        ]

    def fold(self, batches: Iterable[Floats], threads: int) -> Iterator[None]:
        """Take in Fortran-ordered batches, destroying them, and yield after each."""
        self.allocate()
        passed = [0] * len(self.panels)
        turn = threading.Condition()

        def pass_through(numbered: tuple[int, Floats]) -> None:
            ticket, rows = numbered
            try:
                for index, panel in enumerate(self.panels):
                    with turn:
                        while passed[index] < ticket:
                            turn.wait()
                    if panel.shape[1] <= rows.shape[1] and len(rows):
                        _eliminate(panel, rows[:, -panel.shape[1] :])
                    with turn:
                        passed[index] += 1
                        turn.notify_all()
            except BaseException:
                with turn:  # the fit is lost, but those behind must not wait for ever
                    passed[:] = [2**62] * len(passed)
                    turn.notify_all()
                raise

        return ordered_map(pass_through, enumerate(map(self._admitted, batches)), threads)

    def _admitted(self, rows: Floats) -> Floats:
        """Count the rows, and widen them to where a panel starts."""
        self.count += len(rows)
        missing = (self.width - rows.shape[1]) % PANEL_HEIGHT
        return np.asfortranarray(np.pad(rows, ((0, 0), (missing, 0))) if missing else rows)

    def add(self, rows: Floats) -> None:
        """Take in a few rows of full width."""
        self.pending_rows.append(rows)
        self.count += len(rows)
        enough = max(_WORTH_FOLDING, 0 if self.panels else self.width)
        if sum(map(len, self.pending_rows)) >= enough:
            self.settle()

    def settle(self) -> None:
        """Fold in the pending rows."""
        count, pending_rows, self.pending_rows = self.count, self.pending_rows, []
        for _ in self.fold([np.concatenate(pending_rows)] if pending_rows else [], 1):
            pass
        self.count = count

    def merge(self, other: "Factor", scales: Floats | float = 1.0, threads: int = 1) -> None:
        """Add the rows of another factor's A, with their columns multiplied by `scales`."""
        count, scales = self.count + other.count, np.broadcast_to(scales, self.width)
        for rows in other.pending_rows:
            self.add(rows * scales)
        if other.panels:
            for _ in self.fold((rows * scales[-rows.shape[1] :] for rows in other.panels), threads):
                pass
        self.count = count

    def dense(self) -> Floats:
        """Return a matrix B of full width, with few rows, for which BᵀB = AᵀA."""
        height = self.width if self.panels else 0
        rows = np.zeros((height + sum(map(len, self.pending_rows)), self.width), order="F")
        for panel in self.panels:
            start = self.width - panel.shape[1]
            rows[start : start + len(panel), start:] = panel
        if self.pending_rows:
            rows[height:] = np.concatenate(self.pending_rows)
        return rows

    def solve(self, right: Floats) -> Floats:
        """Return R₁⁻¹ `right`, where R₁ is the leading block of R of that height."""
        solution = np.array(right)
        for start, block, beside in reversed(list(self._leading(len(right)))):
            span = slice(start, start + len(block))
            solution[span] -= beside @ solution[span.stop :]
            solution[span] = linalg.solve_triangular(block, solution[span], check_finite=False)
        return solution

    def whiten(self, rows: Floats) -> Floats:
        """Return `rows` R₁⁻¹, (I, M), where R₁ is the leading (M, M) block of R.

        If R is the posterior's factor, the squared length of a result is the variance of that row's
        prediction.
        """
        result = np.array(rows, order="F")
        for start, block, beside in self._leading(rows.shape[1]):
            span = slice(start, start + len(block))
            solved = linalg.solve_triangular(block, result[:, span].T, "T", check_finite=False)
            result[:, span] = solved.T
            result[:, span.stop :] -= (beside.T @ solved).T
        return result

    def last_columns(self, count: int) -> Floats:
        """Return the last `count` columns of R."""
        columns = np.zeros((self.width, count))
        for panel in self.panels:
            start, held = self.width - panel.shape[1], min(count, panel.shape[1])
            columns[start : start + len(panel), count - held :] = np.triu(panel)[:, -held:]
        return columns

    def _leading(self, size: int) -> Iterator[tuple[int, Floats, Floats]]:
        assert self.panels and not self.pending_rows
        for start, panel in zip(range(0, size, PANEL_HEIGHT), self.panels, strict=False):
            height = min(len(panel), size - start)
            yield start, panel[:height, :height], panel[:height, height : size - start]


def _eliminate(panel: Floats, rows: Floats) -> None:
    """Rotate `rows`, (m, n), into `panel`, (k, n), so as to clear their first k columns.

    The panel's first k columns are upper triangular. The cleared columns are left holding
    the Householder vectors. Both arrays are Fortran-ordered float64.
    """
    (k, n), m = panel.shape, len(rows)
    block = min(_BLOCK, k)
    reflectors, work = np.empty((block, k), order="F"), np.empty(block * n)
    _call("dtpqrt", m, k, 0, block, panel, k, rows, m, reflectors, block, work)
    if n > k:
        sizes = (m, n - k, k, 0, block)
        targets = (panel[:, k:], k, rows[:, k:], m)
        _call("dtpmqrt", b"L", b"T", *sizes, rows, m, reflectors, block, *targets, work)


def _call(name: str, *arguments: Any) -> None:
    """Call a routine of LAPACK by its address, since scipy.linalg.lapack would hold the GIL."""
    info = _integer_type()()
    _routine(name, len(arguments) + 1)(*map(_pointer, arguments), ctypes.byref(info))
    if info.value:
        raise RuntimeError(f"LAPACK {name} rejected its argument {-info.value}")


def _pointer(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        assert argument.flags.f_contiguous and argument.dtype == np.float64
        return argument.ctypes.data
    return argument if isinstance(argument, bytes) else ctypes.byref(_integer_type()(argument))


@functools.cache
def _integer_type() -> Any:
    """Return LAPACK's integer, which has 32 or 64 bits according to how SciPy was built.

    It is told by how much of a buffer LAPACK overwrites when asked for its version.
    """
    buffers = np.full((3, 2), -1, dtype=np.int32)
    _routine("ilaver", 3)(*(buffer.ctypes.data for buffer in buffers))
    return ctypes.c_int32 if buffers[0, 1] == -1 else ctypes.c_int64


@functools.cache
def _routine(name: str, n_arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
