"""A barostat that brings a short run to its density, whatever the material's stiffness."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms, units

from ase_gap._support.arrays import Floats

STEPS_BETWEEN_MOVES = 5
_GAIN, _LONGEST_MOVE, _TRIAL = 0.2, 0.015, 0.02  # the last two in ln V
_MOVES_BETWEEN_MODULI, _SOFTEST = 8, 1.0 * units.GPa
_MOST_GROWTH = 2.0  # of the first volume, since a liquid that is too hot would boil away


class Barostat:
    """Berendsen's barostat on the centres of mass: each call moves ln V by a share of ΔP / B.

    ASE's own need the compressibility, and squeeze the bonds of molecules too. This one measures
    the bulk modulus B as it goes. It finds the mean volume, but not its fluctuations.

    Parameters
    ----------
    atoms : with their calculator, and with no molecule cut by the cell's boundary.
    sizes : how many atoms each body has, in order.
    pressure, temperature : in GPa and K.
    """

    def __init__(
        self, atoms: Atoms, sizes: Sequence[int], pressure: float, temperature: float
    ) -> None:
        self._atoms, self._sizes, self._wanted = atoms, np.array(sizes), pressure * units.GPa
        self._kinetic = len(sizes) * units.kB * temperature
        self._largest, self._n_moves = _MOST_GROWTH * atoms.get_volume(), 0

    def __call__(self) -> None:
        pressure = self._pressure()
        if self._n_moves % _MOVES_BETWEEN_MODULI == 0:
            self._expand(-_TRIAL)
            self._modulus = max((self._pressure() - pressure) / _TRIAL, _SOFTEST)
            self._expand(_TRIAL)
        self._n_moves += 1
        move = np.clip(
            _GAIN * (pressure - self._wanted) / self._modulus, -_LONGEST_MOVE, _LONGEST_MOVE
        )
        self._expand(min(move, np.log(self._largest / self._atoms.get_volume())))

    def _pressure(self) -> float:
        """Return the molecular pressure in eV/Å³, in which bonds within bodies have no share."""
        atoms = self._atoms
        within = np.sum(atoms.get_forces() * (atoms.positions - self._centres()))
        return float(
            (self._kinetic - within / 3) / atoms.get_volume() - atoms.get_stress()[:3].mean()
        )

    def _expand(self, log_volume: float) -> None:
        factor = np.exp(log_volume / 3)
        self._atoms.positions += (factor - 1) * self._centres()
        self._atoms.cell *= factor

    def _centres(self) -> Floats:
        """Return for each atom the centre of mass of its body."""
        masses, starts = self._atoms.get_masses()[:, None], np.cumsum(self._sizes) - self._sizes
        sums = (np.add.reduceat(one, starts) for one in (masses * self._atoms.positions, masses))
        return np.repeat(np.divide(*sums), self._sizes, axis=0)
