"""What a run is asked to cover, and what it may spend."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.elements import symbols_of
from ase_gap._support.errors import GAPError, abridge
from ase_gap._support.options import finite

_WIDE_RANGE = 5.0  # GPa, beyond which the middle is explored too
_LOWEST, _HIGHEST = -50.0, 5000.0  # GPa


class Scope(NamedTuple):
    """The user's wishes.

    Attributes
    ----------
    temperature : the highest, in K.
    pressure : the lowest and the highest, in GPa.
    budget, max_atoms : the most calls, and the most atoms in one.
    trajectory : frames of the user's own runs, from which to label.
    """

    temperature: float
    pressure: tuple[float, float]
    budget: int
    max_atoms: int
    trajectory: Sequence[Atoms] = ()

    @property
    def pressures(self) -> list[float]:
        """The one to three pressures at which crystals are relaxed and MD is run, ascending."""
        low, high = self.pressure
        # A third of the way, since matter grows stiffer as it is squeezed.
        middle = [low + (high - low) / 3] * (high - low > _WIDE_RANGE)
        return sorted({low, *middle, high})

    @property
    def conditions(self) -> list[float]:
        """Three numbers that each grow as more is asked for."""
        return [self.temperature, -self.pressure[0], self.pressure[1]]

    def exceeds(self, conditions: Sequence[float] | None) -> bool:
        """Whether it asks for more than some `conditions`, or with none for any pressure."""
        return bool(np.greater(self.conditions, conditions or (np.inf, 0, 0)).any())

    def check_suits(self, starts: Sequence[Atoms]) -> None:
        """Refuse a trajectory or a pressure that these starts could not serve."""
        known, met = (
            {symbol for atoms in frames for symbol in symbols_of(atoms.numbers)}
            for frames in (starts, self.trajectory)
        )
        if unknown := sorted(met - known):
            raise GAPError(
                f"the run holds {abridge(unknown)}, which no start does. If it is a LAMMPS dump, "
                "name its types with --elements. Otherwise add a start that has them."
            )
        if any(self.pressure) and not any(start.pbc.all() for start in starts):
            raise GAPError(
                "only periodic cells can be put under a pressure, and no start is one. Give a "
                "crystal or a liquid, or put the molecule into a periodic box."
            )


def pressure_range(given: Any) -> tuple[float, float]:
    """Return the lowest and the highest pressure in GPa, from one number or two."""
    values = [finite("pressure", value) for value in np.ravel(np.array(given, dtype=object))]
    if len(values) not in (1, 2) or values[0] > values[-1]:
        raise GAPError(f"pressure is {given!r}. Give one in GPa, or the lowest and the highest.")
    if values[0] < _LOWEST or values[-1] > _HIGHEST:
        raise GAPError(f"pressure is {given!r}. Give it in GPa, of which one is 10,000 bar.")
    return values[0], values[-1]
