"""Smooth counts of an atom's covalent bonds, and of the contacts that are about to become bonds."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from ase.data import covalent_radii

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.elements import numbers_of, type_table
from ase_gap.geometry.neighbours import Neighbours, PairArrays

#: The three functions of a pair's distance.
BOND, CONTACT, BRIDGE = 0, 1, 2
# Where each begins and ends its fall, in Å beyond the sum of the covalent radii. Saved models rest
# on these.
_BOND_ALONE, _BOND_BESIDE_CONTACTS = (0.1, 0.85), (-0.3, 0.5)
_CONTACT, _BRIDGE = (0.1, 1.1), (0.0, 0.9)
_BOND_AS_IN_WATER = 0.0, 0.65  # or its hydrogen bonds would count, and leave room for a proton


class BondCounter(NamedTuple):
    """Gives each atom S + 1 counts n: its bonds to each of S species, and last their total.

    Three functions of a pair's distance fall from 1 to 0 as cosines: the bond b, the longer contact
    c, and the bridge g. The neighbour j of the atom i counts as

        b(r_ij) + [c(r_ij) - b(r_ij)] f(Σ_k g(r_ik) g(r_jk)),

    where f falls likewise between 0 and 1. So a contact is not counted if some atom k is bonded to
    both ends, as across any bond angle. Protons move easily, so a pair with hydrogen at either end
    counts in the total alone. Other elements neither count nor are counted.

    Attributes
    ----------
    types : by atomic number, the index of a species or -1.
    weights : (S, S, S + 1) 1 for each count that a pair adds to, and otherwise 0.
    falls : (S, S, 3, 2) the distances in Å at which b, c and g begin and end their fall.
    """

    types: Ints
    weights: Floats
    falls: Floats

    @classmethod
    def of(cls, species: Sequence[str], contacts: bool) -> Self:
        """Without `contacts` c is the same as b, as it always is for a pair with hydrogen."""
        numbers = numbers_of(species)
        has_hydrogen = np.minimum.outer(numbers, numbers) == 1
        beyond = np.tile([_BOND_ALONE, _BOND_ALONE, _BRIDGE], (*has_hydrogen.shape, 1, 1))
        if contacts:
            beyond[~has_hydrogen, :BRIDGE] = _BOND_BESIDE_CONTACTS, _CONTACT
            as_in_water = has_hydrogen & np.isin(np.maximum.outer(numbers, numbers), [1, 8])
            beyond[as_in_water, :BRIDGE] = _BOND_AS_IN_WATER
        lengths = np.add.outer(covalent_radii[numbers], covalent_radii[numbers])
        weights = np.ones((*has_hydrogen.shape, len(numbers) + 1))
        weights[..., :-1] = ~has_hydrogen[..., None] * np.eye(len(numbers))
        return cls(type_table(species), weights, lengths[..., None, None] + beyond)

    @property
    def cutoff(self) -> float:
        return float(self.falls[:, :, CONTACT].max())

    def counts(self, near: Neighbours, centres: Ints) -> Floats:
        """Return n, (I, S + 1), for centres that are of the species."""
        return count_bonds(self, near.arrays, centres, np.empty((0, 0)))[0]

    def function(self, which: int, one: int, other: int, r: Floats) -> tuple[Floats, Floats]:
        """Return b, c or g and its slope, for two atomic numbers at the (P,) distances r."""
        fall = self.falls[self.types[one], self.types[other], which]
        values, slopes = np.transpose([_falling(distance, fall[0], fall[1]) for distance in r])
        return values, slopes


@compiled
def _falling(u: float, start: float, end: float) -> tuple[float, float]:
    """Return what falls as a cosine from 1 at the start to 0 at the end, and its slope."""
    if not start < u < end:
        return 1.0 if u <= start else 0.0, 0.0
    angle = np.pi * (u - start) / (end - start)
    return 0.5 + 0.5 * np.cos(angle), -0.5 * np.pi * np.sin(angle) / (end - start)


@inlined
def _of_pair(falls: Floats, one: int, other: int, which: int, r: float) -> tuple[float, float]:
    if other < 0:
        return 0.0, 0.0
    return _falling(r, falls[one, other, which, 0], falls[one, other, which, 1])


@compiled
def count_bonds(
    counter: BondCounter, near: PairArrays, centres: Ints, by_count: Floats
) -> tuple[Floats, Floats]:
    """Return n, (I, S + 1), and ∂E/∂(pair vector) for all L pairs of the centres, (L, 3).

    That follows from `by_count`, which is ∂E/∂n. If it is empty, the gradient is left at zero.
    """
    counts = np.zeros((len(centres), counter.weights.shape[2]))
    gradient = np.zeros((np.sum(near.offsets[centres + 1] - near.offsets[centres]), 3))
    left = gradient
    for n, i in enumerate(centres):
        own, first = counter.types[near.numbers[i]], near.offsets[i]
        for p in range(first, near.offsets[i + 1]):
            other, r = counter.types[near.numbers[near.neighbour[p]]], near.distances[p]
            contact, contact_slope = _of_pair(counter.falls, own, other, CONTACT, r)
            if contact == 0:
                continue
            bond, bond_slope = _of_pair(counter.falls, own, other, BOND, r)
            bridges = _bridges(counter, near, i, p, 0.0, left) if contact != bond else 0.0
            share, share_slope = _falling(bridges, 0.0, 1.0)
            weight = 0.0
            for k, added in enumerate(counter.weights[own, other]):
                counts[n, k] += added * (bond + (contact - bond) * share)
                weight += added * by_count[n, k] if len(by_count) else 0.0
            if weight != 0:
                along = weight * (bond_slope + (contact_slope - bond_slope) * share) / r
                for axis in range(3):
                    left[p - first, axis] += along * near.vectors[p, axis]
                if share_slope != 0:
                    _bridges(counter, near, i, p, weight * (contact - bond) * share_slope, left)
        left = left[near.offsets[i + 1] - first :]
    return counts, gradient


@compiled
def _bridges(
    counter: BondCounter, near: PairArrays, i: int, p: int, weight: float, gradient: Floats
) -> float:
    """Return Σ_k g(r_ik) g(r_jk) for the pair p of the atom i, and add `weight` × its gradient."""
    types, first, total = counter.types, near.offsets[i], 0.0
    own, other = types[near.numbers[i]], types[near.numbers[near.neighbour[p]]]
    for q in range(first, near.offsets[i + 1]):
        third = types[near.numbers[near.neighbour[q]]]
        inner, inner_slope = _of_pair(counter.falls, own, third, BRIDGE, near.distances[q])
        if q == p or inner == 0:
            continue
        square = 0.0
        for axis in range(3):
            square += (near.vectors[p, axis] - near.vectors[q, axis]) ** 2
        outer, outer_slope = _of_pair(counter.falls, other, third, BRIDGE, np.sqrt(square))
        total += inner * outer
        along = weight * inner_slope * outer / near.distances[q]
        across = weight * inner * outer_slope / np.sqrt(square)
        for axis in range(3):
            apart = near.vectors[p, axis] - near.vectors[q, axis]
            gradient[p - first, axis] += across * apart
            gradient[q - first, axis] += along * near.vectors[q, axis] - across * apart
    return total
