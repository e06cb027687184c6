"""Quick searches for holes: structures that a model puts far below the solids of its data."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from numpy.random import Generator
from scipy.linalg import expm

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.baselines.ase_potential import runs_an_ase_calculator
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.data.spreads import lowest_of_each
from ase_gap.geometry.copies import bare
from ase_gap.geometry.lattices import filled_axes
from ase_gap.geometry.packing import random_cell
from ase_gap.model import BoundingFence, GAPModel
from ase_gap.potential import predict

#: For each search: the most atoms in the frame that it starts from, how often it may be repeated,
#: and the least depth of a hole in eV per atom.
_SHEARS, _RANDOM_CELLS = (32, 3, 0.02), (256, 16, 0.1)
#: The least depth once a model has shown that it has holes. Until then so shallow a one may well
#: be a true phase, such as an ordered alloy.
_THOROUGH_DEPTH = 0.03
_CLEAN_SEARCHES = 3  # in a row, which end the random ones once a hole has been found
_EFFORT_IF_MIXED = 3  # since a mixed SOAP is quick, and has many narrow holes
_FRAMES, _COMPOSITIONS, _PURE_ELEMENTS = 150, 3, 5
_STRAINS, _VOLUMES = (0.07, 0.13, 0.2), (1.0, 0.9)
_FIRM = 0.1  # eV per atom, by which a strain must raise the energy for its path to be given up
_SIZES, _MOST_IN_A_FORMULA = (4, 6, 8) * 3, 12  # atoms
_RANDOM_VOLUMES = 0.75, 1.25
_STEPS, _RELAXED = 100, 0.02  # and eV/Å
_MOST_STRAIN, _STRAIN_LENGTH = 0.3, 1.5  # and Å, which makes strains about as stiff as bonds
_DEEP_ENOUGH = 0.3  # eV per atom; a floor is better laid near the rim of a hole than at its bottom


class Hole(NamedTuple):
    """A structure, and by how much it lies below the solid that it is set against, in eV/atom."""

    depth: float
    atoms: Atoms


class Search(NamedTuple):
    """A way to look for holes near a `solid`.

    It is `run` on a model up to `repeats` times. In a model that has shown no hole, one clean run
    ends it. In any other it takes `patience` runs in a row that mend nothing.
    """

    solid: Atoms
    run: Callable[[GAPModel], Iterable[Hole]]
    repeats: int
    least_depth: float
    patience: int

    def deepest(self, model: GAPModel, thorough: bool = False) -> Hole | None:
        least = min(self.least_depth, _THOROUGH_DEPTH) if thorough else self.least_depth
        holes = (hole for hole in self.run(model) if hole.depth >= least)
        return max(holes, key=attrgetter("depth"), default=None)


def searches_for(model: GAPModel, examples: Sequence[Example]) -> Iterator[Search]:
    """Yield the searches that suit the data, and none over an ASE calculator, which may be slow."""
    if runs_an_ase_calculator(model):
        return
    most_atoms, repeats, least_depth = _SHEARS
    for crystal in lowest_solids(model.unfenced, examples, most_atoms):
        yield Search(crystal, partial(_by_shear, crystal), repeats, least_depth, 1)
    most_atoms, repeats, least_depth = _RANDOM_CELLS
    effort = _EFFORT_IF_MIXED if any(isinstance(one, BoundingFence) for one in model.fence) else 1
    for solid in lowest_solids(model.unfenced, examples, most_atoms):
        cells = RandomSearch(solid, model, np.random.default_rng(0))
        yield Search(solid, cells, effort * repeats, least_depth, effort * _CLEAN_SEARCHES)


def lowest_solids(model: GAPModel, examples: Sequence[Example], most_atoms: int) -> list[Atoms]:
    """Return the periodic frame of lowest energy of each common composition and pure element."""
    frames = (example.atoms for example in spread_over(examples, _FRAMES))
    small = (atoms for atoms in frames if atoms.pbc.all() and len(atoms) <= most_atoms)
    formula = partial(Atoms.get_chemical_formula, empirical=True)
    lowest = lowest_of_each(small, formula, partial(_energy, model))
    pure = [atoms for atoms in lowest[_COMPOSITIONS:] if len(set(atoms.numbers)) == 1]
    return lowest[:_COMPOSITIONS] + pure[:_PURE_ELEMENTS]


def _by_shear(crystal: Atoms, model: GAPModel) -> Iterator[Hole]:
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

    def __init__(self, solid: Atoms, model: GAPModel, rng: Generator) -> None:
        kinds, counts = np.unique(solid.numbers, return_counts=True)
        self._formula, self._rng = np.repeat(kinds, counts // np.gcd.reduce(counts)), rng
        self._volume, self._ground = solid.get_volume() / len(solid), -np.inf
        if len(self._formula) <= _MOST_IN_A_FORMULA and filled_axes(solid).all():
            with suppress(GAPError):
                self._ground = descend(model, bare(solid), 0.0)

    def __call__(self, model: GAPModel) -> Iterator[Hole]:
        for size in _SIZES if self._ground > -np.inf else ():
            numbers = np.tile(self._formula, max(round(size / len(self._formula)), 1))
            volume = len(numbers) * self._volume * self._rng.uniform(*_RANDOM_VOLUMES)
            with suppress(GAPError):  # its molecules may not be the model's
                atoms = random_cell(numbers, volume, self._rng)
                energy = descend(model, atoms, _MOST_STRAIN, self._ground - _DEEP_ENOUGH)
                yield Hole(self._ground - energy, atoms)


def descend(
    model: GAPModel, atoms: Atoms, most_strain: float, enough: float = -np.inf, steps: int = _STEPS
) -> float:
    """Relax the atoms and their cell, and return their energy per atom, or stop at `enough`.

    ASE's optimisers have no line search, and take twice as long to find fewer holes.
    """
    from scipy.optimize import minimize  # slow to import

    cell, start = atoms.cell.array.copy(), atoms.get_positions()
    length = _STRAIN_LENGTH * np.sqrt(len(atoms))

    def move(x: Floats) -> Floats:
        deformation = np.eye(3) + x[:9].reshape(3, 3) / length
        atoms.cell = cell @ deformation
        atoms.positions = (start + x[9:].reshape(-1, 3)) @ deformation
        return deformation

    def energy_and_gradient(x: Floats) -> tuple[float, Floats]:
        deformation, found = move(x), predict(model, atoms)
        by_strain = np.linalg.solve(deformation.T, voigt_6_to_full_3x3_stress(found.virial))
        return found.energy, -np.append(by_strain / length, found.forces @ deformation.T)

    def stop_if_deep(intermediate_result: Any) -> None:
        if intermediate_result.fun < enough * len(atoms):
            raise StopIteration

    limits = np.append(np.full(9, most_strain * length), np.full(start.size, np.inf))
    lowest = minimize(
        energy_and_gradient,
        np.zeros(len(limits)),
        method="L-BFGS-B",
        jac=True,
        bounds=np.column_stack([-limits, limits]),
        callback=stop_if_deep,
        options={"maxfun": steps, "gtol": _RELAXED, "ftol": 0, "maxcor": 30},
    )
    move(lowest.x)
    return float(lowest.fun) / len(atoms)


def _energy(model: GAPModel, atoms: Atoms) -> float:
    return predict(model, atoms).energy / len(atoms)
