"""Add the rows of all frames to the triangular factors, pausing for checkpoints."""

from collections.abc import Iterator, Sequence

import numpy as np

from ase_gap._support.arrays import Bools
from ase_gap.data.noise import Target
from ase_gap.data.spool import subset
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.linear.rows import RIGHT_HAND_SIDES
from ase_gap.fitting.running.checkpoint import Checkpointer
from ase_gap.fitting.running.workers import ALL_KINDS, FOLDS, Factors, Workers
from ase_gap.model import FittedTerm


def accumulate(
    factors: Factors,
    done: Bools,
    terms: Sequence[FittedTerm],
    targets: Sequence[Target],
    in_folds: bool,
    workers: Workers,
    checkpointer: Checkpointer,
) -> Iterator[None]:
    """Add the frames that are not `done` to the factors, and yield once for each."""
    # Frames are dealt out in turn, so that each fold samples every part of a sorted file.
    folds = np.arange(len(targets)) % (FOLDS if in_folds else 1)
    for fold in range(folds.max() + 1):
        while len(waiting := np.flatnonzero(~done & (folds == fold))):
            queue, taken = subset(targets, waiting), 0
            fold_kept_apart = fold if in_folds else None
            for count in workers.absorb(
                factors, terms, queue, fold_kept_apart, checkpointer.deadline
            ):
                taken += count
                yield from [None] * count
            done[waiting[:taken]] = True
            checkpointer.save(terms, done, factors)


def combined(
    factors: Factors,
    terms: Sequence[FittedTerm],
    delta_factors: Sequence[float],
    sigmas: dict[str, float],
    threads: int,
) -> Factor:
    """Merge the factors into one, and empty `factors`.

    Tuning has multiplied each term's δ by its entry of `delta_factors`, and each kind's σ by its
    entry of `sigmas`. Columns grow as δ² and rows as 1 / σ, so no row needs to be made again.
    """
    columns = np.repeat(np.square(delta_factors), [term.size for term in terms])
    columns = np.append(columns, np.ones(RIGHT_HAND_SIDES))
    if list(factors) == [(ALL_KINDS, 0)] and (columns == 1).all():
        return factors.pop((ALL_KINDS, 0))
    total = Factor(len(columns))
    for key in sorted(factors):
        total.merge(factors.pop(key), columns / sigmas.get(key[0], 1.0), threads)
    return total
