"""What the structure that a user starts from tells about the others worth making."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ase_gap._support.arrays import Floats, Ints
from ase_gap.geometry.bodies import assembled, bodies_of, scaled
from ase_gap.geometry.lattices import ask_spglib, compact_supercell, primitive_of, without_vacuum
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.packing import van_der_waals_radii

_SMALL_CELL = 8  # atoms
_BULK_MODULUS, _STIFFENING = 80.0, 4.0  # GPa, and its slope in the pressure
_FEWEST_IN_A_LIQUID, _SYMMETRY_TOLERANCE = 8, 0.2  # molecules, and Å
_FURTHEST_CONTACT = 6.0  # Å
_SMALLEST = 0.8  # Å, of any atom beyond helium, or two anions could meet as closely as in O₂


class Material:
    """One starting structure, in the sizes that a reference can afford.

    Attributes
    ----------
    unit : its smallest repeat, which is periodic only where it has no vacuum.
    most : how many atoms a structure may have.
    is_crystal : whether it fills all of space, and is no liquid of molecules.
    liquid_volume : for such a liquid, its volume in Å³. Its `unit` is then its largest molecule.
    pressure : in GPa, at which it stands.
    may_be_periodic : whether the reference has been given a periodic cell, and so can take one.
    species : one of each kind of body in it, by formula. A body is a molecule or any other atom.
    """

    def __init__(self, start: Atoms, most: int, pressure: float = 0.0) -> None:
        self.unit, self.may_be_periodic = without_vacuum(start), bool(start.pbc.any())
        self.is_crystal = bool(self.unit.pbc.all())
        if self.is_crystal:
            self.unit = primitive_of(self.unit)
        self.bodies, self.pressure, self.liquid_volume = bodies_of(self.unit), pressure, 0.0
        if self.is_crystal and _is_molecular_liquid(self.unit, self.bodies):
            self.is_crystal, self.liquid_volume = False, self.unit.get_volume()
            self.unit = max(self.bodies, key=len)
        self.most = max(most, len(self.unit))
        self.species = {body.get_chemical_formula(): body for body in self.bodies}

    def at(self, pressure: float, unit: Atoms | None = None) -> "Material":
        """Return it at another pressure in GPa, where a crystal has this `unit` cell.

        With no model to relax it, that is guessed from Murnaghan's equation for a middling solid.
        """
        if not self.is_crystal:
            other = copy.copy(self)
            other.pressure = pressure
            return other
        if unit is None:
            volume = max(1 + _STIFFENING * pressure / _BULK_MODULUS, 0.5) ** (-1 / _STIFFENING)
            unit = scaled(self.unit, volume)
        return Material(unit, self.most, pressure)

    @cached_property
    def small(self) -> Atoms:
        """A cell of a few atoms, which is all that an even strain needs."""
        return compact_supercell(self.unit, min(_SMALL_CELL, self.most))

    @cached_property
    def large(self) -> Atoms:
        """The cell that keeps a defect furthest from its images."""
        return compact_supercell(self.unit, self.most)

    @cached_property
    def with_room_for_one_more(self) -> Atoms:
        return compact_supercell(self.unit, self.most - 1)

    @property
    def is_molecular(self) -> bool:
        return bool(self.liquid_volume) or all(len(body) > 1 for body in self.bodies)

    @property
    def single_atoms(self) -> list[int]:
        """The atomic numbers of the bodies that are one atom."""
        return sorted(int(body.numbers[0]) for body in self.species.values() if len(body) == 1)

    def radii(self, numbers: Ints) -> Floats:
        """Return the radii, in Å, at which atoms of different bodies touch in this material."""
        if self.is_molecular:
            return van_der_waals_radii(numbers)
        return np.maximum(covalent_radii[numbers] * self._size_of_atoms, _SMALLEST * (numbers > 2))

    @cached_property
    def _size_of_atoms(self) -> float:
        """The factor on the covalent radii at which a single atom first touches another."""
        atoms = assembled(self.bodies, self.unit)
        near = neighbours_within(atoms, _FURTHEST_CONTACT)
        sizes, radii = [len(body) for body in self.bodies], covalent_radii[atoms.numbers]
        ratios = near.distances / (radii[near.centre] + radii[near.neighbour])
        ratios = ratios[np.repeat(sizes, sizes)[near.centre] == 1]
        return float(ratios.min()) if len(ratios) else 1.0


def _is_molecular_liquid(unit: Atoms, bodies: Sequence[Atoms]) -> bool:
    """Whether it is mostly of molecules, and of too many with no symmetry to be their crystal."""
    n_molecules = sum(len(body) > 1 for body in bodies)
    if n_molecules < max(_FEWEST_IN_A_LIQUID, 0.75 * len(bodies)):
        return False
    symmetry = ask_spglib("get_symmetry", unit, _SYMMETRY_TOLERANCE)
    return symmetry is None or len(symmetry["rotations"]) == 1


def has_whole_molecules(atoms: Atoms, materials: Sequence[Material]) -> bool:
    """Whether all of its bodies are like those of the materials, if any of these has molecules."""
    known = {name: body for material in materials for name, body in material.species.items()}
    if all(len(body) == 1 for body in known.values()):
        return True
    return all(body.get_chemical_formula() in known for body in bodies_of(atoms))


def is_fit_to_label(atoms: Atoms, materials: Sequence[Material]) -> bool:
    """Whether it is small enough, and has no broken molecule."""
    is_small = len(atoms) <= max(material.most for material in materials)
    return is_small and has_whole_molecules(atoms, materials)
