"""The general way to evaluate terms: list their instances, ask each term, and pull back.

It serves the terms that have no layers for a site model, and the variances from a posterior.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.threads import lending, ordered_map
from ase_gap.descriptors import Instances
from ase_gap.descriptors.blocks import blocks_of
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.model.boundary import Boundary
from ase_gap.model.groups import TermGroup
from ase_gap.model.posterior import AtomVariances, VarianceShare
from ase_gap.model.term_request import Term
from ase_gap.model.terms import ModelTerm
from ase_gap.potential import Tally

# About 64 SOAP environments a block: enough for GEMM, and few enough for the cache.
_BLOCK_BUDGET = 700_000
_OVERHEAD_PER_LINK = 20
_PAIRS_PER_SPLINE_BLOCK = 8000

#: What adds some of a model's terms to a tally.
Step = Callable[[Tally, Structure], None]


class BlockResult(NamedTuple):
    """What one block of centres adds to a prediction.

    Attributes
    ----------
    owners, energies : (I, K) the atoms that share each of the (I,) energies.
    pairs, gradient : the L pairs that those depend on, and ∂E/∂(their vectors), (L, 3).
    fence_energies : (I,) how much of the energies the fence gives, if it gives any.
    grades : (I,) the extrapolation grades, if those were asked for.
    """

    owners: Ints
    energies: Floats
    pairs: Ints | slice
    gradient: Floats
    fence_energies: Floats | None = None
    grades: Floats | None = None


def steps_for(groups: Sequence[TermGroup]) -> list[Step]:
    """Return a site model for each group that has layers, and then the general way for the rest."""
    sites = [group.as_site_model() for group in groups]
    steps: list[Step] = [site.add_to for site in sites if site]
    rest = [group for group, site in zip(groups, sites, strict=True) if not site]
    return [*steps, partial(add_terms, rest)] if rest else steps


def add_terms(groups: Sequence[TermGroup], tally: Tally, structure: Structure) -> None:
    """Evaluate all blocks on the tally's threads, and add up their results in a fixed order."""
    busy = [g for g in groups if g.fence or g.boundaries or any(term.size for term in g.terms)]
    for near, result in _by_block(_evaluate, busy, structure, tally.threads):
        tally.add_energies(result.owners, result.energies)
        tally.add_links(near, result.pairs, result.gradient)
        if result.fence_energies is not None:
            tally.note_fence(result.owners[:, 0], result.fence_energies)
        if result.grades is not None:
            tally.note_grades(result.owners[:, 0], result.grades)


def variances_of(
    terms: Sequence[ModelTerm],
    groups: Sequence[TermGroup],
    sketch: Floats | None,
    structure: Structure,
    threads: int = 1,
) -> AtomVariances:
    """Return how uncertain each atom's energy is, for sparse terms that are in these `groups`."""
    variances = AtomVariances(terms, sketch, len(structure.numbers))

    def observe(group: TermGroup, near: Neighbours, centres: Ints) -> list[VarianceShare]:
        found = group.descriptor.instances(near, centres)
        x, weights, owners = found.values, found.weights, found.owners
        return [
            variances.observe(group.terms[copy], x[taken], weights[taken], owners[taken])
            for copy, taken in _split(group, near, found)
        ]

    for _, shares in _by_block(observe, [g for g in groups if g.terms], structure, threads):
        variances.add(shares)
    return variances


def _by_block(
    task: Callable[[TermGroup, Neighbours, Ints], Any],
    groups: Sequence[TermGroup],
    structure: Structure,
    threads: int,
) -> Iterator[tuple[Neighbours, Any]]:
    """Run a task on each group's blocks of centres, and give the results in a fixed order."""
    work = []
    for group in groups:
        near = group.descriptor.find_neighbours(structure)
        work += [(group, near, block) for block in _blocks(group, near, structure.n_evaluated)]
    results: Iterable[Any]
    if len(work) > len(groups) or threads == 1:
        results = ordered_map(lambda one: task(*one), work, threads)
    else:  # there are no blocks to share, but a descriptor may share the work within one
        with lending(threads):
            results = [task(*one) for one in work]
    return zip((near for _, near, _ in work), results, strict=True)


def _is_direct(group: TermGroup) -> bool:
    """Whether it is a spline that the descriptor evaluates without listing instances."""
    has_spline = bool(group.terms) and group.terms[0].spline is not None
    return has_spline and group.descriptor.evaluate_spline is not None


def _blocks(group: TermGroup, neighbours: Neighbours, n_evaluated: int) -> list[Ints]:
    """Split the first `n_evaluated` atoms into blocks of centres."""
    if _is_direct(group):
        count = 1 + len(neighbours.centre) // _PAIRS_PER_SPLINE_BLOCK
        step, atoms = 1 + n_evaluated // count, np.arange(n_evaluated)
        return [atoms[first : first + step] for first in range(0, n_evaluated, step)]
    if group.table is None:
        centres = group.descriptor.find_centres(neighbours)
    else:  # by element, so that a block's products are few and large
        centres = neighbours.numbers.argsort(kind="stable")
    if n_evaluated < len(neighbours.numbers):
        centres = centres[centres < n_evaluated]
    per_link = group.descriptor.dimension + _OVERHEAD_PER_LINK
    return blocks_of(group.descriptor, neighbours, centres, _BLOCK_BUDGET, per_link)


def _evaluate(group: TermGroup, neighbours: Neighbours, centres: Ints) -> BlockResult:
    """Evaluate one block. It changes nothing, so any thread may do it."""
    descriptor, terms = group.descriptor, group.terms
    if _is_direct(group):
        first, last = int(centres[0]), int(centres[-1]) + 1
        energies, gradient = descriptor.evaluate_spline(terms[0].spline, neighbours, first, last)
        run = slice(neighbours.offsets[first], neighbours.offsets[last])
        return BlockResult(centres[:, None], energies, run, gradient)
    found = descriptor.instances(neighbours, centres)
    x, weights = found.values, found.weights
    blank: Any = np.empty if terms else np.zeros
    local, by_value = blank(len(x)), blank(x.shape)
    fenced = np.zeros(len(x) if group.fence else 0)
    grades = np.zeros(len(x)) if group.boundaries else None
    for copy, taken in _split(group, neighbours, found):
        vectors = x[taken]
        if terms:
            local[taken], by_value[taken] = terms[copy].local_energy(vectors)
        if group.fence:
            fenced[taken], push = group.fence[copy].local_energy(vectors)
            if np.count_nonzero(fenced[taken]):  # mostly it gives nothing
                local[taken] += fenced[taken]
                by_value[taken] += push
        if grades is not None:
            grades[taken] = group.boundaries[copy].grades(vectors)
    by_value *= weights[:, None]
    gradient = descriptor.pull_back(neighbours, found, by_value, local)
    of_fence = weights * fenced if np.count_nonzero(fenced) else None
    energies = weights * local
    return BlockResult(found.owners, energies, found.pairs, gradient, of_fence, grades)


def _split(
    group: TermGroup, neighbours: Neighbours, instances: Instances
) -> Iterator[tuple[int, Ints | slice]]:
    """Yield the index of each copy with the instances that it takes."""
    if group.table is None:
        yield 0, slice(None)
        return
    atoms = group.descriptor.deciding_atoms(neighbours, instances)
    takers = group.table[tuple(group.types[neighbours.numbers[atoms]].T)]
    order, start = takers.argsort(kind="stable"), 0
    for copy, count in enumerate(np.bincount(takers).tolist()):
        if count:
            yield copy, order[start : start + count]
            start += count


def reach_of(terms: Sequence[ModelTerm | Term | Boundary]) -> float:
    """Return how far, in Å, the neighbour search for these terms must reach."""
    return max((term.descriptor.neighbour_cutoff for term in terms), default=0.0)
