"""On-the-fly active learning: a calculator that learns its reference while it runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_changes
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap._support.arrays import Floats
from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError
from ase_gap._support.options import positive
from ase_gap.baselines.adapters import as_calculator
from ase_gap.baselines.asking import labels_from
from ase_gap.calculator import GAPCalculator
from ase_gap.data.labels import read_examples
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.geometry.copies import bare
from ase_gap.geometry.search import check_geometry
from ase_gap.learning.incremental import IncrementalFit
from ase_gap.learning.journal import Journal
from ase_gap.model import GAPModel
from ase_gap.potential import DEVIATIONS
from ase_gap.potential.calculator import CalculatorWithExtras, adopt

_EARLY_CAUTION = 4
_SURPRISING = 0.25  # the share of force errors beyond two deviations, where 0.05 is expected
_ENOUGH_TO_CALIBRATE = 6
_ALIKE = 0.02  # eV/Å
_REACH = 1.5  # times the strongest forces seen


class LearningCalculator(CalculatorWithExtras):
    """Answers with a GAP where that is sure, and elsewhere asks the reference and refits.

    It runs with no fence, which would keep the atoms from the very places that it is to learn.

    Parameters
    ----------
    reference : the expensive ASE calculator.
    path : an extended XYZ file. Each reference result is added to it at once, and what it
        already holds is learnt first, so a killed run resumes.
    threshold : in eV/Å. The reference is asked when a force's standard deviation exceeds this,
        not counting the model's floor, which more data would not lower. Until six
        unlike results with forces are there to calibrate on, a quarter of it applies. The
        reference is also asked when the forces are much stronger than any it has shown.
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
        self._reference = as_calculator(reference)
        self._threshold = positive("threshold", threshold)
        self._trainer = GAPTrainer(preset="fast") if trainer is None else trainer
        self._fit = IncrementalFit(self._trainer)
        if not self._trainer.uncertainty:
            raise GAPError("learning on the fly needs a trainer with uncertainty=True.")
        self._journal = Journal(path)
        self._surrogate: GAPCalculator | None = None
        self.n_calls = self.n_reference_calls = 0
        self._experience = _Experience()
        if frames := self._journal.recover():
            self._learn(frames)

    @property
    def model(self) -> GAPModel | None:
        """The latest model, fenced if the trainer asks for that, or None before any result."""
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
        check_geometry(atoms := adopt(self, atoms))
        self.n_calls += 1
        guess = self._guess(atoms)
        self.results = guess if self._trusts(guess) else self._ask(atoms, guess)

    def _guess(self, atoms: Atoms) -> dict[str, Any]:
        """Return the model's results, or none if there is no model for these elements."""
        surrogate = self._surrogate
        if surrogate is None or not set(atoms.symbols) <= set(surrogate.model.elements):
            return {}
        surrogate.get_forces(atoms)
        return {**surrogate.results, **{name: surrogate.results[name] for name in DEVIATIONS}}

    def _trusts(self, guess: dict[str, Any]) -> bool:
        if self._surrogate is None or not guess or not self._experience.covers(guess["forces"]):
            return False
        limit = np.hypot(self._threshold, self._surrogate.model.require_posterior().force_floor)
        if self._experience.is_thin:
            limit = self._threshold / _EARLY_CAUTION
        return bool(np.max(guess["forces_std"]) <= limit)

    def _ask(self, atoms: Atoms, guess: dict[str, Any]) -> dict[str, Any]:
        results = labels_from(self._reference, atoms)
        self.n_reference_calls += 1
        if not all(np.isfinite(value).all() for value in results.values()):
            raise GAPError("the reference gave NaN or infinity. Check that it has converged.")

        frame = bare(atoms)
        frame.calc = SinglePointCalculator(frame, **results)
        self._journal.append(frame)
        restarts = self._fit.n_restarts
        self._learn([frame])
        # Misleading deviations need a new calibration, and doubt of this very frame new points.
        if self._fit.n_restarts == restarts and (
            _misled(guess, results["forces"]) or not self._trusts(self._guess(atoms))
        ):
            self._use(self._fit.relearn())
        return results | {"free_energy": results["energy"]}

    def _learn(self, frames: list[Atoms]) -> None:
        self._use(self._fit.learn(frames))
        for example in read_examples(frames, {"forces": self._trainer.forces_key})[0]:
            if "forces" in example.labels:
                self._experience.add(example.labels["forces"])

    def _use(self, model: GAPModel) -> None:
        """Adopt a model, less the part of its deviations that no more labels would reduce."""
        model = replace(model, posterior=replace(model.require_posterior(), force_length=0.0))
        self._surrogate = GAPCalculator(model, uncertainty=True, threads=self._trainer.threads)

    def _get_name(self) -> str:
        return "learning_gap"


def _misled(guess: dict[str, Any], forces: Floats) -> bool:
    """Whether the true forces lie further from a guess than its deviations allowed for."""
    beyond = np.abs(guess["forces"] - forces) > 2 * guess["forces_std"] if guess else [False]
    return bool(np.mean(beyond) > _SURPRISING)


class _Experience:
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
