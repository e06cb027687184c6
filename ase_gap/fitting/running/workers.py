"""The work on frames, shared among the threads of this process."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import ordered_map
from ase_gap.data.noise import Target
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.linear.rows import RIGHT_HAND_SIDES, batches, weighted_rows
from ase_gap.model import FittedTerm

Item = TypeVar("Item")
Result = TypeVar("Result")

#: By kind of label, or under ALL_KINDS, and by fold of the cross-validation.
Factors = dict[tuple[str, int], Factor]
ALL_KINDS = "all"
FOLDS = 4


class Workers:
    """Does the work on frames with the threads of this process."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Yield `work(item)` in order."""
        return ordered_map(work, items, self.threads)

    def absorb(
        self,
        factors: Factors,
        terms: Sequence[FittedTerm],
        targets: Sequence[Target],
        fold: int | None,
        deadline: float = float("inf"),
    ) -> Iterator[int]:
        """Add the rows of the leading targets to the factors, and yield how many at each step.

        It stops early once `deadline` has passed, and the factors are complete only when it has
        ended. If a `fold` of the cross-validation is given, each kind of label goes to a separate
        factor for that fold.
        """
        width = sum(term.size for term in terms) + RIGHT_HAND_SIDES
        sizes: list[int] = []

        def factor(kind: str) -> Factor:
            return factors.setdefault((kind, fold or 0), Factor(width))

        def in_time() -> Iterator[list[Target]]:
            for batch in batches(targets):
                sizes.append(len(batch))
                yield batch
                if time.monotonic() > deadline:
                    return

        def bulk_rows() -> Iterator[Floats]:
            make = partial(_rows_by_kind, terms, fold is not None)
            for parts in ordered_map(make, in_time(), self.threads):
                bulk_part = parts.pop(bulk, np.empty((0, width)))
                for kind, rows in parts.items():
                    factor(kind).add(rows)
                yield bulk_part

        bulk = ALL_KINDS if fold is None else "forces"
        for step, _ in enumerate(factor(bulk).fold(bulk_rows(), self.threads)):
            yield sizes[step]


def _rows_by_kind(
    terms: Sequence[FittedTerm], apart: bool, batch: list[Target]
) -> dict[str, Floats]:
    rows = weighted_rows(terms, batch)
    if not apart:
        return {ALL_KINDS: rows} if len(rows) else {}
    kinds = np.concatenate([target.example.row_kinds() for target in batch])
    return {str(kind): np.asfortranarray(rows[kinds == kind]) for kind in np.unique(kinds)}
