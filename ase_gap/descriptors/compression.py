"""QUIP's ways of shortening a SOAP vector, by summing or mixing its densities' functions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.elements import symbols
from ase_gap._support.errors import GAPError
from ase_gap._support.options import flag, whole
from ase_gap._support.spec import Spec

_MOST_CHANNELS = 2048
_MODULUS = 2**31 - 1
_SINGLE_PRECISION_ROOT_2 = float(np.sqrt(np.float32(2)))


class Scheme(NamedTuple):
    """The channels that a compression makes, and the products of them that it keeps.

    Attributes
    ----------
    mixing : (species, n_max, channels) U, followed by U′ if that differs.
    pairs, scales : (P, 2) the two channels of each product, and its (P,) factor.
    """

    mixing: Floats
    pairs: Ints
    scales: Floats


@dataclass(frozen=True, kw_only=True)
class Compression(Spec, stored_as="compression"):
    """Two constant matrices U and U′, which give the spectrum Q_IJl = Σ_m (Uᵀ C)_I,lm (U′ᵀ C)_J,lm.

    Their rows are SOAP's pairs of an element and a radial function. There are three kinds: sums,
    random mixtures and groups. The names and the numbers are QUIP's. A scheme in which U = U′ is
    symmetric, and keeps each product once.

    Parameters
    ----------
    nu_R, nu_S : how many of the two matrices keep the radial index, and how many the element. The
        others sum over it.
    Z_mix, R_mix : mix the elements, the radial functions or both into `K` random channels.
    sym_mix : use the same mixtures for U′ as for U.
    mix_shift : a seed for the mixtures.
    Z_map : groups of elements, such as ``[["O"], ["V", "Nb"]]``, each of which shares one density.
    second_Z_map : other groups, for U′.
    coupling : if false, keep only the products within each channel, whose number grows as K.
    """

    nu_R: int = 2
    nu_S: int = 2
    Z_mix: bool = False
    R_mix: bool = False
    sym_mix: bool = False
    K: int = 0
    mix_shift: int = 0
    Z_map: Sequence[Sequence[str]] = ()
    second_Z_map: Sequence[Sequence[str]] = ()
    coupling: bool = True

    def __post_init__(self) -> None:
        self._settle_by(Z_mix=flag, R_mix=flag, sym_mix=flag, coupling=flag)
        for name in ("Z_map", "second_Z_map"):
            self._settle(**{name: tuple(symbols(name, group) for group in getattr(self, name))})
        self._settle(
            nu_R=whole("nu_R", self.nu_R, 0, 2),
            nu_S=whole("nu_S", self.nu_S, 0, 2),
            K=whole("K", self.K, int(self._mixes)),
            mix_shift=whole("mix_shift", self.mix_shift, 0, 2**30),
        )
        if not self._mixes and (self.sym_mix or self.K or self.mix_shift):
            raise GAPError("sym_mix, K and mix_shift belong to a mixture. Add Z_mix or R_mix.")
        if self.second_Z_map and not self.Z_map:
            raise GAPError("second_Z_map needs a first Z_map. Give that too.")
        if self._mixes + bool(self.Z_map) + ((self.nu_R, self.nu_S) != (2, 2)) > 1:
            raise GAPError("nu_R or nu_S, mixing and Z_map do not go together. Keep one of them.")

    @property
    def _mixes(self) -> bool:
        return self.Z_mix or self.R_mix

    @property
    def is_symmetric(self) -> bool:
        if self._mixes:
            return self.sym_mix
        return not self.second_Z_map and 1 not in (self.nu_R, self.nu_S)

    def count(self, n_species: int, n_max: int) -> int:
        """Return how many products it keeps, without listing them."""
        first, second = (self._width(n_species, n_max, side) for side in (0, 1))
        if max(first, second) > _MOST_CHANNELS:
            raise GAPError(
                f"this compression has {max(first, second)} channels, and the limit is "
                f"{_MOST_CHANNELS}. Lower K or n_max."
            )
        if self.coupling:
            return first * (first + 1) // 2 if self.is_symmetric else first * second
        if first != second:
            raise GAPError(
                f"coupling=False pairs the channels of U and U′, but they have {first} and "
                f"{second}. Leave the coupling on."
            )
        if self.Z_mix == self.R_mix:
            return first
        each = n_max if self.Z_mix else n_species
        return self.K * (each * (each + 1) // 2 if self.sym_mix else each * each)

    def scheme(self, species: Sequence[str], n_max: int) -> Scheme:
        """Return the channels and products for these densities, in the order of QUIP's SOAP."""
        sides = [self._matrix(species, n_max, side) for side in range(2 - self.is_symmetric)]
        first, second = sides[0].shape[2], sides[-1].shape[2]
        listed = product(range(first), range(second))
        pairs = np.array(
            [*(listed if self.coupling else self._uncoupled(first, len(species), n_max))]
        )
        if not self.is_symmetric:
            return Scheme(np.concatenate(sides, axis=2), pairs + [0, first], np.ones(len(pairs)))
        pairs = pairs[pairs[:, 0] >= pairs[:, 1]]
        root = np.sqrt(2) if self.coupling else _SINGLE_PRECISION_ROOT_2
        return Scheme(sides[0], pairs, np.where(pairs[:, 0] == pairs[:, 1], 1.0, root))

    def _uncoupled(self, width: int, n_species: int, n_max: int) -> Iterator[tuple[int, int]]:
        if self.Z_mix == self.R_mix:
            yield from zip(range(width), range(width), strict=True)
        elif self.Z_mix:
            for k, n, other in product(range(self.K), range(n_max), range(n_max)):
                yield k * n_max + n, k * n_max + other
        else:
            for z, other, k in product(range(n_species), range(n_species), range(self.K)):
                yield z * self.K + k, other * self.K + k

    def _groups(self, side: int) -> Sequence[Sequence[str]]:
        return self.second_Z_map if side and self.second_Z_map else self.Z_map

    def _width(self, n_species: int, n_max: int, side: int) -> int:
        if self._mixes:
            return self.K * (1 if self.Z_mix else n_species) * (1 if self.R_mix else n_max)
        elements = len(self._groups(side)) or (n_species if self.nu_S > side else 1)
        return elements * (n_max if self.nu_R > side else 1)

    def _matrix(self, species: Sequence[str], n_max: int, side: int) -> Floats:
        """Return U for side 0 and U′ for side 1, as (species, n_max, channels)."""
        by_element: Floats = (
            np.eye(len(species)) if self.nu_S > side else np.ones((len(species), 1))
        )
        by_function: Floats = np.eye(n_max) if self.nu_R > side else np.ones((n_max, 1))
        seed = self.mix_shift + 200 * (side + 1)
        if groups := self._groups(side):
            by_element = np.array([[name in group for group in groups] for name in species], float)
        if self.Z_mix:
            count = self.K * (n_max if self.R_mix else 1)
            numbers = [atomic_numbers.get(name, 0) for name in species]
            by_element = np.array([_normal_numbers(seed + number, count) for number in numbers])
            if self.R_mix:
                return by_element.reshape(len(species), n_max, self.K)
        elif self.R_mix:
            by_function = _normal_numbers(seed + n_max, n_max * self.K).reshape(n_max, self.K)
        return as_floats(np.kron(by_element, by_function)).reshape(len(species), n_max, -1)


def _normal_numbers(seed: int, count: int) -> Floats:
    """Return QUIP's normal numbers: Marsaglia's polar method, on the Park–Miller generator."""

    def uniform() -> Iterator[float]:
        state = seed
        while True:
            state = 16807 * state % _MODULUS
            yield 2 * state / _MODULUS - 1

    stream = islice(uniform(), 100, None)
    points = ((x, x * x + y * y) for x, y in zip(stream, stream, strict=True))
    inside = (x * math.sqrt(-2 * math.log(square) / square) for x, square in points if square <= 1)
    return np.fromiter(inside, float, count)
