"""Quick searches for solids that a model puts below the lowest of its frames."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from ase import Atoms
from numpy.random import Generator
from scipy.linalg import expm

from ase_gap._support.errors import GAPError
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.data.spreads import lowest_of_each
from ase_gap.geometry.copies import bare
from ase_gap.geometry.lattices import filled_axes
from ase_gap.geometry.packing import random_cell
from ase_gap.model import GAPModel
from ase_gap.potential import PotentialCalculator, predict

_FRAMES, _COMPOSITIONS = 150, 3
_STRAINS, _VOLUMES = (0.07, 0.13, 0.2), (1.0, 0.9)
_FIRM = 0.1  # eV per atom, by which a strain must raise the energy for its path to be given up
_SIZES, _MOST_IN_A_FORMULA = (4, 6, 8) * 3, 12  # atoms
_RANDOM_VOLUMES = 0.75, 1.15
_STEPS, _RELAXED = 30, 0.02  # and eV/Å
_DEEP_ENOUGH = 0.3  # eV per atom; a floor is better laid near the rim of a hole than at its bottom


class Hole(NamedTuple):
    """A structure, and by how much it lies below the solid that it is set against, in eV/atom."""

    depth: float
    atoms: Atoms


def lowest_solids(model: GAPModel, examples: Sequence[Example], most_atoms: int) -> list[Atoms]:
    """Return the periodic frame of lowest energy for each of the commonest compositions."""
    frames = (example.atoms for example in spread_over(examples, _FRAMES))
    small = (atoms for atoms in frames if atoms.pbc.all() and len(atoms) <= most_atoms)
    formula = partial(Atoms.get_chemical_formula, empirical=True)
    return lowest_of_each(small, formula, partial(_energy, model), _COMPOSITIONS)


def by_shear(crystal: Atoms, model: GAPModel) -> Iterator[Hole]:
    """Yield copies of a crystal that are sheared, and perhaps compressed."""
    stretches = [np.diag(1.5 * axis - 0.5) for axis in np.eye(3)]
    slides = [(1 - np.eye(3)) * np.outer(1 - axis, 1 - axis) for axis in np.eye(3)]
    start = _energy(model, crystal)
    for direction, sign, volume in product([*stretches, *slides], (1, -1), _VOLUMES):
        with suppress(GAPError):  # a molecule may have come apart
            for size in _STRAINS:
                atoms, deformation = bare(crystal), expm(sign * size * direction)
                atoms.set_cell(volume ** (1 / 3) * crystal.cell @ deformation, scale_atoms=True)
                yield Hole(depth := start - _energy(model, atoms), atoms)
                if depth < -_FIRM:
                    break


class RandomSearch:
    """Relaxes small random cells with the composition of a solid, and about its density.

    Their depths count from the solid's energy once it too is relaxed, or any cold structure would
    seem a hole beside warm frames. A frame with a vacuum or a large formula gives no cells.
    """

    def __init__(self, solid: Atoms, model: GAPModel, rng: Generator, steps: int = _STEPS) -> None:
        self._steps = steps
        kinds, counts = np.unique(solid.numbers, return_counts=True)
        self._formula, self._rng = np.repeat(kinds, counts // np.gcd.reduce(counts)), rng
        self._volume, self._ground = solid.get_volume() / len(solid), -np.inf
        if len(self._formula) <= _MOST_IN_A_FORMULA and filled_axes(solid).all():
            with suppress(GAPError):
                self._ground = self._descend(model, bare(solid), cell_too=False)

    def __call__(self, model: GAPModel) -> Iterator[Hole]:
        for size in _SIZES if self._ground > -np.inf else ():
            numbers = np.tile(self._formula, max(round(size / len(self._formula)), 1))
            volume = len(numbers) * self._volume * self._rng.uniform(*_RANDOM_VOLUMES)
            with suppress(GAPError):  # its molecules may not be the model's
                atoms = random_cell(numbers, volume, self._rng)
                energy = self._descend(model, atoms, cell_too=True)
                yield Hole(self._ground - energy, atoms)

    def _descend(self, model: GAPModel, atoms: Atoms, cell_too: bool) -> float:
        """Relax the atoms, but not far into a hole, and return their energy per atom."""
        from ase.filters import UnitCellFilter  # these are slow to import
        from ase.optimize import LBFGS

        atoms.calc = PotentialCalculator(model)
        optimiser = LBFGS(UnitCellFilter(atoms) if cell_too else atoms, logfile=None)
        for _ in optimiser.irun(_RELAXED, self._steps):
            if atoms.get_potential_energy() / len(atoms) < self._ground - _DEEP_ENOUGH:
                break
        return atoms.get_potential_energy() / len(atoms)


def _energy(model: GAPModel, atoms: Atoms) -> float:
    return predict(model, atoms).energy / len(atoms)
