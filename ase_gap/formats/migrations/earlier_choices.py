"""What automatic fits once chose otherwise. A fit that such a release began goes on in its way."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ase.data import covalent_radii

from ase_gap._support.elements import numbers_of
from ase_gap.baselines.core import repulsive_core
from ase_gap.model import ModelTerm, Term
from ase_gap.potential import Potential, potential_of


def switched_core(walls: Mapping[str, float]) -> Potential:
    """Return the baseline that release 0.1 fitted over, where today's core has these walls."""
    bonds = {pair: float(sum(covalent_radii[numbers_of(pair.split("-"))])) for pair in walls}
    cutoffs = {pair: min(walls[pair], round(bonds[pair], 2)) for pair in walls}
    return potential_of(repulsive_core(cutoffs))


def with_first_network(terms: Sequence[Term]) -> list[Term]:
    """Return the terms as the preset "deep" first had them, with a short fade and no smoothing."""
    first: dict[str, Any] = {"morse_fade": 1.0, "smoothness": 0.0}
    return [
        replace(term, descriptor=replace(term.descriptor, **first))
        if term.descriptor.type_name == "deep"
        else term
        for term in terms
    ]


def keeps_elements_apart(terms: Sequence[ModelTerm]) -> bool:
    """Whether a checkpoint's terms mix no elements, as release 0.3 never did however many."""
    return all(term.descriptor.type_name != "mixed_soap" for term in terms)
