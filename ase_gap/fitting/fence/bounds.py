"""What the fence of a mixed SOAP needs besides: a unit for its novelty, and bounds on its term."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.threads import ordered_map
from ase_gap.data.labels import Example
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.fence.sampling import FEWEST_ATOMS, SHAKE, vectors_of
from ase_gap.geometry.shaking import grown, shaken
from ase_gap.model import BoundingFence, FenceTerm, FittedTerm, GAPModel
from ase_gap.model.fence import Ellipsoid

_USUAL_RESPONSE = 0.002  # the novelty that a shake is worth in a normalised SOAP
_FRAMES_SHAKEN = 12
_WIDENING = 1.5  # of the range of the data's local energies
_LEAST_ROOM = np.array([-0.1, 1.0])  # eV, below the lowest and above the highest


def unit_of_novelty(descriptor: Descriptor, shape: Ellipsoid, examples: Sequence[Example]) -> float:
    """Return how many times faster its novelty grows than a normalised SOAP's, as atoms move.

    The size of its vectors is arbitrary, and the fence's slopes are meant for those of length 1.
    """
    rng = np.random.default_rng(0)
    frames = (examples[index].atoms for index in rng.permutation(len(examples)).tolist())
    own = (a for a in frames if descriptor.takes_elements(a.numbers).any())
    responses = [np.empty(0)]
    for atoms in (grown(frame, FEWEST_ATOMS) for frame in islice(own, _FRAMES_SHAKEN)):
        before = vectors_of([descriptor], atoms)[0]
        after = vectors_of([descriptor], shaken(atoms, SHAKE, rng))[0]
        responses.append(shape.novelty(shape.mean + after - before))
    moved = np.concatenate(responses)
    return float(np.median(moved[moved > 0]) / _USUAL_RESPONSE) if moved.any() else 1.0


def with_bounds(
    fence: Sequence[FenceTerm],
    model: GAPModel,
    samples: Mapping[Descriptor, Sequence[Floats]],
    examples: Sequence[Example],
    threads: int,
) -> list[FenceTerm]:
    """Make the fences of mixed SOAPs bound their terms, by the local energies of the data."""
    terms: dict[Descriptor, FittedTerm] = {
        term.descriptor: term.sparse
        for term in model.terms
        if term.sparse and term.descriptor.has_arbitrary_scale and term.descriptor in samples
    }
    if not terms:
        return list(fence)
    found = {own: terms[own].local_energy(np.concatenate(samples[own]))[0] for own in terms}
    usual = {own: float(np.median(energies)) for own, energies in found.items()}
    frames = (example.atoms for example in examples)
    for vectors in ordered_map(partial(vectors_of, list(terms)), frames, threads):
        for (own, term), x in zip(terms.items(), vectors, strict=True):
            energies = np.append(found[own], term.local_energy(x)[0])
            found[own] = np.array([energies.min(), energies.max()])

    def bounding(plain: FenceTerm) -> FenceTerm:
        if (own := plain.descriptor) not in terms:
            return plain
        lowest, highest = usual[own] + _WIDENING * (found[own] - usual[own]) + _LEAST_ROOM
        bounds = {"lowest": lowest, "usual": usual[own], "highest": highest}
        return BoundingFence(**plain.__getstate__(), term=terms[own], **bounds)

    return list(map(bounding, fence))
