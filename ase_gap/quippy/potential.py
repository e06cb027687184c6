"""A calculator with the interface of ``quippy.potential.Potential``."""

import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_changes
from ase.stress import voigt_6_to_full_3x3_stress

from ase_gap._support.arrays import Floats
from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError
from ase_gap._support.threads import thread_count
from ase_gap.baselines.total import SumPotential
from ase_gap.formats.model_files import read_any_potential
from ase_gap.model.fence import warn_if_leaning
from ase_gap.potential import PotentialCalculator, Prediction, potential_of
from ase_gap.quippy.calc_args import CalcArgs

Arguments = str | Mapping[str, Any] | None


class Potential(PotentialCalculator):
    """An ASE calculator for QUIP's XML or for an HDF5 model.

    As in quippy, `stresses` are (N, 3, 3), and refer to the mean volume of an atom.

    Parameters
    ----------
    args_str : what to take from the file, such as ``"Potential xml_label=…"`` or ``"IP SW"``.
    pot1, pot2 : two of these calculators, for ``args_str="Sum"``.
    param_str, param_filename : the XML's text, or a file.
    atoms : a structure to attach the calculator to.
    calculation_always_required : keep no results from one call to the next.
    calc_args : any of ``local_gap_variance[=NAME]``, ``gap_variance_regularisation=λ``,
        ``energy_per_coordinate=NAME`` and ``only_descriptor=i``.
    add_arrays, add_info : not needed, since a model can read all that the atoms hold.

    Attributes
    ----------
    extra_results : what `calc_args` asked for, under "atoms" and "config".
    """

    def __init__(
        self,
        args_str: str | None = "",
        pot1: "Potential | None" = None,
        pot2: "Potential | None" = None,
        param_str: str | None = None,
        param_filename: PathLike | None = None,
        atoms: Atoms | None = None,
        calculation_always_required: bool = False,
        calc_args: Arguments = None,
        add_arrays: Any = None,
        add_info: Any = None,
    ) -> None:
        if pot1 is None and pot2 is None:
            self._whole = _read(args_str or "", param_str, param_filename)
        elif pot1 and pot2 and (args_str or "").strip().lower() == "sum":
            self._whole = SumPotential((potential_of(pot1), potential_of(pot2)))
        else:
            raise GAPError("pot1 and pot2 go together, with args_str='Sum'.")
        self._usual = self._asked = CalcArgs(calc_args, self._whole)
        super().__init__(self._usual.potential, thread_count(None))
        self._forgets, self._has_warned = calculation_always_required, False
        self.extra_results: dict[str, dict[str, Any]] = {"config": {}, "atoms": {}}
        if atoms is not None:
            atoms.calc = self

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        stale = self._forgets or self._asked is not self._usual
        return list(all_changes) if stale else super().check_state(atoms, tol)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] | None = None,
        calc_args: Arguments = None,
    ) -> None:
        """Work out the properties. For this call, `calc_args` replace the calculator's."""
        self._asked = self._usual if calc_args is None else CalcArgs(calc_args, self._whole)
        self._potential = self._asked.potential
        super().calculate(
            atoms, properties, all_changes if system_changes is None else system_changes
        )

    def get_virial(self, atoms: Atoms | None = None) -> Floats:
        """Return -∂E/∂(strain), (3, 3), in eV."""
        stress = self.get_stress(atoms)
        assert self.atoms is not None
        return -self.atoms.get_volume() * voigt_6_to_full_3x3_stress(stress)

    def _add_extras(self, prediction: Prediction, atoms: Atoms, wanted: Collection[str]) -> None:
        self.extra_results = self._asked.extra_results(atoms)
        if prediction.virial is not None and "stress" in self.results:
            self.extra_results["config"]["virial"] = voigt_6_to_full_3x3_stress(prediction.virial)
        if "energies" in self.results:
            self.extra_results["atoms"]["local_energy"] = self.results["energies"]
        if "stresses" in wanted and prediction.virials is not None and "stress" in self.results:
            virials = voigt_6_to_full_3x3_stress(prediction.virials)
            self.results["stresses"] = -virials * len(atoms) / atoms.get_volume()
            self.extra_results["atoms"]["local_virial"] = np.transpose(virials.reshape(-1, 9))
        self._has_warned = self._has_warned or warn_if_leaning(prediction, atoms)


def _read(args_str: str, text: str | None, path: PathLike | None) -> Any:
    if text is not None and path is not None:
        raise GAPError("give param_str or param_filename, not both.")
    if text is None:
        if path is None and not args_str.startswith("IP ZBL"):
            raise GAPError("give the parameters, as param_filename or param_str.")
        return read_any_potential(path or "", args_str)
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch, "param_str.xml")).write_text(text, encoding="utf-8")
        return read_any_potential(copy, args_str)
