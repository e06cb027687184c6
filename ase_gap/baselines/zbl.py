"""The screened nuclear repulsion of Ziegler, Biersack and Littmark."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.data import covalent_radii

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite, flag, non_negative, optional, positive
from ase_gap.baselines.pair_potential import PairPotential
from ase_gap.potential import PotentialCalculator

_COULOMB = 14.399645805358887  # eV Å, rounded as in QUIP so that models carry over exactly
_SCREENING_LENGTH = 0.4685
_AMPLITUDES = np.array([0.18175, 0.50986, 0.28022, 0.02817])
_DECAYS = np.array([3.1998, 0.94229, 0.4029, 0.20162])
_BOND_FRACTION = 0.9


class ZBL(PotentialCalculator):
    """The universal repulsion between nuclei, for any elements, smoothly cut off.

    V(r) = S(r) Z₁ Z₂ e² φ(r (Z₁^0.23 + Z₂^0.23) / 0.4685 Å) / (4π ε₀ r), where φ is the sum
    of four exponentials and S = 1 - 35u⁴ + 84u⁵ - 70u⁶ + 20u⁷ falls from 1 to 0 over the last
    `cutoff_width` before the cutoff.

    Parameters
    ----------
    cutoff : in Å. By default each pair has its own, 0.9 of the sum of its covalent radii,
        which leaves ordinary bonds alone.
    cutoff_width : in Å, by default half the cutoff.
    """

    def __init__(self, *, cutoff: float | None = None, cutoff_width: float | None = None) -> None:
        if cutoff_width is not None:
            positive("cutoff_width", cutoff_width)
        super().__init__(ZBLPotential(cutoff, cutoff_width))


@dataclass(frozen=True)
class ZBLPotential(PairPotential, stored_as="zbl"):
    """The potential behind `ZBL`.

    QUIP's files may also ask for no switch (a width of 0), for V at the cutoff to be subtracted
    (`shift`), or for a factor (`scale`).
    """

    cutoff: float | None
    cutoff_width: float | None
    shift: bool = False
    scale: float = 1.0

    def __post_init__(self) -> None:
        self._settle_by(shift=flag, scale=finite)
        self._settle_by(cutoff=optional(positive), cutoff_width=optional(non_negative))
        if self.cutoff_width is not None and self.cutoff is None:
            raise GAPError("ZBL's cutoff_width goes with a cutoff. Give both, or neither.")

    def summary(self) -> str:
        return "ZBL" if self.cutoff is None else f"ZBL({self.cutoff:g} Å)"

    def reach_among(self, numbers: Ints) -> float:
        return self.cutoff or 2 * _BOND_FRACTION * covalent_radii[numbers].max(initial=0.2)

    def curve(self, first: Ints, second: Ints, r: Floats) -> tuple[Floats, Floats]:
        cutoffs, width = self._switch(first, second)
        values, slopes = screened_coulomb(first, second, r)
        if self.shift:
            values -= screened_coulomb(first, second, cutoffs + 0 * r)[0]
        if self.cutoff_width != 0:
            switch, switch_slope = smooth_switch(r, cutoffs, width)
            values, slopes = values * switch, slopes * switch + values * switch_slope
        return self.scale * values, self.scale * slopes

    def kinks(self, first: int, second: int) -> Floats:
        cutoff, width = self._switch(first, second)
        return np.array([cutoff - width, cutoff])

    def _switch(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Return the cutoffs of pairs of atomic numbers, and the widths of their switches."""
        cutoffs = self.cutoff or _BOND_FRACTION * (covalent_radii[first] + covalent_radii[second])
        return cutoffs, cutoffs / 2 if self.cutoff_width is None else self.cutoff_width


def screened_coulomb(first: Ints, second: Ints, r: Floats) -> tuple[Floats, Floats]:
    """Return the repulsion with no cutoff, and its slope."""
    per_length = (first**0.23 + second**0.23) / _SCREENING_LENGTH
    terms = _AMPLITUDES * np.exp(-np.outer(r * per_length, _DECAYS))
    coulomb = _COULOMB * first * second / r
    values = coulomb * terms.sum(axis=1)
    return values, -values / r - coulomb * per_length * (terms @ _DECAYS)


def smooth_switch(
    r: Floats, cutoff: float | Floats, width: float | Floats
) -> tuple[Floats, Floats]:
    """Return S and S′. Three derivatives of S vanish at both ends of the transition."""
    u = np.clip((r - cutoff + width) / width, 0, 1)
    return (1 - u) ** 4 * (1 + u * (4 + u * (10 + 20 * u))), -140 * (u * (1 - u)) ** 3 / width
