"""Charge that flows along the bonds between unlike atoms, by how long those bonds are.

These are the bond charge increments of force fields such as MMFF (Halgren, J. Comput. Chem. 17,
520, 1996), as functions of distance. They cost a small part of what a network does.
"""

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap.electrostatics.sharing import GUESS
from ase_gap.geometry.neighbours import Neighbours, PairArrays

N_INCREMENTS = 3


class IncrementedOutputs:
    """The (N, 5) `values` that `Sharing` takes, for atoms of these (N,) `types`.

    Each atom has its element's row of the `offsets`. To its first guess of the charge, a neighbour
    at the distance r adds c₀ t² + c₁ t⁴ + c₂ t⁸, where t = 1 - (r / `cutoff`)². The c, in e, are
    ``increments[the atom's type, the neighbour's]``. What one atom gains the other loses.
    """

    def __init__(
        self, increments: Floats, offsets: Floats, types: Ints, near: Neighbours, cutoff: float
    ) -> None:
        gained, self._slopes = _increments(increments, types, near.arrays, cutoff)
        self.values, self._near = offsets[types], near
        self.values[:, GUESS] += gained

    def pull_back(self, by_value: Floats) -> Floats:
        """Turn ∂E/∂(values) into ∂E/∂(pair vector), (P, 3).

        As in a network, what an atom gives its neighbour is on the pair from the atom to that one.
        """
        near = self._near
        return (by_value[near.neighbour, GUESS] * self._slopes)[:, None] * near.vectors


@compiled
def _increments(
    increments: Floats, types: Ints, near: PairArrays, cutoff: float
) -> tuple[Floats, Floats]:
    """Return the (N,) gains, and for each pair the slope of its neighbour's gain, over r."""
    gained, slopes = np.zeros(len(types)), np.empty(len(near.distances))
    for j in range(len(types)):
        for p in range(near.offsets[j], near.offsets[j + 1]):
            i, t = near.neighbour[p], 1 - (near.distances[p] / cutoff) ** 2
            gain, by_t, power, odd_power = 0.0, 0.0, 2, t
            for k in range(N_INCREMENTS):
                part = increments[types[i], types[j], k] * odd_power
                gain, by_t = gain + part * t, by_t + power * part
                power, odd_power = 2 * power, odd_power * odd_power * t
            gained[i] += gain
            slopes[p] = -2 * by_t / cutoff**2
    return gained, slopes
