"""The bounds, the clamp and the rising floor by which a fence tames a mixed SOAP's polynomial."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import ordered_map
from ase_gap.data.labels import Example
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.automatic import is_molecular
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.model import BoundingFence, FenceTerm, FittedTerm, GAPModel
from ase_gap.model.fence import MARGIN

_WIDENING = 1.5  # of the range of the data's local energies
_LEAST_ROOM = np.array([-0.1, 1.0])  # eV, below the lowest and above the highest
#: Shares of the threshold. A later clamp is more accurate, but too stiff around hydrogen for MD.
_CLAMP, _CLAMP_OF_HYDROGEN = 0.8, 0.5
_THRESHOLD_OF_HYDROGEN = 0.6  # of the usual one
#: In grades: where a floor first rises, by how much that may move, and its soonest end.
_RISE, _RISE_STEP, _SOONEST_END = np.array([1.0, 1.5]), 0.2, 1.05
_SHIFT, _MARGIN_OF_A_SHIFT = 0.25, 1.1  # in grades, and as a factor on the data's novelty
_HIGHEST_RISE = 0.7  # eV; an element may have far lower energies in another compound

#: It yields the (I, D) vectors of the data, anew at each call.
Known = Callable[[], Iterable[Floats]]


def with_bounds(
    fence: Sequence[FenceTerm],
    model: GAPModel,
    samples: Mapping[Descriptor, Sequence[Floats]],
    examples: Sequence[Example],
    threads: int,
) -> list[FenceTerm]:
    """Turn the fences of mixed SOAPs into BoundingFences, with limits from the data's energies.

    Where molecules are packed more densely than in the data, it is their hydrogen that sinks. So
    there the near ramp, and the lift of low energies, start sooner.
    """
    terms: dict[Descriptor, FittedTerm] = {
        term.descriptor: term.sparse
        for term in model.terms
        if term.sparse and term.descriptor.has_arbitrary_scale and term.descriptor in samples
    }
    if not terms:
        return list(fence)
    found = {
        descriptor: terms[descriptor].local_energy(np.concatenate(samples[descriptor]))[0]
        for descriptor in terms
    }
    medians = {descriptor: float(np.median(energies)) for descriptor, energies in found.items()}
    frames = (example.atoms for example in examples)
    for vectors in ordered_map(partial(vectors_of, list(terms)), frames, threads):
        for (descriptor, term), x in zip(terms.items(), vectors, strict=True):
            energies = np.append(found[descriptor], term.local_energy(x)[0])
            found[descriptor] = np.array([energies.min(), energies.max()])

    def bounding(plain: FenceTerm) -> FenceTerm:
        if (descriptor := plain.descriptor) not in terms:
            return plain
        usual = medians[descriptor]
        lowest, highest = usual + _WIDENING * (found[descriptor] - usual) + _LEAST_ROOM
        of_hydrogen = "H" in model.elements and descriptor.takes_elements(np.array([1])).all()
        clamp = plain.threshold * (_CLAMP_OF_HYDROGEN if of_hydrogen else _CLAMP)
        if of_hydrogen and is_molecular(model.elements):
            plain = replace(plain, threshold=_THRESHOLD_OF_HYDROGEN * plain.threshold)
        bounds = {"lowest": lowest, "usual": usual, "highest": highest}
        return BoundingFence(**plain.__getstate__(), term=terms[descriptor], clamp=clamp, **bounds)

    return list(map(bounding, fence))


def risen(part: FenceTerm, solids: Sequence[Atoms], known: Known) -> FenceTerm:
    """Return the fence of a mixed SOAP with a floor that rises just beyond the `known` vectors.

    A polynomial has holes in so many directions that planes alone would not close them all. The
    floor ends at the term's least energy in a solid, for the solid in which that is highest.
    """
    if not isinstance(part, BoundingFence):
        return part
    of_solids = (vectors_of([part.descriptor], solid)[0] for solid in solids)
    if not (levels := [part.term.local_energy(x)[0].min() for x in of_solids if len(x)]):
        return part
    level = min(max(levels), part.usual, part.lowest + _HIGHEST_RISE)
    new = replace(part, rising_floor=np.append(part.boundary.edge * _RISE, level))
    return new if _spares(known(), new, part, 1.0) else part


def risen_sooner(part: FenceTerm, hole: Atoms, known: Known) -> FenceTerm:
    """Return the part with any rising floor a step nearer to the data, if it acts in the `hole`.

    In an alloy an atom may lie as low as in a hole of its pure metal, which leaves no room for that
    all round. The ellipsoid then moves away from the hole, so that the floor rises sooner on that
    side alone. The grades stay as they were.
    """
    (x,) = vectors_of([part.descriptor], hole)
    if not isinstance(part, BoundingFence) or part.rising_floor is None or len(x) == 0:
        return part
    shape, boundary, centre = part.ellipsoid, part.boundary, x.mean(axis=0)
    rising = part.rising_floor - _RISE_STEP * boundary.edge * np.array([1, 1, 0])
    if rising[1] < _SOONEST_END * boundary.edge:
        return part
    if _spares(known(), new := replace(part, rising_floor=rising), part, MARGIN):
        return new
    step = (shape.mean - centre) * _SHIFT * boundary.edge / shape.novelty(centre[None])[0]
    moved = replace(shape, mean=shape.mean + step)
    new = replace(part, ellipsoid=moved, grading=boundary.ellipsoid)
    return new if _spares(known(), new, part, _MARGIN_OF_A_SHIFT) else part


def _spares(vectors: Iterable[Floats], new: Any, old: FenceTerm, margin: float) -> bool:
    """Whether the `new` part gives them their `old` energies, at `margin` times their novelty."""
    nearer = replace(new, rising_floor=new.rising_floor / [margin, margin, 1])
    return all(np.array_equal(nearer.local_energy(x)[0], old.local_energy(x)[0]) for x in vectors)
