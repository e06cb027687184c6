"""What models and baselines have in common: an energy, and the sums that it adds to."""

from ase_gap.potential.base import Potential, predict
from ase_gap.potential.calculator import PotentialCalculator, potential_of
from ase_gap.potential.tally import BORN_CHARGES, DEVIATIONS, GRADE, Prediction, Tally

__all__ = [
    "BORN_CHARGES",
    "DEVIATIONS",
    "GRADE",
    "Potential",
    "PotentialCalculator",
    "Prediction",
    "Tally",
    "potential_of",
    "predict",
]
