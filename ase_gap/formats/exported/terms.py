"""A model's terms as libgap reads them: a descriptor, and a chain of layers for each element."""

from functools import partial
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError
from ase_gap.descriptors import SOAP, Angle3b, EAMDensity
from ase_gap.descriptors.bond_counts import BOND, BRIDGE, CONTACT
from ase_gap.descriptors.cutoff import cosine_cutoff
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.overbonding import Overbonding
from ase_gap.formats.exported import layers
from ase_gap.formats.exported.arrays import counted, integers, reals, text
from ase_gap.formats.exported.curves import sampled
from ase_gap.formats.exported.layers import chain, layer, layers_of
from ase_gap.formats.exported.radial import curve_read_out, radial_sums, up_to_zero
from ase_gap.model import BoundingFence
from ase_gap.model.groups import TermGroup

PYTHON_STYLE = "give its HDF5 file to pair_style gap, which then runs it through Python"
_COMPACT = "make a compact model of it with `ase-gap compact` and export that"


def refusal(what: str, remedy: str = _COMPACT) -> GAPError:
    return GAPError(f"libgap cannot run {what}. Either {remedy}, or {PYTHON_STYLE}.")


def group_as_term(group: TermGroup, numbers: Ints) -> bytes:
    """Write a group of terms with its fence and its boundaries, for these atomic numbers."""
    descriptor = group.descriptor
    if isinstance(descriptor, SOAP) and not descriptor.average:
        return _soap(group, descriptor, numbers)
    if isinstance(descriptor, DeepDescriptor):
        return _network(group, descriptor, numbers)
    if isinstance(descriptor, Overbonding):
        return _overbonding(group, descriptor, numbers)
    if isinstance(descriptor, EAMDensity):
        return _embedded_atoms(group, descriptor, numbers)
    if isinstance(descriptor, Angle3b) and not (group.fence or group.boundaries):
        return _triplets(group.terms[0], descriptor, numbers)
    raise refusal(f"the term {descriptor.display_name}")


def read_out(group: TermGroup, copy: int) -> bytes:
    """Write the layer from one copy's vectors to its energy, its fence's share and its grade."""
    term = group.terms[copy] if group.terms else None
    if term is None or not term.size:
        found = layers.linear_read_out(np.zeros(group.descriptor.dimension))
    elif isinstance(group.descriptor, EAMDensity):
        found = curve_read_out(term)
    elif term.polynomial:
        found = layers.polynomial(term.polynomial)
    else:
        raise refusal(f"the term {term.display_name}, which is no sparse sum of polynomial kernels")
    if group.fence:
        if isinstance(fence := group.fence[copy], BoundingFence) and not (
            term and fence.bounds(term)
        ):
            raise refusal("a fence that bounds a term which the model lacks")
        found = layers.fenced(found, fence)
    return layers.graded(found, group.boundaries[copy]) if group.boundaries else found


def _chains(group: TermGroup, numbers: Ints, *before: bytes) -> bytes:
    """Write each element's chain, which is empty if no copy takes that element."""
    copies: Any = group.terms or group.fence or group.boundaries
    takes = np.array([copy.descriptor.takes_elements(numbers) for copy in copies])
    return b"".join(
        chain([*before, read_out(group, copies.argmax())] if copies.any() else [])
        for copies in takes.T
    )


def _soap(group: TermGroup, soap: SOAP, numbers: Ints) -> bytes:
    chains = _chains(group, numbers, *layers_of(soap.invariant_layer, 0))
    return text("term", "density") + layers.density(*soap.first_layers, numbers) + chains


def _network(group: TermGroup, deep: DeepDescriptor, numbers: Ints) -> bytes:
    network, morse = deep.network, deep.morse_curves
    types = network.types[numbers]

    def of_pair(centre: int, other: int) -> bytes | None:
        halves = partial(morse.halves, centre, other)
        return up_to_zero(halves, deep.cutoff, morse.kinks(centre, other))

    rounds = [
        layers.messages(one.messages, numbers)
        + b"".join(chain(layers_of(one.chain, number)) for number in numbers)
        for one in network.rounds
    ]
    return b"".join(
        [
            text("term", "network"),
            reals("embedding", network.embedding[types]),
            radial_sums(of_pair, numbers),
            counted("rounds", rounds),
            reals("one_hot", np.eye(len(deep.named_elements))[types]),
            chain([read_out(group, 0)]) * len(numbers),
        ]
    )


def _overbonding(group: TermGroup, descriptor: Overbonding, numbers: Ints) -> bytes:
    patterns = dict(zip(descriptor.species, descriptor.patterns, strict=True))
    counter = descriptor.counter

    def of_pair(which: int, centre: int, other: int) -> bytes | None:
        """Write a bond or a contact as its share of each count, and a bridge as it is."""
        if min(types := tuple(counter.types[[centre, other]])) < 0:
            return None
        weights = 1 if which == BRIDGE else counter.weights[types]

        def functions(r: Floats) -> tuple[Any, ...]:
            found = counter.function(which, centre, other, r)
            return tuple(np.outer(part, weights) for part in found)

        return up_to_zero(functions, descriptor.cutoff, counter.falls[types][which])

    def layers_for(element: str) -> list[bytes]:
        excess = layer("excess", reals("patterns", patterns.get(element, 0)))
        return [excess, read_out(group, 0)] if element in patterns else []

    chains = [chain(layers_for(symbol(number))) for number in numbers]
    kind, functions = "radial sums", [BOND]
    if descriptor.contacts:
        kind, functions = "bonds and contacts", [BOND, CONTACT, BRIDGE]
    sums = [radial_sums(partial(of_pair, which), numbers) for which in functions]
    return b"".join([text("term", kind), *sums, *chains])


def _embedded_atoms(group: TermGroup, density: EAMDensity, numbers: Ints) -> bytes:
    def of_pair(centre: int, other: int) -> bytes | None:
        return up_to_zero(partial(density.shares, centre, other), density.cutoff, [density.rmin])

    return text("term", "radial sums") + radial_sums(of_pair, numbers) + _chains(group, numbers)


def _triplets(term: Any, angle: Angle3b, numbers: Ints) -> bytes:
    if term.spline is None:
        remedy = "turn it into a spline with `ase-gap convert --tabulate` and export that"
        raise refusal(f"the term {term.display_name} as a sum of kernels", remedy)
    cutoff, width, takes = (
        angle.cutoff,
        angle.cutoff_transition_width,
        angle.takes_elements(numbers),
    )

    def fade(r: Floats) -> tuple[Floats, Floats]:
        return cosine_cutoff(r, cutoff, width)

    energy = layers.linear_read_out(np.ones(1))
    return b"".join(
        [
            text("term", "triplets"),
            sampled(fade, 0, cutoff, [cutoff - width]),
            integers("takes_ends", takes.any(axis=0)),
            reals("low", term.low),
            reals("knots_per_unit", term.spline.per_spacing),
            reals("coefficients", term.coefficients),
            *(chain([energy] * int(ends.any())) for ends in takes),
        ]
    )
