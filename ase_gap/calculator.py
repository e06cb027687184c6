"""A fitted model as an ASE calculator."""

import os
from typing import Any

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError
from ase_gap._support.options import flag
from ase_gap._support.threads import thread_count
from ase_gap.model import GAPModel
from ase_gap.potential import DEVIATIONS, PotentialCalculator


class GAPCalculator(PotentialCalculator):
    """Energy, free_energy, forces, stress, energies and stresses of a GAP and its baseline.

    Parameters
    ----------
    model : a GAPModel, or the path of a saved one. Calculators can share a GAPModel, and
        making one from it costs next to nothing.
    baseline : the fit's baseline, if that was a calculator that files cannot hold.
    uncertainty : add the standard deviations ``energy_std``, ``energies_std`` (N,) and
        ``forces_std`` (N, 3) to `results`.
    threads : by default OMP_NUM_THREADS, else the cores that this process may use.
    """

    def __init__(
        self,
        model: GAPModel | PathLike,
        *,
        baseline: Any = None,
        uncertainty: bool = False,
        threads: int | None = None,
    ) -> None:
        if isinstance(model, GAPModel):
            super().__init__(model.with_baseline(baseline), thread_count(threads))
        elif isinstance(model, str | os.PathLike):
            super().__init__(GAPModel.load(model, baseline=baseline), thread_count(threads))
            self.parameters["model"] = os.path.basename(model)
        else:
            raise GAPError(f"GAPCalculator takes a GAPModel or a path, not {type(model).__name__}.")
        if flag("uncertainty", uncertainty):
            self.model.require_posterior()
            self._always = DEVIATIONS
            self.implemented_properties = [*self.implemented_properties, *DEVIATIONS]

    @property
    def model(self) -> GAPModel:
        assert isinstance(self._potential, GAPModel)
        return self._potential

    def _get_name(self) -> str:
        return "gap"
