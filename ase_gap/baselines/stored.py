"""The allow-list: ASE's calculators that a file can hold and have rebuilt."""

import dataclasses
import importlib
import io
import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite, freeze, one_of
from ase_gap.baselines.ase_potential import ASEPotential
from ase_gap.potential import Potential

#: Those that their `parameters` describe, by the name that a file stores.
STORABLE = {
    "emt": ("ase.calculators.emt", "EMT"),
    "lj": ("ase.calculators.lj", "LennardJones"),
    "morse": ("ase.calculators.morse", "MorsePotential"),
}


def storable_class(name: str) -> Any:
    module, class_name = STORABLE[name]
    return getattr(importlib.import_module(module), class_name)


@dataclass(frozen=True)
class StoredCalculator(ASEPotential, stored_as="ase_calculator"):
    """One of the STORABLE calculators, rebuilt from its parameters."""

    name: str
    parameters: Mapping[str, Any]

    def __post_init__(self) -> None:
        one_of("stored calculator", self.name, STORABLE)
        self._settle(parameters=freeze(self.parameters))
        # Anything else would reach ASE's own keywords, some of which read and write files.
        if unknown := self.parameters.keys() - storable_class(self.name).default_parameters.keys():
            raise GAPError(f"{self.summary()} has no parameter {min(unknown)!r}.")

    @cached_property
    def _calculator(self) -> Any:
        return storable_class(self.name)(**self.parameters)

    def summary(self) -> str:
        return STORABLE[self.name][1]


@dataclass(frozen=True, eq=False)
class StoredEAM(ASEPotential, stored_as="ase_eam"):
    """ASE's EAM, rebuilt from the bytes of its potential file."""

    form: str
    text: np.ndarray

    def __post_init__(self) -> None:
        one_of("form of EAM", self.form, ("eam", "alloy", "adp", "fs"))

    @cached_property
    def _calculator(self) -> Any:
        from ase.calculators.eam import EAM

        return EAM(potential=io.StringIO(self.text.tobytes().decode("latin-1")), form=self.form)

    def summary(self) -> str:
        return "EAM"


@dataclass(frozen=True)
class StoredTersoff(ASEPotential, stored_as="ase_tersoff"):
    """ASE's Tersoff, rebuilt from its parameters by "A-B-C"."""

    parameters: Mapping[str, Mapping[str, float]]

    def __post_init__(self) -> None:
        rows = {
            key: {name: finite(name, value) for name, value in row.items()}
            for key, row in self.parameters.items()
        }
        self._settle(parameters=freeze(rows))

    @cached_property
    def _calculator(self) -> Any:
        from ase.calculators.tersoff import Tersoff, TersoffParameters

        rows: Any = {
            tuple(key.split("-")): TersoffParameters(**row) for key, row in self.parameters.items()
        }
        return Tersoff(rows)

    def summary(self) -> str:
        return "Tersoff"


def stored_form(calculator: Any) -> Potential | None:
    """Return what a file would hold of an ASE calculator, or None if it is not on the list."""

    def is_exactly(module: str, name: str) -> bool:  # without importing what was not used
        return type(calculator) is getattr(sys.modules.get(module), name, None)

    try:
        if is_exactly("ase.calculators.eam", "EAM"):
            source = calculator.parameters["potential"]
            text = source.getvalue().encode() if isinstance(source, io.StringIO) else None
            text = text or Path(getattr(source, "name", source)).read_bytes()
            return StoredEAM(calculator.form, np.frombuffer(text, dtype=np.uint8))
        if is_exactly("ase.calculators.tersoff", "Tersoff"):
            rows = calculator.parameters.items()
            return StoredTersoff({"-".join(key): dataclasses.asdict(row) for key, row in rows})
        for name in STORABLE:
            if is_exactly(*STORABLE[name]):
                stored = StoredCalculator(name, calculator.parameters)
                json.dumps(stored.parameters, allow_nan=False)
                return stored
    except (KeyError, OSError, TypeError, ValueError):  # made from functions, say
        pass
    return None
