"""QUIP's calc_args: what a call asks for besides energies and forces."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.errors import GAPError, located
from ase_gap._support.options import non_negative, whole
from ase_gap._support.threads import serial_blas
from ase_gap.formats.quip.syntax import Options, as_options, split_options, to_integer, to_number
from ase_gap.model import GAPModel
from ase_gap.potential import Potential, predict
from ase_gap.potential.base import structure_for
from ase_gap.quippy.variance import LocalVariance


class CalcArgs:
    """The options of a string or a dictionary, made ready for one potential.

    Attributes
    ----------
    potential : what is to be evaluated, which `only_descriptor` cuts down to one term.
    """

    def __init__(self, given: str | Mapping[str, Any] | None, potential: Potential) -> None:
        if isinstance(given, Mapping):
            given = as_options(given)
        options, self.potential = Options(split_options(given or ""), {}), potential
        with located("calc_args"):
            self._variance_name = _name(options, "local_gap_variance")
            self._energies_name = _name(options, "energy_per_coordinate")
            only = options.take("only_descriptor", to_integer, None)
            regularisation = options.take("gap_variance_regularisation", to_number, 0.001)
            options.refuse_the_rest()
            if self._variance_name or self._energies_name or only is not None:
                self._model = model = _one_gap(potential)
                self._chosen = range(len(model.terms))
            if only is not None:
                self._chosen = range(whole("only_descriptor", only, 1, len(model.terms)) - 1, only)
                self.potential = replace(
                    model, terms=(model.terms[only - 1],), posterior=None, fence=()
                )
            if self._variance_name:
                terms = [model.terms[index] for index in self._chosen]
                self._variance = LocalVariance(
                    terms, non_negative("its regularisation", regularisation)
                )

    def extra_results(self, atoms: Atoms) -> dict[str, dict[str, Any]]:
        """Return what belongs to the "config", and to its "atoms"."""
        config, per_atom = {}, {}
        if self._energies_name:
            energies = config[self._energies_name] = np.zeros(len(self._model.terms))
            for index in self._chosen:
                energies[index] = predict(
                    self._model.only([self._model.terms[index]]), atoms
                ).energy
        if self._variance_name:
            with serial_blas():
                found = self._variance(structure_for(self._model, atoms))
            per_atom = {self._variance_name: found.energies, "gap_variance_gradient": -found.forces}
        return {"config": config, "atoms": per_atom}


def _name(options: Options, key: str) -> str | None:
    """Return the name for a result. A bare key is its own name."""
    name = options.take(key, str, None)
    return key if name == "T" else name


def _one_gap(potential: Potential) -> GAPModel:
    if (levels := potential.levels()) != [potential]:
        raise GAPError(
            f"these options need one GAP, and the potential has {len(levels)}. Choose one with "
            "args_str='IP GAP label=…'."
        )
    return levels[0]
