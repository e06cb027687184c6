"""The forces that a reference has shown so far, which limit what a calibration can vouch for."""

import numpy as np

from ase_gap._support.arrays import Floats

_ENOUGH_TO_CALIBRATE = 6
_ALIKE = 0.02  # eV/Å
_REACH = 1.5  # times the strongest forces seen


class Experience:
    """A record of the reference's forces, by which to judge whether deviations can be trusted.

    Deviations are calibrated on the frames learnt, and so share their blind spots: perfect crystals
    have no forces, and copies of one frame confirm each other. These checks rest on the forces
    alone, so they hold whatever the model believes.
    """

    def __init__(self) -> None:
        self._distinct: list[Floats] = []
        self._strongest = 0.0

    def add(self, forces: Floats) -> None:
        """Record the (N, 3) forces of a frame that has been learnt."""
        self._strongest = max(self._strongest, _size(forces))
        others = [0 * forces, *(seen for seen in self._distinct if seen.shape == forces.shape)]
        if self.is_thin and all(np.abs(forces - other).max() > _ALIKE for other in others):
            self._distinct.append(forces)

    @property
    def is_thin(self) -> bool:
        """Whether too few frames have had forces, and unlike ones, to calibrate on."""
        return len(self._distinct) < _ENOUGH_TO_CALIBRATE

    def covers(self, forces: Floats) -> bool:
        """Whether predicted forces are not much stronger than any that have been checked."""
        return _size(forces) <= _REACH * self._strongest + _ALIKE


def _size(forces: Floats) -> float:
    return float(np.sqrt(np.mean(forces**2)))
