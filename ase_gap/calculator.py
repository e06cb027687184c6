"""A fitted model as an ASE calculator."""

import os
from collections.abc import Collection
from typing import Any

from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError
from ase_gap._support.options import flag
from ase_gap._support.threads import thread_count
from ase_gap.model import GAPModel
from ase_gap.model.fence import warn_if_leaning
from ase_gap.potential import DEVIATIONS, PotentialCalculator, Prediction


class _Results(dict[str, Any]):
    """Results in which ``fence_energy`` reads as zero if it is not listed.

    ASE's SinglePointCalculator refuses that name, so a model with no fence does not list it, and
    ``SinglePointCalculator(atoms, **results)`` works for it.
    """

    def __missing__(self, name: str) -> float:
        if name != "fence_energy":
            raise KeyError(name)
        return 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # so that pickles need no private name


class GAPCalculator(PotentialCalculator):
    """Energy, free_energy, forces, stress, energies and stresses of a GAP and its baseline.

    ``results["fence_energy"]`` is how much of the energy the model's fence gives, in eV. The
    calculator warns once if a structure leans on the fence. A model of a per-atom property gives
    that as ``get_property(its name, atoms)``, and also as `energies`.

    Parameters
    ----------
    model : a GAPModel, or the path of a saved one. Calculators can share a GAPModel, and
        making one from it costs next to nothing.
    baseline : the fit's baseline, if that was a calculator that files cannot hold.
    uncertainty : add the standard deviations ``energy_std``, ``energies_std`` (N,) and
        ``forces_std`` (N, 3) to `results`.
    fence : if false, run the model without its fence.
    threads : by default OMP_NUM_THREADS, else the cores that this process may use.
    """

    implemented_properties = [*PotentialCalculator.implemented_properties, "fence_energy"]
    _lists_fence = _has_warned = False

    def __init__(
        self,
        model: GAPModel | PathLike,
        *,
        baseline: Any = None,
        uncertainty: bool = False,
        fence: bool = True,
        threads: int | None = None,
    ) -> None:
        if isinstance(model, GAPModel):
            ready = model.with_baseline(baseline)
        elif isinstance(model, str | os.PathLike):
            ready = GAPModel.load(model, baseline=baseline)
        else:
            raise GAPError(f"GAPCalculator takes a GAPModel or a path, not {type(model).__name__}.")
        super().__init__(ready if flag("fence", fence) else ready.unfenced, thread_count(threads))
        self._lists_fence = bool(ready.fence)
        if not isinstance(model, GAPModel):
            self.parameters["model"] = os.path.basename(model)
        if ready.local_property:
            self.implemented_properties = [*self.implemented_properties, ready.local_property]
        if flag("uncertainty", uncertainty):
            self.model.require_posterior()
            self._always = DEVIATIONS
            self.implemented_properties = [*self.implemented_properties, *DEVIATIONS]

    @property
    def model(self) -> GAPModel:
        """The model that it runs."""
        assert isinstance(self._potential, GAPModel)
        return self._potential

    def _add_extras(self, prediction: Prediction, atoms: Atoms, wanted: Collection[str]) -> None:
        self.results = _Results(self.results)
        if name := self.model.local_property:
            self.results = {name: prediction.energies, "energies": prediction.energies}
            for other in set(wanted) - self.results.keys():
                raise PropertyNotImplementedError(
                    f"this model gives only {name!r}, and no {other}."
                )
            return
        if self._lists_fence or "fence_energy" in wanted:
            self.results["fence_energy"] = prediction.fence_energy
        self._has_warned = self._has_warned or warn_if_leaning(prediction, atoms)

    def _get_name(self) -> str:
        return "gap"
