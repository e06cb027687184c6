"""From terms and a structure to energies and gradients, a block of centres at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.elements import numbers_of, type_table
from ase_gap._support.threads import lending, ordered_map
from ase_gap.descriptors import Descriptor, Instances
from ase_gap.descriptors.blocks import blocks_of
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.model.boundary import Boundary
from ase_gap.model.fence import FenceTerm
from ase_gap.model.posterior import AtomVariances, VarianceShare
from ase_gap.model.site_model import ENERGY, FENCE, GRADE, SiteModel
from ase_gap.model.term_request import Term
from ase_gap.model.terms import ModelTerm
from ase_gap.potential import Tally

# About 64 SOAP environments a block: enough for GEMM, and few enough for the cache.
_BLOCK_BUDGET = 700_000
_OVERHEAD_PER_LINK = 20
_SITE_BLOCK = 256  # atoms; it holds next to nothing, and is split only for threads to share
_PAIRS_PER_SPLINE_BLOCK = 8000


class BlockResult(NamedTuple):
    """What one block of centres adds to a prediction.

    Attributes
    ----------
    owners, energies : (I, K) the atoms that share each of the (I,) energies.
    pairs, gradient : the L pairs that those depend on, and ∂E/∂(their vectors), (L, 3).
    variances : what each term adds to the uncertainties, if those were asked for.
    fence_energies : (I,) how much of the energies the fence gives, if it gives any.
    grades : (I,) the extrapolation grades, if those were asked for.
    """

    owners: Ints
    energies: Floats
    pairs: Ints | slice
    gradient: Floats
    variances: Sequence[VarianceShare] = ()
    fence_energies: Floats | None = None
    grades: Floats | None = None


@dataclass(frozen=True, eq=False)
class TermGroup:
    """Terms that are evaluated together: a single one, or the copies of one for all elements.

    The copies' instances are found and pulled back in one pass, where each copy alone would go over
    all of the pairs again. A group runs as a `SiteModel` if all of its parts have layers.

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

    def blocks(self, neighbours: Neighbours, n_evaluated: int) -> list[Ints]:
        """Split the first `n_evaluated` atoms into blocks of centres."""
        if self._is_direct:
            count = 1 + len(neighbours.centre) // _PAIRS_PER_SPLINE_BLOCK
            step, atoms = 1 + n_evaluated // count, np.arange(n_evaluated)
            return [atoms[first : first + step] for first in range(0, n_evaluated, step)]
        if self.table is None:
            centres = self.descriptor.find_centres(neighbours)
        else:  # by element, so that a block's products are few and large
            centres = neighbours.numbers.argsort(kind="stable")
        if n_evaluated < len(neighbours.numbers):
            centres = centres[centres < n_evaluated]
        if self._site_model:
            return [centres[at : at + _SITE_BLOCK] for at in range(0, len(centres), _SITE_BLOCK)]
        per_link = self.descriptor.dimension + _OVERHEAD_PER_LINK
        return blocks_of(self.descriptor, neighbours, centres, _BLOCK_BUDGET, per_link)

    def evaluate(
        self, neighbours: Neighbours, centres: Ints, variances: AtomVariances | None
    ) -> BlockResult:
        """Evaluate one block. It changes nothing, so any thread may do it."""
        if self._is_direct:
            first, last, spline = int(centres[0]), int(centres[-1]) + 1, self.terms[0].spline
            energies, gradient = self.descriptor.evaluate_spline(spline, neighbours, first, last)
            run = slice(neighbours.offsets[first], neighbours.offsets[last])
            return BlockResult(centres[:, None], energies, run, gradient)
        if self._site_model is None or variances is not None:
            return self._by_instances(neighbours, centres, variances)
        outputs, pairs, gradient = self._site_model.evaluate(neighbours, centres)
        of_fence = outputs[FENCE] if np.count_nonzero(outputs[FENCE]) else None
        grades = outputs[GRADE] if self.boundaries else None
        return BlockResult(centres[:, None], outputs[ENERGY], pairs, gradient, (), of_fence, grades)

    def _by_instances(
        self, neighbours: Neighbours, centres: Ints, variances: AtomVariances | None
    ) -> BlockResult:
        """The general path: list the instances, ask each term about them, and pull back."""
        found = self.descriptor.instances(neighbours, centres)
        x, weights = found.values, found.weights
        blank: Any = np.empty if self.terms else np.zeros
        local, by_value, shares = blank(len(x)), blank(x.shape), []
        fenced = np.zeros(len(x) if self.fence else 0)
        grades = np.zeros(len(x)) if self.boundaries else None
        for copy, taken in self._split(neighbours, found):
            vectors = x[taken]
            if self.terms and variances is None:
                local[taken], by_value[taken] = self.terms[copy].local_energy(vectors)
            elif self.terms and variances is not None:
                instances = vectors, weights[taken], found.owners[taken]
                local[taken], by_value[taken], share = variances.observe(
                    self.terms[copy], *instances
                )
                shares.append(share)
            if self.fence and (beyond := self.fence[copy].beyond(vectors)):
                outside = np.arange(len(x))[taken][beyond.indices]
                fenced[outside] = beyond.energies
                local[outside] += beyond.energies
                by_value[outside] += beyond.gradients
            if grades is not None:
                grades[taken] = self.boundaries[copy].grades(vectors)
        by_value *= weights[:, None]
        gradient = self.descriptor.pull_back(neighbours, found, by_value, local)
        of_fence = weights * fenced if self.fence and fenced.any() else None
        energies = weights * local
        return BlockResult(found.owners, energies, found.pairs, gradient, shares, of_fence, grades)

    @cached_property
    def _site_model(self) -> SiteModel | None:
        return SiteModel.of(self.descriptor, self.terms, self.fence, self.boundaries)

    @cached_property
    def _is_direct(self) -> bool:
        """Whether it is a spline that the descriptor evaluates without listing instances."""
        has_spline = bool(self.terms) and self.terms[0].spline is not None
        return has_spline and self.descriptor.evaluate_spline is not None

    def _split(
        self, neighbours: Neighbours, instances: Instances
    ) -> Iterator[tuple[int, Ints | slice]]:
        """Yield the index of each copy with the instances that it takes."""
        if self.table is None:
            yield 0, slice(None)
            return
        atoms = self.descriptor.deciding_atoms(neighbours, instances)
        takers = self.table[tuple(self.types[neighbours.numbers[atoms]].T)]
        order, start = takers.argsort(kind="stable"), 0
        for copy, count in enumerate(np.bincount(takers).tolist()):
            if count:
                yield copy, order[start : start + count]
                start += count


@dataclass(frozen=True)
class Groups:
    """A model's parts in the groups that are evaluated together. Each list is made on first use."""

    terms: Sequence[ModelTerm]
    fence: Sequence[FenceTerm]
    boundaries: Sequence[Boundary]
    elements: Sequence[str]

    @cached_property
    def fenced(self) -> list[TermGroup]:
        return joined(in_groups(self.terms, self.elements), "fence", self.fence, self.elements)

    @cached_property
    def graded(self) -> list[TermGroup]:
        return joined(self.fenced, "boundaries", self.boundaries, self.elements)

    @cached_property
    def fence_alone(self) -> list[TermGroup]:
        return joined([], "fence", self.fence, self.elements)

    def for_tally(self, tally: Tally) -> list[TermGroup]:
        """Return those with boundaries only if the tally wants grades."""
        return self.fenced if tally.grades is None else self.graded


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


def add_terms(
    groups: Sequence[TermGroup],
    tally: Tally,
    structure: Structure,
    variances: AtomVariances | None = None,
) -> None:
    """Evaluate all blocks on the tally's threads, and add up their results in a fixed order."""
    work = []
    for group in groups:
        has_work = group.fence or group.boundaries or any(term.size for term in group.terms)
        if has_work or variances is not None:
            near = group.descriptor.find_neighbours(structure)
            work += [(group, near, block) for block in group.blocks(near, structure.n_evaluated)]
    results: Iterable[BlockResult]
    if len(work) > len(groups) or tally.threads == 1:
        results = ordered_map(lambda one: one[0].evaluate(*one[1:], variances), work, tally.threads)
    else:  # there are no blocks to share, but a descriptor may share the work within one
        with lending(tally.threads):
            results = [group.evaluate(near, block, variances) for group, near, block in work]
    for (_, near, _), result in zip(work, results, strict=True):
        tally.add_energies(result.owners, result.energies)
        tally.add_links(near, result.pairs, result.gradient)
        if result.fence_energies is not None:
            tally.note_fence(result.owners[:, 0], result.fence_energies)
        if result.grades is not None:
            tally.note_grades(result.owners[:, 0], result.grades)
        if variances is not None:
            variances.add(result.variances)


def reach_of(terms: Sequence[ModelTerm | Term | Boundary]) -> float:
    """Return how far, in Å, the neighbour search for these terms must reach."""
    return max((term.descriptor.neighbour_cutoff for term in terms), default=0.0)
