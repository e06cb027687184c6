"""Floors that close the holes which a quick search finds within a fence's ramps.

Data say little of how a solid resists a large strain or a denser packing, and a model may then gain
energy by it. Such a path starts well inside the ellipsoid, which must be wide enough for the data
in all directions at once. Along any one direction the data end much sooner. So where a structure is
found to lie too low, a floor is laid across the way to it, half as far out again as the last of the
data.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from operator import attrgetter

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import serial_blas
from ase_gap.baselines.ase_potential import ASEPotential
from ase_gap.data.labels import Example
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.fence.holes import Hole, RandomSearch, by_shear, lowest_solids
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.model import FenceTerm, FlooredFence, GAPModel
from ase_gap.model.fence import MARGIN, ONSET

#: For each search: the most atoms in the frame that it starts from, how often it may be repeated,
#: and the least depth of a hole in eV per atom.
_SHEARS, _RANDOM_CELLS = (32, 3, 0.02), (256, 10, 0.1)
_CLEAN_SEARCHES = 2  # in a row, which end the random ones once a hole has been found
_LEAST_CLEARANCE = 0.5  # a hole's distance beyond the floor, over the floor's from the crystal


def with_floors(
    fence: Sequence[FenceTerm],
    model: GAPModel,
    samples: Mapping[Descriptor, Sequence[Floats]],
    examples: Sequence[Example],
) -> list[FenceTerm]:
    """Return the fence with floors before the holes that shears and random cells fall into.

    That is done for fences of plain SOAPs. The others bound their terms already. Nor is it done
    over an ASE calculator, which may be too slow to ask.
    """
    fence = list(fence)
    is_plain = all(type(part) is FenceTerm for part in fence)
    if not is_plain or any(isinstance(part, ASEPotential) for part in model.walk()):
        return fence

    def close(solid: Atoms, search: Callable[[GAPModel], Iterable[Hole]], least: float) -> bool:
        """Lay floors before the deepest hole of one search, and tell whether any was laid."""
        holes = search(replace(model, fence=tuple(fence)))
        depth, hole = max(holes, key=attrgetter("depth"), default=Hole(0.0, solid))
        before = list(fence)
        if depth >= least:  # the data themselves may lie that way, and leave no room
            fence[:] = [_floored(part, solid, hole, depth, samples, examples) for part in fence]
        return fence != before

    most_atoms, repeats, least_depth = _SHEARS
    for crystal in lowest_solids(model.unfenced, examples, most_atoms):
        for _ in range(repeats):
            if not close(crystal, partial(by_shear, crystal), least_depth):
                break
    most_atoms, repeats, least_depth = _RANDOM_CELLS
    with serial_blas():
        for solid in lowest_solids(model.unfenced, examples, most_atoms):
            fenced, patience = replace(model, fence=tuple(fence)), 1
            search = RandomSearch(solid, fenced, np.random.default_rng(0))
            for _ in range(repeats):
                patience = _CLEAN_SEARCHES if close(solid, search, least_depth) else patience - 1
                if not patience:
                    break
    return fence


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
