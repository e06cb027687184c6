"""Fixed charges, one for each element."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import by_atomic_number, check_known, symbol, type_table
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite, freeze
from ase_gap.baselines.charge_potential import ChargePotential, Charges
from ase_gap.geometry.neighbours import Structure
from ase_gap.potential import PotentialCalculator

_SAME_CHARGE = 0.01  # e


class Coulomb(PotentialCalculator):
    """The Coulomb energy of fixed Gaussian charges, in molecules, wires, slabs and crystals.

    Two atoms have the energy q q′ erf(r / 2σ) e² / (4π ε₀ r). That is smooth where they are close,
    which leaves a short-range model little to undo. A charged crystal gets a uniform background.

    Parameters
    ----------
    charges : by element, in e. Other elements are refused.
    width : σ, the Gaussians' standard deviation in Å. With 0 they are point charges.

    Examples
    --------
    >>> GAPTrainer(baseline=Coulomb({"Li": 1, "Cl": -1})).fit(frames)
    """

    def __init__(self, charges: Mapping[Any, float], *, width: float = 1.0) -> None:
        super().__init__(FixedCharges(charges=charges, width=width))


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedCharges(ChargePotential, stored_as="coulomb"):
    """The potential behind `Coulomb`."""

    charges: Mapping[str, float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.charges, Mapping) or not self.charges:
            raise GAPError("give the charges by element, as in Coulomb({'Li': 1, 'Cl': -1}).")
        given = self.charges.items()
        self._settle(charges=freeze({symbol(k): finite(f"the charge of {k}", q) for k, q in given}))

    def summary(self) -> str:
        return f"Coulomb({', '.join(f'{name} {q:+g}' for name, q in self.charges.items())})"

    def reach_among(self, numbers: Ints) -> float:
        return 0.0

    def check_elements(self, numbers: Ints) -> None:
        check_known(numbers, self._types, "the Coulomb baseline", self.charges)

    def charges_of(self, structure: Structure, threads: int) -> Charges:
        return Charges(self._by_number[structure.numbers])

    def doubt_about(self, numbers: Ints, total: float | None) -> str:
        if total is None or abs((found := self._by_number[numbers].sum()) - total) < _SAME_CHARGE:
            return ""
        return (
            f"this structure has a total charge of {total:g}, but the model's fixed charges add up "
            f"to {found:g}, and it goes by those. To follow the total, fit with charges=True "
            "(--charges)."
        )

    @cached_property
    def _types(self) -> Ints:
        return type_table(list(self.charges))

    @cached_property
    def _by_number(self) -> Floats:
        return by_atomic_number(self.charges, 0.0)
