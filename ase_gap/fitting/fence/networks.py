"""The fence and the boundaries of a deep model's features."""

from collections.abc import Sequence

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.descriptors import SOAP, Descriptor
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting.automatic import is_molecular
from ase_gap.fitting.fence.enclosure import of_full_covariance
from ase_gap.fitting.fence.sampling import LEAST_NOVELTY, vectors_of
from ase_gap.model import Boundary, FenceTerm, FlooredFence, GAPModel, ModelTerm
from ase_gap.model.novelty import Ellipsoid

_ATOMS_OF_A_BOUNDARY, _INSIDE = 50_000, 0.999
_KNEE = 10.0  # eV
_NEAR_SLOPE, _FAR_SLOPE = 0.08, 1.0  # eV
_NEAR_RAMP, _FAR_WIDTH = 2.0, 1.0  # novelties
_TAIL, _TAILS_OF_ROOM, _LEAST_ROOM = 0.1, 1.5, 0.02  # a quantile, a factor, and eV
_NO_FLOOR = -1e9  # eV
_MOST_MIXED = 12  # elements, since the cost grows as their fourth power
_EDGE_OF_A_MIXTURE = 0.1  # about one atom of a third element among twelve neighbours


def boundary_of_a_network(descriptor: Descriptor, examples: Sequence[Example]) -> Boundary:
    """Return the boundary of its features in the frames themselves, with 99.9% of atoms inside.

    The fence's ellipsoid would not serve. It is drawn around copies that are shaken so hard that
    the frames lie on its outskirts, and a little heat moves an atom inwards.
    """
    n_atoms = sum(len(example.atoms) for example in examples)
    sample = spread_over(examples, max(_ATOMS_OF_A_BOUNDARY * len(examples) // n_atoms, 1))
    vectors = np.concatenate([vectors_of([descriptor], one.atoms)[0] for one in sample])
    ellipsoid = of_full_covariance(vectors)
    edge = max(float(np.quantile(ellipsoid.novelty(vectors), _INSIDE)), LEAST_NOVELTY)
    return Boundary(descriptor=descriptor, ellipsoid=ellipsoid, edge=edge)


def around_a_network(
    term: ModelTerm, shaken: Boundary, threshold: float, examples: Sequence[Example]
) -> FenceTerm:
    """Return a wide and soft fence, whose ramps are measured in the features' own units.

    A network is still sound well outside its data. Further out its features grow steeply, so a
    tight or stiff fence would itself throw MD off its time step. It goes by the ellipsoid of
    the `shaken` frames, and its grades by that of the frames themselves.

    Among molecules the near ramp is as steep as the far one. Their frames show so few ways to bond
    that the network is wrong by eV an atom in any other.
    """
    boundary = boundary_of_a_network(shaken.descriptor, examples)
    return FlooredFence(
        normals=_depth_below_floors(term, examples)[None],
        levels=np.zeros(1),
        descriptor=boundary.descriptor,
        ellipsoid=shaken.ellipsoid,
        grading=boundary.ellipsoid,
        edge=boundary.edge,
        threshold=threshold,
        slope=_FAR_SLOPE if is_molecular(term.descriptor.named_elements) else _NEAR_SLOPE,
        far_start=threshold + _NEAR_RAMP,
        far_width=_FAR_WIDTH,
        far_slope=_FAR_SLOPE,
        knee=_KNEE,
    )


def _depth_below_floors(term: ModelTerm, examples: Sequence[Example]) -> Floats:
    """Return w, (D,), for which w · x is how far an atom's energy lies below its element's floor.

    A network finds little novelty in a crystal that is denser than any in its data, and may give
    each atom there an eV too much binding. The floor is below the lowest energy in the frames, by
    1.5 times the distance from that to the first decile. If the energies are thermal, that leaves
    room for four times the temperature.
    """
    descriptor, count = term.descriptor, len(term.descriptor.named_elements)
    slopes = term.local_energy(np.zeros((1, descriptor.dimension)))[1][0]
    vectors = (vectors_of([descriptor], example.atoms)[0] for example in examples)
    by_atom = [(x @ slopes, x[:, -count:].argmax(axis=1)) for x in vectors]  # x ends in a one-hot
    energies, types = map(np.concatenate, zip(*by_atom, strict=True))
    floors = np.full(count, _NO_FLOOR)  # for an element that the frames lack
    for element in np.unique(types):
        lowest, decile = np.quantile(energies[types == element], [0, _TAIL])
        floors[element] = lowest - _TAILS_OF_ROOM * (decile - lowest) - _LEAST_ROOM
    return np.append(np.zeros(len(slopes) - count), floors) - slopes


def boundaries_of_mixtures(model: GAPModel, examples: Sequence[Example]) -> list[Boundary]:
    """Return what grades a mixture of elements that no atom of the frames has around it.

    A network gives like elements like features, so it finds nothing new in a ternary alloy that it
    has learnt from binaries. A SOAP with one radial function and l = 0 holds just the products of
    each two elements' shares of the neighbours. The novelty is the length of those products that
    are zero in all frames. These boundaries only watch, and no fence stands on them.
    """
    networks = [one.descriptor for one in model.terms if isinstance(one.descriptor, DeepDescriptor)]
    if not networks or not 1 < len(model.elements) <= _MOST_MIXED:
        return []
    shares = SOAP(cutoff=networks[0].cutoff, n_max=1, l_max=0, atom_sigma=1.0, central_weight=0.0)
    descriptors = shares.for_elements(model.elements)
    seen = np.zeros((len(descriptors), descriptors[0].dimension), bool)
    seen[:, -1] = True  # a SOAP vector ends in a constant
    for example in examples:
        seen |= [x.any(axis=0) for x in vectors_of(descriptors, example.atoms)]
    return [
        Boundary(
            descriptor=descriptor,
            ellipsoid=Ellipsoid(mean=np.zeros(len(known)), axes=np.eye(len(known))[:, known]),
            edge=_EDGE_OF_A_MIXTURE,
        )
        for descriptor, known in zip(descriptors, seen, strict=True)
        if not known.all()
    ]
