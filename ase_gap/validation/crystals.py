"""The crystals in a data set, and what a model makes of their stiffness and their phonons."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.eos import EquationOfState
from ase.filters import UnitCellFilter
from ase.optimize import LBFGS
from ase.stress import voigt_6_to_full_3x3_strain

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.data.spreads import lowest_of_each
from ase_gap.geometry.copies import bare
from ase_gap.geometry.lattices import ask_spglib, filled_axes
from ase_gap.geometry.total_charge import stated_charge
from ase_gap.model import GAPModel
from ase_gap.model.fence import leans
from ase_gap.validation.phonons import phonons_of
from ase_gap.validation.probes.landmarks import Frame, Landmarks
from ase_gap.validation.probes.starts import composition_of
from ase_gap.validation.trial_calculator import TrialCalculator, prediction_of

_MOST_CRYSTALS, _MOST_TRIED, _LARGEST_TRIED, _LARGEST_PRIMITIVE = 3, 8, 260, 20
_SYMMETRY_TOLERANCE = 0.05  # Å
_FIRST_CUBIC_GROUP = 195
_STRAIN, _MOST_STEPS = 0.003, 150
_VOLUMES, _NEAR_THE_MINIMUM = np.linspace(0.75, 1.35, 41), 0.05
_IMAGINARY = -0.1  # THz


class Crystal(NamedTuple):
    """A crystal as the model relaxes it.

    Attributes
    ----------
    name : its formula and space group.
    is_cubic, cell : whether it is cubic, and its conventional cell.
    volumes, energies : its equation of state, in Å³ and eV per atom.
    bulk_modulus, stiffness : B and the (6, 6) elastic constants with relaxed atoms, in GPa.
    path, frequencies : ASE's band path, and the (K, 3 × atoms) phonons along it in THz. Imaginary
        ones are negative.
    softest : the lowest frequency that can be trusted, in THz.
    is_converged : whether the phonons' supercell holds all of the force constants.
    is_fenced : whether it stands where the fence pushes on it.
    """

    name: str
    is_cubic: bool
    cell: Atoms
    volumes: Floats
    energies: Floats
    bulk_modulus: float
    stiffness: Floats
    path: Any
    frequencies: Floats
    softest: float
    is_converged: bool
    is_fenced: bool

    @property
    def is_stable(self) -> bool:
        """Whether it resists every strain and every phonon."""
        return bool(np.linalg.eigvalsh(self.stiffness).min() > 0 and self.softest > _IMAGINARY)


class Lattice(NamedTuple):
    """A crystal's formula and space group, and its two standard cells in one orientation."""

    name: str
    is_cubic: bool
    primitive: Atoms
    conventional: Atoms


def crystals_in(landmarks: Landmarks, threads: int) -> list[Crystal]:
    """Relax the lowest frames of each composition and type, and study those that are crystals."""
    found: dict[str, Crystal] = {}
    calculator = TrialCalculator(landmarks.model, threads)
    for frame in _candidates(landmarks):
        with suppress(GAPError, NotImplementedError):  # a hole, or a baseline with no stress
            lattice = lattice_of(relaxed(frame.atoms, calculator, cell_too=True, force=0.01))
            if lattice and lattice.name not in found:
                found[lattice.name] = _studied(lattice, landmarks.model, calculator)
        if len(found) == _MOST_CRYSTALS:
            break
    return list(found.values())


def relaxed(
    atoms: Atoms, calculator: Any, *, cell_too: bool, force: float = 1e-4, pressure: float = 0.0
) -> Atoms:
    """Return a copy that has been relaxed to this `force` in eV/Å, at a `pressure` in GPa."""
    atoms = bare(atoms)
    atoms.calc = calculator
    moving = UnitCellFilter(atoms, scalar_pressure=pressure * units.GPa) if cell_too else atoms
    LBFGS(moving, logfile=None).run(force, _MOST_STEPS)
    return atoms


def strained_by(crystal: Atoms, strain: Floats) -> Atoms:
    """Return a copy under a (6,) strain in Voigt's order, whose shears are engineering ones."""
    strained = bare(crystal)
    strained.set_cell(crystal.cell @ voigt_6_to_full_3x3_strain(strain), scale_atoms=True)
    return strained


def elastic_constants(crystal: Atoms, calculator: Any, strain: float = _STRAIN) -> Floats:
    """Return C, (6, 6) in GPa, from the stresses of a relaxed crystal under small strains."""

    def stress(step: Floats) -> Floats:
        return relaxed(strained_by(crystal, step), calculator, cell_too=False).get_stress()

    rows = np.array([stress(step) - stress(-step) for step in strain * np.eye(6)])
    return (rows + rows.T) / (4 * strain) / units.GPa


def _candidates(landmarks: Landmarks) -> list[Frame]:
    """Return the lowest frame of each composition and type, the nearest to the floor first."""

    def height(frame: Frame) -> float:
        floor = landmarks.floor(frame.atoms.numbers, stated_charge(frame.atoms))
        return frame.energy - (floor or frame.energy)

    small = [frame for frame in landmarks.frames if len(frame.atoms) <= _LARGEST_TRIED]
    filled = [frame for frame in small if filled_axes(frame.atoms).all()]
    lowest = lowest_of_each(filled, lambda frame: (composition_of(frame), frame.config_type))
    return sorted(lowest, key=height)[:_MOST_TRIED]


def lattice_of(atoms: Atoms) -> Lattice | None:
    """Return the symmetric cells of a relaxed structure, or None if it is no simple crystal."""
    symmetry = ask_spglib("get_symmetry_dataset", atoms, _SYMMETRY_TOLERANCE)
    cells = [
        ask_spglib("standardize_cell", atoms, to_primitive, False, _SYMMETRY_TOLERANCE)
        for to_primitive in (True, False)
    ]
    if symmetry is None or None in cells or not filled_axes(atoms).all():
        return None
    primitive, cell = (Atoms(z, scaled_positions=s, cell=c, pbc=True) for c, s, z in cells)
    if symmetry.number <= 2 or len(primitive) > _LARGEST_PRIMITIVE:
        return None
    name = f"{atoms.get_chemical_formula('metal', empirical=True)} ({symmetry.international})"
    return Lattice(name, symmetry.number >= _FIRST_CUBIC_GROUP, primitive, cell)


def _studied(lattice: Lattice, model: GAPModel, calculator: Any) -> Crystal:
    primitive = relaxed(lattice.primitive, calculator, cell_too=True)
    cell = relaxed(lattice.conventional, calculator, cell_too=True)
    volumes, energies = _equation_of_state(primitive, calculator)
    near = np.abs(_VOLUMES - 1) <= _NEAR_THE_MINIMUM
    try:
        bulk_modulus = EquationOfState(volumes[near], energies[near]).fit(warn=False)[2] / units.GPa
    except ValueError:  # the curve has no minimum there
        bulk_modulus = np.nan
    path = primitive.cell.bandpath(npoints=160, eps=1e-2)
    phonons = phonons_of(
        primitive, calculator, model.range_among(primitive.numbers).halo, path.kpts
    )
    return Crystal(
        name=lattice.name,
        is_cubic=lattice.is_cubic,
        cell=bare(cell),
        volumes=volumes,
        energies=energies,
        bulk_modulus=bulk_modulus,
        stiffness=elastic_constants(cell, calculator),
        path=path,
        frequencies=phonons.frequencies,
        softest=phonons.softest,
        is_converged=phonons.is_converged,
        is_fenced=leans(prediction_of(cell)),
    )


def _equation_of_state(crystal: Atoms, calculator: Any) -> tuple[Floats, Floats]:
    energies = []
    for volume in _VOLUMES:
        scaled = bare(crystal)
        scaled.set_cell(crystal.cell * volume ** (1 / 3), scale_atoms=True)
        energies.append(calculator.get_potential_energy(scaled))
    return _VOLUMES * crystal.get_volume() / len(crystal), np.array(energies) / len(crystal)
