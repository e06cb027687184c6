"""A model's terms, fence and boundaries in groups, each of which is evaluated in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ase_gap._support.compiled.packed import MOST_BYTES
from ase_gap._support.elements import N_ELEMENTS, numbers_of, type_table
from ase_gap.descriptors import Descriptor
from ase_gap.kernels.polynomial import PolynomialSum
from ase_gap.model.boundary import Boundary
from ase_gap.model.fence import BoundingFence, FenceTerm
from ase_gap.model.pair_layer import PairReadOut
from ase_gap.model.site_model import SiteModel, read_out_for
from ase_gap.model.terms import ModelTerm


@dataclass(frozen=True, eq=False)
class TermGroup:
    """Terms that are evaluated together: a single one, or the copies of one for all elements.

    The copies' instances are found and pulled back in one pass, where each copy alone would go over
    all of the pairs again.

    Attributes
    ----------
    descriptor : that of the copies, with no element singled out.
    types : by atomic number, the index of an element among the model's.
    table : by the types of an instance's atoms, the index of the copy that takes it.
    fence, boundaries : one for each copy, or none. A group may have these and no terms.
    """

    descriptor: Descriptor
    terms: Sequence[ModelTerm]
    types: Any = None
    table: Any = None
    fence: Sequence[FenceTerm] = ()
    boundaries: Sequence[Boundary] = ()

    def as_site_model(self) -> SiteModel | None:
        """Return the same as a chain of layers, if all of its parts have layers."""
        layers, terms = self.descriptor.site_layers, [term.sparse for term in self.terms]
        if not layers or not all(terms) or (terms and not any(term.size for term in terms)):
            return None
        copies: Any = terms or self.fence or self.boundaries
        takes = np.array([copy.descriptor.takes_elements(np.arange(N_ELEMENTS)) for copy in copies])
        copy_for = np.where(takes.any(axis=0), takes.argmax(axis=0), -1)
        if copy_for.ndim > 1:  # its instances are pairs
            if self.fence or self.boundaries or not all(t.kernel.gaussian_form for t in terms):
                return None
            return SiteModel([*layers, PairReadOut.of(terms, copy_for)])
        zero = PolynomialSum((1.0, 0.0, 1.0), np.zeros((1, self.descriptor.dimension)), np.zeros(1))
        sums = [term.polynomial for term in terms] or [zero] * len(copies)
        if not all(sums) or len(sums) * max(one.points.nbytes for one in sums) > MOST_BYTES:
            return None
        for part, term in zip_longest(self.fence, self.terms):
            if isinstance(part, BoundingFence) and not (term and part.bounds(term)):
                return None
        read_out = read_out_for(sums, copy_for, self.fence, self.boundaries)
        return SiteModel([*layers, read_out], copy_for >= 0)


def in_groups(terms: Sequence[Any], elements: Sequence[str] = ()) -> list[TermGroup]:
    """Group the terms that differ only by element, and together take each instance just once."""
    copies: dict[object, list[ModelTerm]] = {}
    for index, term in enumerate(terms):
        descriptor = term.descriptor
        lifted: dict[str, Any] = {descriptor.element_field: None}
        joins = elements and descriptor.element_field and not getattr(term, "spline", None)
        copies.setdefault(replace(descriptor, **lifted) if joins else index, []).append(term)
    groups, numbers = [], numbers_of(elements)
    for common, members in copies.items():
        named = {name for member in members for name in member.descriptor.named_elements}
        # A model from QUIP may list the whole periodic table, too many elements to tabulate.
        if isinstance(common, Descriptor) and len(members) > 1 and len(elements) <= len(named):
            takes = np.array([member.descriptor.takes_elements(numbers) for member in members])
            if (takes.sum(axis=0) == 1).all():
                table = takes.argmax(axis=0).astype(np.uint16)  # which sorts by counting
                groups.append(TermGroup(common, members, type_table(elements), table))
                continue
        groups += [TermGroup(member.descriptor, [member]) for member in members]
    return groups


def joined(
    groups: Sequence[TermGroup], role: str, parts: Sequence[Any], elements: Sequence[str]
) -> list[TermGroup]:
    """Put the parts of a fence, or boundaries, in the groups that have their descriptors.

    Their `role` is "fence" or "boundaries". Those that find no such group form one of their own.
    """

    def descriptors(group: TermGroup) -> list[Descriptor]:
        return [member.descriptor for member in group.terms or group.fence]

    groups = list(groups)
    for alike in in_groups(parts, elements):
        given: dict[str, Any] = {role: alike.terms}
        hosts = [n for n, group in enumerate(groups) if descriptors(group) == descriptors(alike)]
        if hosts := [n for n in hosts if not getattr(groups[n], role)]:
            groups[hosts[0]] = replace(groups[hosts[0]], **given)
        else:
            groups.append(replace(alike, terms=(), **given))
    return groups
