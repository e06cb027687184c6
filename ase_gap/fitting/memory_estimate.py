"""Estimate the peak memory of a sparse fit, as the largest need of any of its stages.

Sizes here are counted in doubles. M is the number of sparse points of all terms.
"""

from collections.abc import Sequence

import numpy as np

from ase_gap._support.errors import located
from ase_gap.data.label_kinds import SOURCES
from ase_gap.data.labels import Example
from ase_gap.descriptors.blocks import estimate_instances
from ase_gap.fitting.fence.sampling import doubles_held
from ase_gap.fitting.points.candidates import expected_pool
from ase_gap.fitting.points.methods import round_size
from ase_gap.fitting.running.workers import FOLDS
from ase_gap.fitting.training_set import TrainingSet
from ase_gap.geometry.neighbours import Structure
from ase_gap.model import Term
from ase_gap.model.evaluation import reach_of

INTERPRETER_BYTES = 250e6
_DOUBLES_PER_PAIR = 20  # the search, the list within each cutoff, and a gradient
_TUNING_PER_KIND = 4.2  # times M², as measured: a Gram matrix, and the copies made of it
_CALIBRATION = 1e7  # the leverages of one frame's rows


def peak_bytes(
    terms: Sequence[Term],
    sizes: Sequence[int],
    data: TrainingSet,
    threads: int,
    *,
    tunes: bool,
    in_folds: bool,
    checkpoints: bool,
    fenced: bool,
) -> float:
    """Estimate the peak memory of a fit whose terms get `sizes` sparse points.

    `in_folds` says that the factors are kept apart by kind and fold, as tuning the noise needs.
    """
    total, largest = sum(sizes), len(data.largest.atoms)
    dimensions = np.array([term.descriptor.dimension for term in terms], dtype=float)
    pairs, vectors = _per_atom(terms, data.largest)
    at_work = min(threads * largest, data.n_atoms)
    queued = min((1 if threads == 1 else 2 * threads + 1) * largest, data.n_atoms)
    frames = at_work * pairs * _DOUBLES_PER_PAIR

    pools = [
        expected_pool(size, int(dimension), data.n_atoms)
        for size, dimension in zip(sizes, dimensions, strict=True)
    ]
    tables = sorted(
        size * min(pool, round_size(size)) for size, pool in zip(sizes, pools, strict=True)
    )
    describing = frames + (queued + largest) * vectors
    choosing = 1.5 * np.dot(pools, dimensions) + max(sum(tables[-threads:]), describing)

    factors = total**2 / 2 * (FOLDS + 1 if in_folds else 1)
    points = 3 * np.dot(sizes, dimensions)
    rows = min((1 if threads == 1 else 4 * threads) * (512 + 3 * largest), data.n_labels)
    jacobians = threads * (6e6 + 300 * dimensions.max()) + 6 * at_work * total
    folding = 2 * rows * total + jacobians + frames + _CALIBRATION
    # A save packs a copy of the factors, and builds the whole file in memory.
    saving = 2.2 * factors + points if checkpoints else 0
    kinds = max(len({SOURCES[source].name for source in data.label_names}), 2)
    tuning = _TUNING_PER_KIND * kinds if in_folds else 5
    solving = tuning * total**2 if tunes else 2 * max(sizes) ** 2
    fitting = factors + points + max(folding, saving, solving)
    fencing = total**2 / 2 + points + doubles_held([term.descriptor for term in terms]) * fenced
    return float(INTERPRETER_BYTES + 8 * max(choosing, fitting, fencing))


def _per_atom(terms: Sequence[Term], example: Example) -> tuple[float, float]:
    """Return a frame's neighbours, and the doubles in its vectors for all terms, for each atom."""
    structure, size = Structure(example.atoms, reach_of(terms)), len(example.atoms)
    pairs, vectors = 0, 0.0
    with located(example.place):
        for descriptor in (term.descriptor for term in terms):
            near = descriptor.find_neighbours(structure)
            pairs = max(pairs, len(near.centre))
            vectors += estimate_instances(descriptor, near) * (descriptor.dimension + 1)
    return pairs / size, vectors / size
