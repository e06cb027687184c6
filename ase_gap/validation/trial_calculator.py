"""The calculator on which a model is tried out."""

from typing import Any

from ase import Atoms

from ase_gap.potential import PotentialCalculator, Prediction


class TrialCalculator(PotentialCalculator):
    """Runs a model and keeps its whole ``prediction`` among the results.

    Unlike GAPCalculator it never warns of the fence, on which trials lean on purpose.
    """

    def _extras(self, prediction: Prediction, atoms: Atoms) -> dict[str, Any]:
        return {"prediction": prediction}


def prediction_of(atoms: Atoms) -> Prediction:
    """Return what the TrialCalculator of these atoms gives for them as they are now."""
    atoms.get_potential_energy()
    return atoms.calc.results["prediction"]
