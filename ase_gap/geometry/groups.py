"""Pairs and triplets of atoms or of molecules, each listed once and in a definite order."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_floats, as_ints
from ase_gap._support.compiled import compiled
from ase_gap._support.errors import GAPError
from ase_gap._support.memory import check_memory
from ase_gap.geometry.chain_rule import spread_by_instance
from ase_gap.geometry.neighbours import Neighbours

# A bond is judged from several centres, with different round-off. That must not matter at
# the round distances of a perfect crystal, and the cutoff function is zero here anyway.
_MARGIN = 1.2345e-7
MAX_TRIPLET_NEIGHBOURS = 1500
_BYTES_PER_TRIPLET = 400


@dataclass(frozen=True, eq=False)
class GroupLinks(Neighbours):
    """The vectors from each group's first atom to its others, listed as if they were bonds.

    Each group has `links` of them in a row.
    """

    links: int
    #: What has been worked out from them, for as long as they are kept.
    derived: dict[bytes, Any] = field(default_factory=dict, init=False)

    def add_virials(self, gradient: Floats, out: Floats) -> None:
        """Share each group's virial equally, since which atom is its first means nothing."""
        pairs = np.arange(len(gradient))
        offsets = np.arange(0, len(pairs) + 1, self.links)
        virials = spread_by_instance(self, pairs, offsets, gradient).virials / (self.links + 1)
        members = np.column_stack(
            [self.centre[:: self.links], self.neighbour.reshape(-1, self.links)]
        )
        np.add.at(out, members, virials[:, None])


class Groups(NamedTuple):
    """Groups of K atoms or molecules, as their indices, (I, K), and positions, (I, K, 3).

    The positions are relative, so a group is whole even across a periodic boundary.
    """

    members: Ints
    positions: Floats

    def where(self, kept: np.ndarray) -> "Groups":
        return Groups(self.members[kept], self.positions[kept])

    def reordered(self, order: Ints) -> "Groups":
        rows = np.arange(len(self.members))[:, None]
        return Groups(self.members[rows, order], self.positions[rows, order])

    def as_neighbours(self, numbers: Ints) -> Neighbours:
        """List each group as the K - 1 vectors from its first atom to the others."""
        members, positions = self.where(np.argsort(self.members[:, 0], kind="stable"))
        centre = np.repeat(members[:, 0], members.shape[1] - 1)
        vectors = as_floats((positions[:, 1:] - positions[:, :1]).reshape(-1, 3))
        return GroupLinks(
            links=members.shape[1] - 1,
            numbers=numbers,
            offsets=np.searchsorted(centre, np.arange(len(numbers) + 1)),
            centre=centre,
            neighbour=as_ints(members[:, 1:].ravel()),
            vectors=vectors,
            distances=np.sqrt(np.einsum("pa,pa->p", vectors, vectors)),
            forward=np.ones(len(centre), dtype=bool),
        )


def check_triplets(counts: Ints) -> None:
    """Refuse to list the triplets of centres with so many neighbours, if they are too many."""
    if counts.max(initial=0) > MAX_TRIPLET_NEIGHBOURS:
        raise GAPError(
            f"an atom has {counts.max()} neighbours, and the limit for three-body terms is "
            f"{MAX_TRIPLET_NEIGHBOURS}. Shorten their cutoff, and check that lengths are in Å."
        )
    check_memory(
        _BYTES_PER_TRIPLET * float(counts @ counts) / 2, "the triplets", "Use fewer atoms."
    )


def pairs(near: Neighbours, in_order: bool) -> Groups:
    """Return each pair once, if so asked in ascending order of `near.numbers`."""
    groups = _around_centres(near, near.forward.nonzero()[0][:, None])
    if not in_order:
        return groups
    return groups.reordered(np.argsort(near.numbers[groups.members], axis=1, kind="stable"))


def centred_triplets(near: Neighbours, cell: Floats) -> Groups:
    """Return each centre with every two of its neighbours, those two in sorted order."""
    check_triplets(near.counts)
    groups = _around_centres(near, _pairs_of_bonds(near.offsets, near.distances, np.inf))
    ends = Groups(groups.members[:, 1:], groups.positions[:, 1:])
    order = _sorted_order(ends, near.numbers, cell) + 1
    return groups.reordered(np.column_stack([np.zeros(len(order), dtype=np.int64), order]))


def connected_triplets(near: Neighbours, cell: Floats, cutoff: float) -> Groups:
    """Return each triplet with at least two bonds once, in sorted order."""
    check_triplets(near.counts)
    bonded = cutoff - _MARGIN
    groups = _around_centres(near, _pairs_of_bonds(near.offsets, near.distances, bonded))
    order = _sorted_order(groups, near.numbers, cell)
    closed = np.linalg.norm(groups.positions[:, 1] - groups.positions[:, 2], axis=1) < bonded
    return groups.reordered(order).where(~closed | (order[:, 0] == 0))


def _around_centres(near: Neighbours, bonds: Ints) -> Groups:
    positions = np.zeros((len(bonds), bonds.shape[1] + 1, 3))
    positions[:, 1:] = near.vectors[bonds]
    return Groups(np.column_stack([near.centre[bonds[:, 0]], near.neighbour[bonds]]), positions)


def _sorted_order(groups: Groups, numbers: Ints, cell: Floats) -> Ints:
    """Order by number, then by index, then images of one atom by their cell shift."""
    shifts = groups.positions @ (np.linalg.pinv(cell) @ [1e6, 1e3, 1])
    return np.lexsort((shifts, groups.members, numbers[groups.members]), axis=1)


@compiled
def _pairs_of_bonds(offsets: Ints, distances: Floats, longest: float) -> Ints:
    most = 0
    for i in range(len(offsets) - 1):
        most += (offsets[i + 1] - offsets[i]) ** 2 // 2
    bonds, found = np.empty((most, 2), dtype=np.int64), 0
    for i in range(len(offsets) - 1):
        for j in range(offsets[i], offsets[i + 1]):
            for k in range(j + 1, offsets[i + 1]):
                if distances[j] < longest and distances[k] < longest:
                    bonds[found, 0], bonds[found, 1] = j, k
                    found += 1
    return bonds[:found]
