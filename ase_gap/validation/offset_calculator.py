"""A model that has been put right at one structure."""

from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes


class OffsetCalculator(Calculator):
    """Adds constant forces and a constant stress to a model, so that it matches a labelled frame.

    Near that frame it is the reference to first order. So relaxing with it finds the reference's
    minimum with no further call. Its energy is the model's alone, which ASE's LBFGS never uses.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, model: Any, frame: Atoms) -> None:
        super().__init__()
        self._model, names = model, ("forces", "stress")
        self._offsets = {n: frame.calc.results[n] - model.get_property(n, frame) for n in names}

    def calculate(
        self, atoms: Any = None, properties: Any = None, system_changes: Sequence[str] = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results = {
            name: self._model.get_property(name, atoms) + self._offsets.get(name, 0.0)
            for name in self.implemented_properties
        }
