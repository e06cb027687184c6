"""What potentials of charges have in common: their Coulomb energy, a field, and their results."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array, non_negative
from ase_gap._support.spec import OPTIONAL
from ase_gap.electrostatics.ewald import coulomb_sum, open_projector
from ase_gap.geometry.chain_rule import VOIGT
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.ranges import Range
from ase_gap.geometry.total_charge import stated_charge
from ase_gap.potential import BORN_CHARGES, Potential, Tally


class Charges:
    """The (N,) charges of one structure in e, as `values`. These do not change as atoms move.

    To put them on the atoms may cost an energy, of which `energies` are the (N,) shares in eV.
    """

    def __init__(self, values: Floats, energies: Floats | float = 0.0) -> None:
        self.values, self.energies = values, energies

    def add_response(self, tally: Tally, potentials: Floats) -> None:
        """Add the gradient of their `energies`, and Σ_i φ_i ∇q_i for the (N,) potentials φ."""

    def charge_flux(self, across: Floats) -> Floats:
        """Return Σ_i r_i ⊗ ∂q_i/∂r_j for each atom j, (N, 3, 3).

        `across` is the projector on the open directions.
        """
        return np.zeros((len(self.values), 3, 3))


@dataclass(frozen=True, eq=False, kw_only=True)
class ChargePotential(Potential, stored_as=""):
    """The Coulomb energy of Gaussian charges on the atoms, perhaps in a uniform electric field.

    Along open directions the field 𝓔 has the energy -𝓔 · Σ q r. Along periodic ones it has no
    potential, so there it exerts the force 𝓔 · Z* on an atom whose Born charge is Z*, and adds
    nothing to the energy or the stress.

    Attributes
    ----------
    width : the Gaussians' standard deviation, in Å.
    electric_field : (3,) 𝓔 in V/Å, if there is one.
    """

    width: float
    electric_field: Floats | None = field(default=None, metadata=OPTIONAL)

    is_long_range: ClassVar[bool] = True
    has_charges: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._settle_by(width=non_negative)
        if self.electric_field is not None:
            self._settle(electric_field=finite_array("electric_field", self.electric_field, 3))

    @abstractmethod
    def charges_of(self, structure: Structure, threads: int) -> Charges: ...

    @abstractmethod
    def doubt_about(self, numbers: Ints, total: float | None) -> str:
        """Say why it may be wrong for these atoms with this stated charge, or return nothing."""

    def range_among(self, numbers: Ints) -> Range:
        return Range.whole_system("every charge feels all the others.")

    def add_to(self, tally: Tally, structure: Structure) -> None:
        if "charges" in tally.extras:
            raise GAPError(TWO_SETS_OF_CHARGES)
        charges, by_atom = self.charges_of(structure, tally.threads), bool(len(tally.virials))
        positions, q = structure.positions, charges.values
        geometry = positions, structure.cell, structure.pbc
        found = coulomb_sum(*geometry, q, self.width, by_atom=by_atom, threads=tally.threads)
        potentials, forces, virials = found
        energies = q * potentials / 2 + charges.energies
        tally.extras |= {"charges": q, "dipole": q @ positions}
        if self.electric_field is not None or BORN_CHARGES in tally.wanted:
            across = open_projector(structure.cell, structure.pbc)
            flux = cache(partial(charges.charge_flux, across))
        if BORN_CHARGES in tally.wanted:
            tally.extras[BORN_CHARGES] = q[:, None, None] * np.eye(3) + flux()
        if self.electric_field is not None:
            open_part = across @ self.electric_field
            potentials, energies = (
                potentials - positions @ open_part,
                energies - q * (positions @ open_part),
            )
            forces += q[:, None] * self.electric_field
            if structure.pbc.any():
                forces += (self.electric_field - open_part) @ flux()
            moments = (q[:, None] * positions @ across)[:, :, None] * open_part
            virials += (moments + moments.swapaxes(1, 2))[:, VOIGT[:, 0], VOIGT[:, 1]] / 2
        tally.add_long_range(energies, forces, virials)
        charges.add_response(tally, potentials)


TWO_SETS_OF_CHARGES = (
    "a model can have only one set of charges, or the Coulomb energy would be counted twice. Keep "
    "either one Coulomb baseline or the learnt charges."
)


def charges_in(potential: Potential | None) -> Any:
    """Return the `ChargePotential` within a potential, if there is one."""
    parts = [part for part in (potential.long_range_parts if potential else ()) if part.has_charges]
    if len(parts) > 1:
        raise GAPError(TWO_SETS_OF_CHARGES)
    return next(iter(parts), None)


def in_field(potential: Potential, electric_field: Any) -> Any:
    """Return the potential with its charges in a uniform field, (3,) in V/Å."""
    if charges_in(potential) is None:
        raise GAPError(
            "this model has no charges for an electric field to act on. Fit it with charges=True "
            "(--charges), or over a Coulomb baseline."
        )
    return potential.with_long_range(
        lambda part: replace(part, electric_field=electric_field) if part.has_charges else part
    )


def doubt_about_charge(potential: Potential, atoms: Atoms) -> str:
    """Say why a potential may be wrong at the total charge of these atoms, or return nothing."""
    total = stated_charge(atoms)
    if charges := charges_in(potential):
        return charges.doubt_about(atoms.numbers, total)
    if not total:
        return ""
    return (
        f"this structure has a total charge of {total:g}, but the model sees only elements and "
        "positions, and gives the same energy at any charge. If that matters, fit with "
        "charges=True (--charges)."
    )
