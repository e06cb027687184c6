"""The calculator on which a model is tried out."""

from collections.abc import Collection

from ase import Atoms

from ase_gap.potential import PotentialCalculator, Prediction


class TrialCalculator(PotentialCalculator):
    """Runs a model and keeps its whole ``prediction`` among the results.

    Unlike GAPCalculator it never warns of the fence, on which trials lean on purpose.
    """

    def _add_extras(self, prediction: Prediction, atoms: Atoms, wanted: Collection[str]) -> None:
        self.results["prediction"] = prediction


def prediction_of(atoms: Atoms) -> Prediction:
    """Return what the TrialCalculator of these atoms gives for them as they are now."""
    atoms.get_potential_energy()
    return atoms.calc.results["prediction"]
