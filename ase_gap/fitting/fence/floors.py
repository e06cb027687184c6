"""Floors that close the holes which a quick search finds within a fence's ramps.

Data say little of how a solid resists a large strain or a denser packing, and a model may then gain
energy by it. Such a path starts well inside the ellipsoid, which must be wide enough for the data
in all directions at once. Along any one direction the data end much sooner. So where a structure is
found to lie too low, a floor is laid across the way to it, half as far out again as the last of the
data.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, product
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from ase import Atoms
from numpy.random import Generator
from scipy.linalg import expm

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.threads import serial_blas
from ase_gap.baselines.ase_potential import runs_an_ase_calculator
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.data.spreads import lowest_of_each
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.geometry.copies import bare
from ase_gap.geometry.lattices import filled_axes
from ase_gap.geometry.packing import random_cell
from ase_gap.model import FenceTerm, FlooredFence, GAPModel
from ase_gap.model.fence import MARGIN
from ase_gap.model.fence_layer import ONSET
from ase_gap.potential import PotentialCalculator, predict

#: For each search: the most atoms in the frame that it starts from, how often it may be repeated,
#: and the least depth of a hole in eV per atom.
_SHEARS, _RANDOM_CELLS = (32, 3, 0.02), (256, 16, 0.1)
#: The steps of a random cell and the least depth, once a model has shown that it has holes. Until
#: then so shallow a one may well be a true phase, such as an ordered alloy.
_THOROUGH_STEPS, _THOROUGH_DEPTH = 80, 0.03
_CLEAN_SEARCHES = 3  # in a row, which end the random ones once a hole has been found
_LEAST_CLEARANCE = 0.5  # a hole's distance beyond the floor, over the floor's from the crystal
#: In eV per atom, and in eV for a unit of the SOAP vector. A steeper floor can make MD drift.
_SHALLOW, _STEEPEST_IF_SHALLOW = 0.1, 40.0
_FRAMES, _COMPOSITIONS = 150, 3
_STRAINS, _VOLUMES = (0.07, 0.13, 0.2), (1.0, 0.9)
_FIRM = 0.1  # eV per atom, by which a strain must raise the energy for its path to be given up
_SIZES, _MOST_IN_A_FORMULA = (4, 6, 8) * 3, 12  # atoms
_RANDOM_VOLUMES = 0.75, 1.15
_STEPS, _RELAXED = 30, 0.02  # and eV/Å
_DEEP_ENOUGH = 0.3  # eV per atom; a floor is better laid near the rim of a hole than at its bottom


class _Hole(NamedTuple):
    """A structure, and by how much it lies below the solid that it is set against, in eV/atom."""

    depth: float
    atoms: Atoms


class _Search(NamedTuple):
    """A way to look for holes near a `solid`.

    `run` takes a model, and the most steps of any relaxation. It is run up to `repeats` times.
    It ends at once if the first run lays no floor, and otherwise when `patience` runs in a row have
    laid none.
    """

    solid: Atoms
    run: Callable[[GAPModel, int], Iterable[_Hole]]
    repeats: int
    least_depth: float
    patience: int

    def deepest(self, model: GAPModel, thorough: bool = False) -> _Hole | None:
        least = min(self.least_depth, _THOROUGH_DEPTH) if thorough else self.least_depth
        found = self.run(model, _THOROUGH_STEPS if thorough else _STEPS)
        holes = (hole for hole in found if hole.depth >= least)
        return max(holes, key=attrgetter("depth"), default=None)


def _searches(model: GAPModel, examples: Sequence[Example]) -> Iterator[_Search]:
    """Yield the searches that suit the data, and none over an ASE calculator, which may be slow."""
    if runs_an_ase_calculator(model):
        return
    most_atoms, repeats, least_depth = _SHEARS
    for crystal in lowest_solids(model.unfenced, examples, most_atoms):
        yield _Search(crystal, partial(_by_shear, crystal), repeats, least_depth, 1)
    most_atoms, repeats, least_depth = _RANDOM_CELLS
    for solid in lowest_solids(model.unfenced, examples, most_atoms):
        cells = RandomSearch(solid, model, np.random.default_rng(0))
        yield _Search(solid, cells, repeats, least_depth, _CLEAN_SEARCHES)


def has_holes(model: GAPModel, examples: Sequence[Example]) -> bool:
    """Whether one run of each search finds any."""
    with serial_blas():
        return any(search.deepest(model) for search in _searches(model, examples))


def with_floors(
    parts: Sequence[FenceTerm],
    model: GAPModel,
    samples: Mapping[Descriptor, Sequence[Floats]],
    examples: Sequence[Example],
) -> list[FenceTerm]:
    """Return the fences of plain SOAPs with floors before the holes that searches fall into.

    The model is searched with these `parts` beside any fence that it has.
    """

    def fenced() -> GAPModel:
        return replace(model, fence=(*model.fence, *parts))

    with serial_blas():
        for search in _searches(fenced(), examples):
            patience = 1
            for _ in range(search.repeats):
                before = parts
                thorough = any(len(part.floors) for part in parts)
                if hole := search.deepest(fenced(), thorough):  # there may be no room for a floor
                    parts = [_floored(one, search.solid, hole, samples, examples) for one in parts]
                patience = search.patience if list(parts) != list(before) else patience - 1
                if not patience:
                    break
    return list(parts)


def _floored(
    part: FenceTerm,
    crystal: Atoms,
    hole: _Hole,
    samples: Mapping[Descriptor, Sequence[Floats]],
    examples: Sequence[Example],
) -> FenceTerm:
    """Return the part with a floor that lifts the hole, if there is room and it is worth it."""
    start, end = (vectors_of([part.descriptor], atoms)[0] for atoms in (crystal, hole.atoms))
    if len(start) == 0:
        return part
    start, end, axes = start.mean(axis=0), end.mean(axis=0), part.ellipsoid.axes
    normal = (end - start) - axes @ ((end - start) @ axes)  # the steepest rise of the novelty
    frames = (vectors_of([part.descriptor], example.atoms)[0] for example in examples)
    known = chain(samples[part.descriptor], frames)
    reach = MARGIN * max(((x - start) @ normal).max(initial=0) for x in known)
    if (clearance := (end - start) @ normal - reach) <= _LEAST_CLEARANCE * reach:
        return part
    slope = (hole.depth + ONSET) / clearance  # which allows for the floor's rounded start
    if hole.depth < _SHALLOW and slope * np.linalg.norm(normal) > _STEEPEST_IF_SHALLOW:
        return part
    normals, levels = [slope * normal], [slope * (start @ normal + reach)]
    if isinstance(part, FlooredFence):
        return replace(
            part, normals=np.vstack([part.normals, normals]), levels=np.append(part.levels, levels)
        )
    return FlooredFence(**part.__getstate__(), normals=np.array(normals), levels=np.array(levels))


def lowest_solids(model: GAPModel, examples: Sequence[Example], most_atoms: int) -> list[Atoms]:
    """Return the periodic frame of lowest energy for each of the commonest compositions."""
    frames = (example.atoms for example in spread_over(examples, _FRAMES))
    small = (atoms for atoms in frames if atoms.pbc.all() and len(atoms) <= most_atoms)
    formula = partial(Atoms.get_chemical_formula, empirical=True)
    return lowest_of_each(small, formula, partial(_energy, model), _COMPOSITIONS)


def _by_shear(crystal: Atoms, model: GAPModel, _: int) -> Iterator[_Hole]:
    """Yield copies of a crystal that are sheared, and perhaps compressed."""
    stretches = [np.diag(1.5 * axis - 0.5) for axis in np.eye(3)]
    slides = [(1 - np.eye(3)) * np.outer(1 - axis, 1 - axis) for axis in np.eye(3)]
    start = _energy(model, crystal)
    for direction, sign, volume in product([*stretches, *slides], (1, -1), _VOLUMES):
        with suppress(GAPError):  # a molecule may have come apart
            for size in _STRAINS:
                atoms, deformation = bare(crystal), expm(sign * size * direction)
                atoms.set_cell(volume ** (1 / 3) * crystal.cell @ deformation, scale_atoms=True)
                yield _Hole(depth := start - _energy(model, atoms), atoms)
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
                self._ground = self._descend(model, bare(solid), _STEPS, cell_too=False)

    def __call__(self, model: GAPModel, steps: int) -> Iterator[_Hole]:
        for size in _SIZES if self._ground > -np.inf else ():
            numbers = np.tile(self._formula, max(round(size / len(self._formula)), 1))
            volume = len(numbers) * self._volume * self._rng.uniform(*_RANDOM_VOLUMES)
            with suppress(GAPError):  # its molecules may not be the model's
                atoms = random_cell(numbers, volume, self._rng)
                energy = self._descend(model, atoms, steps, cell_too=True)
                yield _Hole(self._ground - energy, atoms)

    def _descend(self, model: GAPModel, atoms: Atoms, steps: int, cell_too: bool) -> float:
        """Relax the atoms, but not far into a hole, and return their energy per atom."""
        from ase.filters import UnitCellFilter  # these are slow to import
        from ase.optimize import LBFGS

        atoms.calc = PotentialCalculator(model)
        optimiser = LBFGS(UnitCellFilter(atoms) if cell_too else atoms, logfile=None)
        for _ in optimiser.irun(_RELAXED, steps):
            if atoms.get_potential_energy() / len(atoms) < self._ground - _DEEP_ENOUGH:
                break
        return atoms.get_potential_energy() / len(atoms)


def _energy(model: GAPModel, atoms: Atoms) -> float:
    return predict(model, atoms).energy / len(atoms)
