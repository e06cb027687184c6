"""Floors that close the holes which a quick search finds within a fence's ramps.

Data say little of how a solid resists a large strain or a denser packing, and a model may then gain
energy by it. Such a path starts well inside the ellipsoid, which must be wide enough for the data
in all directions at once. Along any one direction the data end much sooner. So where a structure is
found to lie too low, a floor is laid across the way to it, half as far out again as the last of the
data.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import serial_blas
from ase_gap.data.labels import Example
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.fence.bounds import risen, risen_sooner
from ase_gap.fitting.fence.holes import Hole, searches_for
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.model import FenceTerm, FlooredFence, GAPModel
from ase_gap.model.fence import MARGIN
from ase_gap.model.fence_layer import ONSET

_LEAST_CLEARANCE = 0.5  # a hole's distance beyond the floor, over the floor's from the crystal
#: In eV per atom, and in eV for a unit of the SOAP vector. A steeper floor can make MD drift.
_SHALLOW, _STEEPEST_IF_SHALLOW = 0.1, 40.0


def has_holes(model: GAPModel, examples: Sequence[Example]) -> bool:
    """Whether one run of each search finds any."""
    with serial_blas():
        return any(search.deepest(model) for search in searches_for(model, examples))


def with_floors(
    parts: Sequence[FenceTerm],
    model: GAPModel,
    samples: Mapping[Descriptor, Sequence[Floats]],
    examples: Sequence[Example],
) -> list[FenceTerm]:
    """Return the fences of SOAPs with floors before the holes that searches fall into.

    The model is searched with these `parts` beside any fence that it has. Those of mixed SOAPs
    answer the first hole with rising floors. Later ones get planes. If there is no room for those,
    the floors rise sooner.
    """

    def fenced() -> GAPModel:
        return replace(model, fence=(*model.fence, *parts))

    def known(part: FenceTerm) -> Iterator[Floats]:
        yield from samples[part.descriptor]
        yield from (vectors_of([part.descriptor], example.atoms)[0] for example in examples)

    parts, thorough = list(parts), False
    with serial_blas():
        searches = list(searches_for(fenced(), examples))
        solids = [search.solid for search in searches]
        for search in searches:
            patience = search.patience if thorough else 1
            for _ in range(search.repeats):
                before, hole = parts, search.deepest(fenced(), thorough)
                if hole and not thorough:
                    parts = [risen(part, solids, partial(known, part)) for part in parts]
                if hole and parts == before:
                    parts = [_floored(part, search.solid, hole, known(part)) for part in parts]
                if hole and parts == before and hole.depth >= _SHALLOW:
                    parts = [risen_sooner(part, hole.atoms, partial(known, part)) for part in parts]
                thorough |= parts != before
                patience = search.patience if parts != before else patience - 1
                if not patience:
                    break
    return parts


def _floored(part: FenceTerm, crystal: Atoms, hole: Hole, known: Iterator[Floats]) -> FenceTerm:
    """Return the part with a floor that lifts the hole, if there is room and it is worth it."""
    start, end = (vectors_of([part.descriptor], atoms)[0] for atoms in (crystal, hole.atoms))
    if len(start) == 0 or (hole.depth < _SHALLOW and part.descriptor.has_arbitrary_scale):
        return part
    start, end, axes = start.mean(axis=0), end.mean(axis=0), part.ellipsoid.axes
    normal = (end - start) - axes @ ((end - start) @ axes)  # the steepest rise of the novelty
    reach = MARGIN * max(((x - start) @ normal).max(initial=0) for x in known)
    if (clearance := (end - start) @ normal - reach) <= _LEAST_CLEARANCE * reach:
        return part
    slope = (hole.depth + ONSET) / clearance  # which allows for the floor's rounded start
    if hole.depth < _SHALLOW and slope * np.linalg.norm(normal) > _STEEPEST_IF_SHALLOW:
        return part
    floors = np.vstack([part.floors, slope * np.append(normal, start @ normal + reach)])
    floored = part if isinstance(part, FlooredFence) else FlooredFence(**part.__getstate__())
    return replace(floored, normals=floors[:, :-1], levels=floors[:, -1])
