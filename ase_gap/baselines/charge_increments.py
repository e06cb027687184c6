"""Charge that flows along the bonds between unlike atoms, by how long those bonds are.

These are the bond charge increments of force fields such as MMFF (Halgren, J. Comput. Chem. 17,
520, 1996), as functions of distance. They cost a small part of what a network does.
"""

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.layers import NOT_WANTED
from ase_gap.geometry.neighbours import Neighbours, PairArrays

N_INCREMENTS = 3
#: The powers of t, each the square of the one before.
EXPONENTS = 2 ** np.arange(1, N_INCREMENTS + 1)


class IncrementedOutputs:
    """The (N, 5) `values` that `Sharing` takes, for atoms of these (N,) `types`.

    Each atom has its element's row of the (S, 5) `offsets`. To its output k, a neighbour at the
    distance r adds c₀ t² + c₁ t⁴ + c₂ t⁸, where t = 1 - (r / `cutoff`)². The c are
    ``increments[the atom's type, the neighbour's, :, k]``.
    """

    def __init__(
        self, increments: Floats, offsets: Floats, types: Ints, near: Neighbours, cutoff: float
    ) -> None:
        self._types, self._near, self._cutoff = types, near, cutoff
        self._own = types, np.arange(len(types))
        self._increments = increments.reshape(len(offsets), -1, offsets.shape[1])
        self._sums = _sums_of_powers(types, len(offsets), near.arrays, cutoff)
        self.values = offsets[types] + (self._sums @ self._increments)[self._own]

    def pull_back(
        self, by_value: Floats, by_parameter: Floats = NOT_WANTED, moves: bool = True
    ) -> Floats:
        """Turn ∂E/∂(values) into ∂E/∂(pair vector), (P, 3), which is empty unless it `moves`.

        As in a network, what an atom gives its neighbour is on the pair from the atom to that one.
        To any `by_parameter` it adds the gradient in the increments, and then that in the offsets.
        """
        if len(by_parameter):
            one_hot = self._types == np.arange(len(self._increments))[:, None]
            by_increment = one_hot[:, None] * self._sums.T @ by_value
            by_parameter += np.append(by_increment, one_hot @ by_value)
        if not moves:
            return np.empty((0, 3))
        by_sum = (by_value @ self._increments.swapaxes(1, 2))[self._own]
        return _pull_back(by_sum, self._types, self._near.arrays, self._cutoff)


@compiled
def _sums_of_powers(types: Ints, n_types: int, near: PairArrays, cutoff: float) -> Floats:
    """Return (N, 3 S), the sums of t², t⁴ and t⁸ over each atom's neighbours of each type."""
    sums = np.zeros((len(types), N_INCREMENTS * n_types))
    for j in range(len(types)):
        for p in range(near.offsets[j], near.offsets[j + 1]):
            power = 1 - (near.distances[p] / cutoff) ** 2
            for n in range(N_INCREMENTS):
                power *= power
                sums[near.neighbour[p], N_INCREMENTS * types[j] + n] += power
    return sums


@compiled
def _pull_back(by_sum: Floats, types: Ints, near: PairArrays, cutoff: float) -> Floats:
    by_vector, per_square = np.empty((len(near.distances), 3)), 1 / cutoff**2
    for j in range(len(types)):
        for p in range(near.offsets[j], near.offsets[j + 1]):
            t = 1 - near.distances[p] ** 2 * per_square
            by_t, exponent, odd_power = 0.0, 2, t
            for column in range(N_INCREMENTS * types[j], N_INCREMENTS * (types[j] + 1)):
                by_t += exponent * odd_power * by_sum[near.neighbour[p], column]
                exponent, odd_power = 2 * exponent, odd_power * odd_power * t
            for axis in range(3):
                by_vector[p, axis] = -2 * per_square * by_t * near.vectors[p, axis]
    return by_vector
