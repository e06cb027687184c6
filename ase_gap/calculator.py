"""A fitted model as an ASE calculator."""

import os
from collections.abc import Collection
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError, warn
from ase_gap._support.options import flag
from ase_gap._support.threads import thread_count
from ase_gap.baselines.charge_potential import doubt_about_charge, in_field
from ase_gap.geometry.total_charge import CHARGE_KEYS
from ase_gap.model import GAPModel
from ase_gap.model.fence import warn_if_leaning
from ase_gap.potential import DEVIATIONS, GRADE, PotentialCalculator, Prediction
from ase_gap.potential.calculator import Results

_BY_RANGE = "long_range_energy", "short_range_energy"


class GAPCalculator(PotentialCalculator):
    """Energy, free_energy, forces, stress, energies and stresses of a GAP and its baseline.

    ``results["fence_energy"]`` is how much of the energy the model's fence gives, in eV. The
    calculator warns once if a structure leans on the fence. A model of a per-atom property gives
    that as ``get_property(its name, atoms)``, and also as `energies`.

    A model with charges also gives ASE's ``charges``, ``dipole`` and ``born_effective_charges``,
    and may read the total charge from ``atoms.info["total_charge"]``. With charges or dispersion,
    the results ``long_range_energy`` and ``short_range_energy`` add up to the energy.

    Results that ASE has no name for are read by their names, and are left out of ``**results``.
    `snapshot` keeps them with a frame. `parameters` holds the file's name as ``model``, and a
    ``model_hash``. ASE's databases record them.

    Parameters
    ----------
    model : a GAPModel, or the path of a saved one. Calculators can share a GAPModel, and
        making one from it costs next to nothing.
    baseline : the fit's baseline, if that was a calculator that files cannot hold.
    uncertainty : add the standard deviations ``energy_std``, ``energies_std`` (N,) and
        ``forces_std`` (N, 3) to `results`, and the grade if the model has one.
    grade : add ``grade`` (N,), each atom's extrapolation grade, which is about 1 at the edge of the
        training data. Without this, ``get_property("grade", atoms)`` costs another step.
    fence : if false, run the model without its fence.
    electric_field : a uniform field (x, y, z) in V/Å, for a model with charges. Along periodic
        directions it exerts forces, but its work is not in the energy.
    threads : by default OMP_NUM_THREADS, else the cores that this process may use.
    """

    implemented_properties = [*PotentialCalculator.implemented_properties, "fence_energy"]
    _has_warned = _has_warned_of_charge = False

    def __init__(
        self,
        model: GAPModel | PathLike,
        *,
        baseline: Any = None,
        uncertainty: bool = False,
        grade: bool = False,
        fence: bool = True,
        electric_field: Any = None,
        threads: int | None = None,
    ) -> None:
        if isinstance(model, GAPModel):
            ready = model.with_baseline(baseline)
        elif isinstance(model, str | os.PathLike):
            ready = GAPModel.load(model, baseline=baseline)
        else:
            raise GAPError(f"GAPCalculator takes a GAPModel or a path, not {type(model).__name__}.")
        if electric_field is not None:
            ready = in_field(ready, electric_field)
        super().__init__(ready if flag("fence", fence) else ready.unfenced, thread_count(threads))
        name = ready.summary() if isinstance(model, GAPModel) else os.path.basename(model)
        self.parameters.update(model=name, model_hash=self.model.digest)
        if ready.local_property:
            self.implemented_properties = [*self.implemented_properties, ready.local_property]
        if ready.long_range_parts:
            self.implemented_properties = [*self.implemented_properties, *_BY_RANGE]
        if flag("uncertainty", uncertainty):
            self.model.require_deviations()
            self._always = DEVIATIONS
            self.implemented_properties = [*self.implemented_properties, *DEVIATIONS]
        if flag("grade", grade):
            self.model.require_grades()
        if ready.has_grades:
            self._always = [*self._always, *[GRADE] * (grade or uncertainty)]
            self.implemented_properties = [*self.implemented_properties, GRADE]

    @property
    def model(self) -> GAPModel:
        """The model that it runs."""
        assert isinstance(self._potential, GAPModel)
        return self._potential

    def snapshot(self, atoms: Atoms) -> Atoms:
        """Return a copy of the atoms with all of their results, for ``ase.io.write``.

        ASE's own are in its SinglePointCalculator. Of the others, those for each atom are among its
        arrays, and the rest are in its `info`.
        """
        self.get_property(self.model.local_property or "energy", atoms)
        frame, results = atoms.copy(), Results(self.results, **getattr(self.results, "extras", {}))
        frame.calc = SinglePointCalculator(frame, **results)
        for name, value in results.extras.items():
            (frame.arrays if np.ndim(value) else frame.info)[name] = np.copy(value)[()]
        return frame

    def _add_extras(self, prediction: Prediction, atoms: Atoms, wanted: Collection[str]) -> None:
        if name := self.model.local_property:
            self.results = Results({name: prediction.energies, "energies": prediction.energies})
            for other in set(wanted) - {name, "energies"}:
                raise PropertyNotImplementedError(
                    f"this model gives only {name!r}, and no {other}."
                )
            return
        self.results = Results(self.results, fence_energy=prediction.fence_energy)
        if GRADE in (*wanted, *self._always) and self.model.has_grades:
            self.results.extras[GRADE] = prediction.grades
        if self.model.long_range_parts:
            parts = prediction.long_range_energy, prediction.energy - prediction.long_range_energy
            self.results.extras.update(zip(_BY_RANGE, parts, strict=True))
        self._warn_of_charge(atoms)
        if prediction.fence_energies is not None and not self._has_warned:
            self._has_warned = warn_if_leaning(prediction, atoms)

    def _warn_of_charge(self, atoms: Atoms) -> None:
        """Say once if the model may be wrong at this total charge."""
        has_charge = self.model.long_range_parts or not atoms.info.keys().isdisjoint(CHARGE_KEYS)
        if has_charge and not self._has_warned_of_charge:
            doubt = doubt_about_charge(self.model, atoms)
            self._has_warned_of_charge = bool(doubt)
            if doubt:
                warn(doubt)

    def _get_name(self) -> str:
        return "gap"
