"""Grimme's D3 dispersion correction, through its makers' library."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from ase import units

from ase_gap._support.arrays import Ints
from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError
from ase_gap._support.options import flag, one_of
from ase_gap.electrostatics.ewald import short_frame
from ase_gap.geometry.chain_rule import VOIGT
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.ranges import Range
from ase_gap.potential import Potential, PotentialCalculator, Tally

_DAMPINGS = {"bj": "RationalDampingParam", "zero": "ZeroDampingParam"}
_HEAVIEST = 103
_CLOSEST = 0.1  # Å; the search out to here refuses atoms that coincide, and cells that are flat


class D3(PotentialCalculator):
    """The D3 dispersion energy (Grimme et al., J. Chem. Phys. 132, 154104, 2010).

    It needs ``pip install "ase_gap[d3]"``. The labels must include dispersion, since a fit takes
    its baseline off them.

    Parameters
    ----------
    functional : the functional whose damping parameters are used, such as "pbe".
    damping : "bj" for Becke and Johnson's, or "zero" for the original.
    three_body : add the Axilrod-Teller-Muto term, which costs far more.
    """

    def __init__(self, functional: str, *, damping: str = "bj", three_body: bool = False) -> None:
        potential = D3Potential(functional, damping, three_body)
        potential.parameters  # noqa: B018  (refuses an unknown functional now, and not in the fit)
        super().__init__(potential)


@dataclass(frozen=True)
class D3Potential(Potential, stored_as="d3"):
    """The potential behind `D3`. A file that holds one opens without the library."""

    functional: str
    damping: str
    three_body: bool

    is_long_range: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.functional, str):
            raise GAPError(f"D3 takes a functional's name, such as 'pbe', not {self.functional!r}.")
        one_of("damping", self.damping, _DAMPINGS)
        self._settle(
            functional=self.functional.lower(), three_body=flag("three_body", self.three_body)
        )

    @cached_property
    def parameters(self) -> Any:
        """The library's damping parameters."""
        kind = getattr(_library(), _DAMPINGS[self.damping])
        try:
            return kind(method=self.functional, atm=self.three_body)
        except RuntimeError:
            raise GAPError(
                f"D3 has no parameters for the functional {self.functional!r} with the damping "
                f"{self.damping!r}. Give one such as pbe, pbe0, b3lyp, scan or r2scan."
            ) from None

    def summary(self) -> str:
        return f"D3({self.functional}, {self.damping}{', three-body' * self.three_body})"

    def reach_among(self, numbers: Ints) -> float:
        return _CLOSEST

    def range_among(self, numbers: Ints) -> Range:
        return Range.whole_system("the library of D3 takes the whole system at once.")

    def check_elements(self, numbers: Ints) -> None:
        for number in numbers[(numbers < 1) | (numbers > _HEAVIEST)][:1].tolist():
            raise GAPError(f"D3 has no parameters for {symbol(number)}. Leave that baseline out.")

    def add_to(self, tally: Tally, structure: Structure) -> None:
        if (count := len(structure.numbers)) == 0:
            return
        structure.neighbours_alone(_CLOSEST)
        cell = short_frame(structure.cell, structure.pbc) / units.Bohr  # it has fewer images to try
        positions = structure.positions / units.Bohr
        model = _library().DispersionModel(structure.numbers, positions, cell, structure.pbc)
        found = model.get_dispersion(self.parameters, grad=True)
        energies, virials = np.full(count, found["energy"] / count), np.zeros((count, 6))
        if "energies" in tally.wanted:  # which takes memory for all pairs
            by_pair = model.get_pairwise_dispersion(self.parameters)
            energies = np.sum(list(by_pair.values()), axis=(0, 2))
        else:
            tally.unavailable["energies"] = "they were not asked for"
        tally.unavailable["stresses"] = "D3 gives no stresses of single atoms"
        virials[0] = -found["virial"][VOIGT[:, 0], VOIGT[:, 1]]
        forces = -found["gradient"] / units.Bohr
        tally.add_long_range(*(units.Hartree * part for part in (energies, forces, virials)))


def _library() -> Any:
    try:
        from dftd3 import interface
    except ImportError as error:
        raise GAPError('D3 needs the package dftd3. Run: pip install "ase_gap[d3]"') from error
    return interface
