"""A Morse potential for each pair of elements, on top of which a network learns.

A network that has only seen bonds vibrate lets them break for about 1 eV, and is too soft where
they are compressed. A Morse curve with the right stiffness has about the right depth and wall.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from ase.data import covalent_radii

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import numbers_of, type_table
from ase_gap.geometry.neighbours import Neighbours, PairArrays

# Saved models rest on these.
_FADE_START = 0.3  # Å beyond r₀
_STEEPNESS, _MOST_STEEPNESS = 2.0, 3.6  # a in 1/Å, and the most that a r₀ can be


class Morse(NamedTuple):
    """V(r) = f(r) (A e² - 2 B e), with e = exp(-a (r - r₀)). Each of the two atoms gets half.

    The length r₀ is the sum of their covalent radii, and a is the lesser of 2 / Å and 3.6 / r₀. The
    switch f begins at r₀ + 0.3 Å, and falls from 1 to 0 over a length called the fade. If it would
    end beyond the cutoff, it is moved in. Its slope adds to the force in a stretched bond, so the
    fade must not be short.

    Attributes
    ----------
    types : by atomic number, the index of an element.
    table : (S, S, 6) r₀, a, the two ends of the switch, and A and B in eV.
    """

    types: Ints
    table: Floats

    @classmethod
    def of(cls, elements: Sequence[str], cutoff: float, fade: float, strengths: Floats) -> Self:
        """Make it from the `fade` in Å, and the (S, S, 2) values of A and B."""
        types = type_table(elements)
        radii = covalent_radii[numbers_of(elements)]
        lengths = radii[:, None] + radii
        end = np.minimum(lengths + _FADE_START + fade, cutoff)
        shape = lengths, np.minimum(_STEEPNESS, _MOST_STEEPNESS / lengths), end - fade, end
        return cls(types, as_floats(np.dstack([*shape, strengths])))

    def energies(self, near: Neighbours) -> tuple[Floats, Floats]:
        """Return the (N,) atoms' energies, and the (P,) slope of its centre's in each distance."""
        return _energies(self.types, self.table, near.arrays)

    def halves(self, first: int, second: int, r: Floats) -> tuple[Floats, Floats]:
        """Return V / 2 and its slope, for two atomic numbers at the (P,) distances r."""
        shape = self.table[self.types[first], self.types[second]]
        values, slopes = np.transpose([_half_at(shape, distance) for distance in r])
        return values, slopes

    def kinks(self, first: int, second: int) -> Floats:
        """Return the two ends of the switch."""
        return self.table[self.types[first], self.types[second], 2:4]


def add_along_pairs(near: Neighbours, weights: Floats, slopes: Floats, out: Floats) -> None:
    """Add to `out`, (P, 3), the gradient of Σ_i w_i ε_i, from the `slopes` of `Morse.energies`."""
    _add_along_pairs(near.arrays, weights, slopes, out)


@compiled
def _add_along_pairs(near: PairArrays, weights: Floats, slopes: Floats, out: Floats) -> None:
    for i in range(len(weights)):
        for p in range(near.offsets[i], near.offsets[i + 1]):
            factor = weights[i] * slopes[p] / near.distances[p]
            for axis in range(3):
                out[p, axis] += factor * near.vectors[p, axis]


@compiled
def _energies(types: Ints, table: Floats, near: PairArrays) -> tuple[Floats, Floats]:
    energies, slopes = np.zeros(len(near.numbers)), np.zeros(len(near.distances))
    for i in range(len(energies)):
        for p in range(near.offsets[i], near.offsets[i + 1]):
            one, other = types[near.numbers[i]], types[near.numbers[near.neighbour[p]]]
            if near.distances[p] < table[one, other, 3]:  # which spares most pairs the call
                half, slopes[p] = _half_at(table[one, other], near.distances[p])
                energies[i] += half
    return energies, slopes


@compiled
def _half_at(shape: Floats, r: float) -> tuple[float, float]:
    length, a, start, end, repulsion, attraction = shape
    e, u = np.exp(a * (length - r)), min(max((end - r) / (end - start), 0.0), 1.0)
    fade = u * u * u * (10 + u * (6 * u - 15))
    fade_slope = -30 * (u * (1 - u)) ** 2 / (end - start)
    half = e * (0.5 * repulsion * e - attraction)
    return fade * half, fade_slope * half - fade * a * e * (repulsion * e - attraction)
