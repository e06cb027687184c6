"""What a fit is going to do and to need, settled before any heavy work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ase_gap.errors import GAPError, located
from ase_gap.fitting import automatic
from ase_gap.fitting.candidates import capacity
from ase_gap.fitting.exact_fit import check_exact_size
from ase_gap.fitting.expansion import check_own_descriptors, expand_terms
from ase_gap.fitting.joined_core import AUTOMATIC_CORE
from ase_gap.fitting.request import QuipTerms, Request
from ase_gap.fitting.sparse_methods import heat_size
from ase_gap.fitting.spool import spread_over
from ase_gap.fitting.training_set import TrainingSet
from ase_gap.fitting.tuning import FOLDS
from ase_gap.geometry.neighbours import Structure
from ase_gap.memory import check_memory
from ase_gap.quip.gap_string import parse_terms
from ase_gap.term import Term

MAX_SPARSE_POINTS = 200_000
_INTERPRETER_BYTES = 250e6


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The decisions that need no labels.

    Attributes
    ----------
    requested, terms, origins : the terms, their copies by element, and which each copies.
    sizes : how many sparse points each copy can get.
    templates, core : the automatic terms in QUIP's syntax and the core's walls, if chosen.
    memory : the estimated peak, in bytes.
    """

    elements: Sequence[str]
    requested: Sequence[Term]
    terms: Sequence[Term]
    origins: Sequence[int]
    sizes: Sequence[int]
    baseline: Any
    templates: Sequence[str]
    core: dict[str, float]
    tunes_noise: bool
    memory: float

    @property
    def tunes(self) -> bool:
        return self.tunes_noise or bool(self.templates)


def make_plan(request: Request, data: TrainingSet, threads: int) -> Plan:
    by_weight = sorted(data.elements, key=atomic_numbers.__getitem__)
    requested: Any = request.terms
    elements = by_weight if type(requested) is tuple else data.elements
    baseline, templates, core = request.baseline, [], {}
    has_core = baseline == AUTOMATIC_CORE or (requested is None and baseline is None)
    if requested is None or has_core:
        found = automatic.survey(data)
    if requested is None:
        templates = automatic.automatic_terms(found, len(elements), request.preset)
        requested = QuipTerms(parse_terms(" : ".join(templates), default_delta=1.0))
    if has_core:
        baseline, core = None, automatic.core_cutoffs(found, by_weight)
    if not request.exact:
        requested = automatic.with_counts(requested, elements, data, request.preset)
    terms, origins = expand_terms(requested, elements)
    check_own_descriptors(terms, data.examples)

    plan = Plan(
        elements=by_weight,
        requested=requested,
        terms=terms,
        origins=origins,
        sizes=[_attainable(term, data, request.exact) for term in terms],
        baseline=baseline,
        templates=templates,
        core=core,
        tunes_noise=request.noise is None and not data.has_own_sigmas and not request.exact,
        memory=_INTERPRETER_BYTES + 8 * data.n_labels**2,
    )
    if request.exact:
        check_exact_size(data.n_labels)
        return plan
    plan = replace(plan, memory=_peak_memory(plan, data, threads))
    remedy = "Lower n_sparse" + (", or give the noise." if plan.tunes_noise else ".")
    check_memory(plan.memory, f"a fit with {sum(plan.sizes):,} sparse points", remedy)
    if sum(plan.sizes) > MAX_SPARSE_POINTS:
        raise GAPError(f"the limit is {MAX_SPARSE_POINTS:,} sparse points in all. {remedy}")
    return plan


def _attainable(term: Term, data: TrainingSet, exact: bool) -> int:
    """Estimate from a few frames whether there are as many instances as a large term asks for."""
    count = None if exact else term._count
    if count is not None and (count <= 2000 or term.n_sparse is None):
        return count
    descriptor, instances, atoms = term.descriptor, 0, 0
    for example in spread_over(data.examples, 30):
        with located(example.place):
            near = descriptor._neighbours(Structure(example.atoms, descriptor._reach))
            for centres in descriptor._blocks(near, descriptor.dimension + 10, 0, 2e6)[:3]:
                instances += len(descriptor.instances(near, centres).weights)
                atoms += len(example.atoms) * len(centres) / len(descriptor._centres(near))  # type: ignore[assignment]
            atoms += len(example.atoms) * (len(descriptor._centres(near)) == 0)
    return int(min(count or np.inf, instances / atoms * data.n_atoms))


def _peak_memory(plan: Plan, data: TrainingSet, threads: int) -> float:
    total, dimensions = sum(plan.sizes), [term.descriptor.dimension for term in plan.terms]
    pools = [
        min(capacity(size, dimension), data.n_atoms * (1 if dimension > 3 else 1000))
        for size, dimension in zip(plan.sizes, dimensions, strict=True)
    ]
    tables = sorted(
        size * min(pool, heat_size(size)) for size, pool in zip(plan.sizes, pools, strict=True)
    )
    choosing = 1.5 * np.dot(pools, np.array(dimensions, dtype=float)) + sum(tables[-threads:])

    kinds = 3 if plan.tunes_noise else 1
    factors = total**2 / 2 * (FOLDS + 1 if plan.tunes_noise else 1)
    in_flight = (1 if threads == 1 else 4 * threads) * (512 + 3 * data.largest) * total
    jacobians = threads * (6e6 + 6 * data.largest * total + 300 * max(dimensions))
    solving = (kinds + 4) * total**2 if plan.tunes else 2 * max(plan.sizes) ** 2
    points = 3 * np.dot(plan.sizes, np.array(dimensions, dtype=float))
    fitting = factors + points + max(2 * in_flight + jacobians, solving)
    return float(_INTERPRETER_BYTES + 8 * max(choosing, fitting))
