"""A calculator that learns its reference while it runs."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap.baselines.adapters import as_calculator
from ase_gap.baselines.ase_potential import consistent_energy
from ase_gap.calculator import GAPCalculator
from ase_gap.errors import GAPError
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.geometry.search import check_geometry
from ase_gap.learning.incremental import IncrementalFit
from ase_gap.learning.journal import Journal
from ase_gap.model import GAPModel
from ase_gap.options import StrictOptions, positive
from ase_gap.storage.atomic import PathLike

_ENOUGH_TO_CALIBRATE, _EARLY_CAUTION = 6, 4


class LearningCalculator(StrictOptions, Calculator):
    """Answers with a GAP where that is sure, and elsewhere asks the reference and refits.

    Parameters
    ----------
    reference : the expensive ASE calculator.
    path : an extended XYZ file. Each reference result is added to it at once, and what it
        already holds is learnt first, so a killed run resumes.
    threshold : in eV/Å. The reference is asked when a force's standard deviation exceeds this,
        not counting the model's floor, which more data would not lower. For the first
        six results, which are too few to calibrate on, a quarter of it applies.
    trainer : by default ``GAPTrainer(preset="fast")``.

    Attributes
    ----------
    n_calls, n_reference_calls : how many structures it has answered, and how many it passed on.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(
        self,
        reference: Any,
        path: PathLike,
        *,
        threshold: float = 0.05,
        trainer: GAPTrainer | None = None,
    ) -> None:
        super().__init__()
        self._reference, self._threshold = (
            as_calculator(reference),
            positive("threshold", threshold),
        )
        self._trainer = GAPTrainer(preset="fast") if trainer is None else trainer
        self._fit = IncrementalFit(self._trainer)
        if not self._trainer.uncertainty:
            raise GAPError("learning on the fly needs a trainer with uncertainty=True.")
        self._journal = Journal(path)
        self._surrogate: GAPCalculator | None = None
        self.n_calls = self.n_reference_calls = 0
        if frames := self._journal.recover():
            self._use(self._fit.add(frames))

    @property
    def model(self) -> GAPModel | None:
        """The latest model, or None before the first reference result."""
        return self._fit.model

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        if self.results and not system_changes:
            return  # all that there is has been worked out; ASE reports what is missing
        self.results = {}
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise GAPError("the calculator has no atoms. Attach it with atoms.calc = calculator.")
        check_geometry(self.atoms)
        self.n_calls += 1
        self.results = self._guess(self.atoms) or self._ask(self.atoms)

    def _guess(self, atoms: Atoms) -> dict[str, Any] | None:
        surrogate = self._surrogate
        if surrogate is None or not set(atoms.symbols) <= set(surrogate.model.elements):
            return None
        surrogate.get_forces(atoms)
        limit = np.hypot(self._threshold, surrogate.model._posterior().force_floor)
        if self._fit.n_frames < _ENOUGH_TO_CALIBRATE:
            limit = self._threshold / _EARLY_CAUTION
        sure = np.max(surrogate.results["forces_std"]) <= limit
        return dict(surrogate.results) if sure else None

    def _ask(self, atoms: Atoms) -> dict[str, Any]:
        asked = atoms.copy()
        asked.constraints, asked.calc = [], self._reference
        results = {"forces": asked.get_forces(), "energy": consistent_energy(asked)}
        with suppress(PropertyNotImplementedError):
            results |= {"stress": asked.get_stress()} if asked.pbc.all() else {}
        self.n_reference_calls += 1
        if not all(np.isfinite(value).all() for value in results.values()):
            raise GAPError("the reference gave NaN or infinity. Check that it has converged.")

        frame = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
        frame.calc = SinglePointCalculator(frame, **results)
        self._journal.append(frame)
        restarts = self._fit.n_restarts
        self._use(self._fit.add([frame]))
        if self._fit.n_restarts == restarts and self._guess(atoms) is None:
            self._use(self._fit.restart())  # still unsure of this very frame: it needs new points
        return results | {"free_energy": results["energy"]}

    def _use(self, model: GAPModel) -> None:
        self._surrogate = GAPCalculator(model, uncertainty=True, threads=self._trainer.threads)

    def _get_name(self) -> str:
        return "learning_gap"
