"""Floors that keep a model's lowest crystals from shearing into a hole.

Small thermal cells say little of how a crystal resists a large strain, and a model may then gain
energy by it. Such a path starts well inside the ellipsoid, which must be wide enough for the data
in all directions at once. Along any one direction the data end much sooner. So where a strained
crystal is found to lie too low, a floor is laid across its path, half as far out again as the last
of the data.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, product
from operator import itemgetter

import numpy as np
from ase import Atoms
from scipy.linalg import expm

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap.baselines.ase_potential import ASEPotential
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.data.spreads import lowest_of_each
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.geometry.copies import bare
from ase_gap.model import FenceTerm, FlooredFence, GAPModel
from ase_gap.model.fence import MARGIN, ONSET
from ase_gap.potential import predict

_FRAMES, _MOST_ATOMS, _CRYSTALS = 150, 32, 3
_STRAINS, _VOLUMES, _MOST_FLOORS = (0.07, 0.13, 0.2), (1.0, 0.9), 3
_LEAST_DEPTH, _FIRM = 0.02, 0.1  # eV per atom; a path is given up once it has risen by the second
_LEAST_CLEARANCE = 0.5  # a hole's distance beyond the floor, over the floor's from the crystal


def with_floors_under_strains(
    fence: Sequence[FenceTerm],
    model: GAPModel,
    samples: Mapping[Descriptor, Sequence[Floats]],
    examples: Sequence[Example],
) -> list[FenceTerm]:
    """Return the fence with a floor for each low crystal that would gain energy by a shear.

    That is done for fences of plain SOAPs. The others bound their terms already. Nor is it done
    over an ASE calculator, which may be too slow to ask.
    """
    fence = list(fence)
    is_plain = all(type(part) is FenceTerm for part in fence)
    if not is_plain or any(isinstance(part, ASEPotential) for part in model.walk()):
        return fence
    for crystal in _lowest_crystals(model.unfenced, examples):
        for _ in range(_MOST_FLOORS):
            found = _strained(replace(model, fence=tuple(fence)), crystal)
            depth, hole = max(found, key=itemgetter(0), default=(0.0, crystal))
            if depth < _LEAST_DEPTH:
                break
            before = fence
            fence = [_floored(part, crystal, hole, depth, samples, examples) for part in fence]
            if fence == before:  # the data themselves lie that way
                break
    return fence


def _lowest_crystals(model: GAPModel, examples: Sequence[Example]) -> list[Atoms]:
    """Return the small periodic frame of lowest energy for each of the commonest compositions."""
    frames = (example.atoms for example in spread_over(examples, _FRAMES))
    small = (atoms for atoms in frames if atoms.pbc.all() and len(atoms) <= _MOST_ATOMS)
    formula = partial(Atoms.get_chemical_formula, empirical=True)
    return lowest_of_each(small, formula, partial(_energy, model), _CRYSTALS)


def _strained(model: GAPModel, crystal: Atoms) -> Iterator[tuple[float, Atoms]]:
    """Yield copies that are sheared and perhaps compressed, each after its depth in eV per atom."""
    stretches = [np.diag(1.5 * axis - 0.5) for axis in np.eye(3)]
    slides = [(1 - np.eye(3)) * np.outer(1 - axis, 1 - axis) for axis in np.eye(3)]
    start = _energy(model, crystal)
    for direction, sign, volume in product([*stretches, *slides], (1, -1), _VOLUMES):
        with suppress(GAPError):  # a molecule may have come apart
            for size in _STRAINS:
                atoms, deformation = bare(crystal), expm(sign * size * direction)
                atoms.set_cell(volume ** (1 / 3) * crystal.cell @ deformation, scale_atoms=True)
                yield (depth := start - _energy(model, atoms)), atoms
                if depth < -_FIRM:
                    break


def _floored(
    part: FenceTerm,
    crystal: Atoms,
    hole: Atoms,
    depth: float,
    samples: Mapping[Descriptor, Sequence[Floats]],
    examples: Sequence[Example],
) -> FenceTerm:
    """Return the part with a floor that lifts the hole, if the data leave room for one."""
    start, end = (vectors_of([part.descriptor], atoms)[0] for atoms in (crystal, hole))
    if len(start) == 0:
        return part
    start, end, axes = start.mean(axis=0), end.mean(axis=0), part.ellipsoid.axes
    normal = (end - start) - axes @ ((end - start) @ axes)  # the steepest rise of the novelty
    frames = (vectors_of([part.descriptor], example.atoms)[0] for example in examples)
    known = chain(samples[part.descriptor], frames)
    reach = MARGIN * max(((x - start) @ normal).max(initial=0) for x in known)
    if (clearance := (end - start) @ normal - reach) <= _LEAST_CLEARANCE * reach:
        return part
    slope = (depth + ONSET) / clearance  # which allows for the floor's rounded start
    normals, levels = [slope * normal], [slope * (start @ normal + reach)]
    if isinstance(part, FlooredFence):
        return replace(
            part, normals=np.vstack([part.normals, normals]), levels=np.append(part.levels, levels)
        )
    return FlooredFence(**part.__getstate__(), normals=np.array(normals), levels=np.array(levels))


def _energy(model: GAPModel, atoms: Atoms) -> float:
    return predict(model, atoms).energy / len(atoms)
