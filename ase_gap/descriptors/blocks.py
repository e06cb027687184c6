"""Work on a structure a block of centres at a time, so that memory stays small and in cache."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ase_gap._support.arrays import Ints
from ase_gap.descriptors.base import Descriptor, Instances
from ase_gap.geometry.neighbours import Neighbours

_TOO_FEW_TO_SPLIT = 30  # pairs
_BUDGET_FOR_VECTORS = 2_000_000


def blocks_of(
    descriptor: Descriptor,
    neighbours: Neighbours,
    centres: Ints,
    budget: float,
    per_link: float,
    per_pair: float = 0,
) -> list[Ints]:
    """Split the centres into even blocks that each cost about `budget`, in doubles held."""

    def cost_of(counts: Any) -> Any:
        return per_link * (descriptor.estimate_links(counts) + 1) + per_pair * counts

    if len(centres) == 0:
        return []
    if descriptor.shares_links:  # each block would repeat the work of those around it
        return [centres]
    n_pairs = len(neighbours.centre)
    few = n_pairs <= _TOO_FEW_TO_SPLIT or cost_of(n_pairs) + per_link * len(centres) <= budget
    if few or len(centres) * cost_of(neighbours.most_neighbours) <= budget:
        return [centres]
    cost = np.cumsum(cost_of(neighbours.counts[centres]))
    if cost[-1] <= budget:
        return [centres]
    edges = np.linspace(0, cost[-1], int(cost[-1] / budget) + 2)[1:-1]
    return [block for block in np.split(centres, np.searchsorted(cost, edges)) if len(block)]


def instances_by_block(
    descriptor: Descriptor, neighbours: Neighbours
) -> Iterator[tuple[Instances, float]]:
    """Yield all instances a block at a time, each with the share of the centres that it covers."""
    centres, per_link = descriptor.find_centres(neighbours), descriptor.dimension + 10
    for block in blocks_of(descriptor, neighbours, centres, _BUDGET_FOR_VECTORS, per_link):
        yield descriptor.instances(neighbours, block), len(block) / len(centres)


def estimate_instances(descriptor: Descriptor, neighbours: Neighbours) -> float:
    """Return how many instances a structure has, as judged from its first block."""
    blocks = instances_by_block(descriptor, neighbours)
    return next((len(found.weights) / share for found, share in blocks), 0.0)
