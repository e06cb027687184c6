"""Least squares by streaming QR, in memory that does not grow with the data."""

import threading
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import linalg

from ase_gap.arrays import Floats
from ase_gap.fitting.lapack import eliminate
from ase_gap.threads import ordered_map

_PANEL_HEIGHT = 128


class StreamingQR:
    """Minimise |y - A α|² + |U α|², given the rows [A y] in batches.

    Only the triangular factor R of [U 0; A y] is kept, as panels of rows. A batch passes
    through the panels from top to bottom, and the next may enter a panel as soon as it is
    left. So threads share one factor, and the arithmetic is the same for any number of them.
    """

    def __init__(self, sizes: Sequence[int], priors: Iterable[Floats]) -> None:
        """Start from a block-diagonal U, given as its upper triangular blocks."""
        self._width = sum(sizes) + 1
        self._starts = range(0, self._width - 1, _PANEL_HEIGHT)
        self._panels = [
            np.zeros((min(_PANEL_HEIGHT, self._width - 1 - start), self._width - start), order="F")
            for start in self._starts
        ]
        for corner, prior in zip(np.cumsum([0, *sizes]), priors, strict=False):
            for row, entries in enumerate(prior):
                panel, line = divmod(corner + row, _PANEL_HEIGHT)
                self._panels[panel][line, line : line + len(prior) - row] = entries[row:]

    def fold(self, batches: Iterable[Floats], threads: int) -> Iterator[None]:
        """Take in Fortran-ordered batches, destroying them, and yield after each."""
        passed = [0] * len(self._panels)
        turn = threading.Condition()

        def pass_through(numbered: tuple[int, Floats]) -> None:
            ticket, rows = numbered
            try:
                for index, start in enumerate(self._starts):
                    with turn:
                        while passed[index] < ticket:
                            turn.wait()
                    eliminate(self._panels[index], rows[:, start:])
                    with turn:
                        passed[index] += 1
                        turn.notify_all()
            except BaseException:
                with turn:  # the fit is lost, but those behind must not wait for ever
                    passed[:] = [2**62] * len(passed)
                    turn.notify_all()
                raise

        return ordered_map(pass_through, enumerate(batches), threads)

    def solve(self) -> Floats:
        """Return α by back-substitution."""
        solution = np.zeros(self._width)
        solution[-1] = -1  # so that the column of y moves to the right-hand side
        for start, panel in zip(reversed(self._starts), reversed(self._panels), strict=True):
            height = len(panel)
            known = panel[:, height:] @ solution[start + height :]
            solution[start : start + height] = linalg.solve_triangular(panel[:, :height], -known)
        return solution[:-1]
