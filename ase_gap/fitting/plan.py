"""What a fit is going to do and to need, settled before any heavy work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.errors import GAPError, located
from ase_gap._support.memory import check_memory
from ase_gap.data.spool import spread_over
from ase_gap.descriptors.blocks import estimate_instances
from ase_gap.fitting import automatic
from ase_gap.fitting.automatic import USUAL_REACH, Reach
from ase_gap.fitting.charges.recipe import check_enough_for_charges
from ase_gap.fitting.deep.recipe import DEEP, check_enough, deep_term
from ase_gap.fitting.e0 import property_moments
from ase_gap.fitting.exact import check_exact_size
from ase_gap.fitting.expansion import check_own_code, expand_terms
from ase_gap.fitting.memory_estimate import INTERPRETER_BYTES, peak_bytes
from ase_gap.fitting.request import QuipTerms, Request
from ase_gap.fitting.running.checkpoint import checkpoint_in
from ase_gap.fitting.training_set import TrainingSet
from ase_gap.formats.migrations.earlier_choices import keeps_elements_apart
from ase_gap.formats.quip.gap_string import parse_terms
from ase_gap.model import Term

MAX_SPARSE_POINTS = 200_000
_LEAST_DELTA = 0.01  # of a property, so that the jitter stays small beside δ²


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What a fit has decided before it evaluates any descriptor on all of the frames.

    Attributes
    ----------
    requested : the terms as they were given or chosen.
    terms, origins : their copies for each combination of elements, and the index that each copies.
    sizes : how many sparse points each copy can get.
    templates : the automatic terms in QUIP's syntax, if they were chosen and can be so written.
    tunes_deltas : whether the terms' δs are still to be tuned, as those of automatic terms are.
    core : by pair of elements, where the repulsive core begins in Å, if there is to be one.
    tunes_noise : whether the sigmas are still to be tuned.
    memory : the estimated peak, in bytes.
    reach : how far automatic terms see.
    cutoff : the longest of the terms' cutoffs in Å, not counting that of any far term.
    """

    elements: Sequence[str]
    requested: Sequence[Term]
    terms: Sequence[Term]
    origins: Sequence[int]
    sizes: Sequence[int]
    baseline: Any
    templates: Sequence[str]
    tunes_deltas: bool
    core: dict[str, float]
    tunes_noise: bool
    memory: float
    reach: Reach
    cutoff: float

    @property
    def tunes(self) -> bool:
        return self.tunes_noise or self.tunes_deltas


def make_plan(
    request: Request,
    data: TrainingSet,
    threads: int,
    reach: Reach = USUAL_REACH,
    may_mix: bool = True,
) -> Plan:
    """Choose what was left open, and refuse a fit that would not fit in memory."""
    by_weight = sorted(data.elements, key=atomic_numbers.__getitem__)
    requested: Any = request.terms
    elements = by_weight if type(requested) is tuple else data.elements
    templates, core = [], {}
    if request.charges:
        check_enough_for_charges(data.examples)
    if requested is None or request.wants_core:
        found = automatic.survey(data.examples)
    if request.preset == DEEP:
        check_enough(data.examples, data.n_labels)
        requested = (deep_term(found.bond, elements, request.start_from, reach.factor),)
    elif requested is None:
        # Channels are learnt from energies and forces.
        mixed = may_mix and request.is_automatic_potential and automatic.suits_mixing(data)
        if mixed and (saved := checkpoint_in(request.checkpoint)):
            mixed = not keeps_elements_apart(saved.terms)
        templates = automatic.automatic_terms(
            found, len(elements), request.preset, mixed, reach.factor
        )
        if reach.far_types:
            templates.insert(0, automatic.far_term(reach.far_types))
        delta = 1.0
        if request.local_property_key:
            delta = float(f"{max(property_moments(data.examples, ())[1], _LEAST_DELTA):.0e}")
        requested = QuipTerms(parse_terms(" : ".join(templates), default_delta=delta))
    if request.wants_core:
        core = automatic.core_cutoffs(found, by_weight, requested)
    if not request.exact:
        requested = automatic.with_counts(requested, elements, data, request.preset)
    terms, origins = expand_terms(requested, elements)
    check_own_code(terms, data.examples)

    plan = Plan(
        elements=by_weight,
        requested=requested,
        terms=terms,
        origins=origins,
        sizes=[_attainable(term, data, request.exact) for term in terms],
        baseline=request.given_baselines or None,
        templates=templates,
        tunes_deltas=request.terms is None,
        core=core,
        tunes_noise=request.asks_for_tuning and not data.has_own_sigmas and not request.exact,
        memory=INTERPRETER_BYTES + 8 * data.n_labels**2,
        reach=reach,
        cutoff=max(term.descriptor.cutoff for term in requested[bool(reach.far_types) :]),
    )
    if request.exact:
        check_exact_size(data.n_labels)
        return plan
    return _within_memory(plan, request, data, threads)


def with_kernel_terms(plan: Plan, request: Request, data: TrainingSet, threads: int) -> Plan:
    """Return a network's plan with the terms of the preset "default" after its own."""
    plain = replace(request, preset="default", time_limit=None, start_from=None, checkpoint=None)
    kernels = make_plan(plain, data, threads, plan.reach, may_mix=False)
    joint = replace(
        plan,
        requested=[*plan.requested, *kernels.requested],
        terms=[*plan.terms, *kernels.terms],
        origins=[*plan.origins, *(len(plan.requested) + origin for origin in kernels.origins)],
        sizes=[*plan.sizes, *kernels.sizes],
        core=kernels.core,
    )
    return _within_memory(joint, request, data, threads)


def _within_memory(plan: Plan, request: Request, data: TrainingSet, threads: int) -> Plan:
    """Return the plan of a sparse fit with its peak memory, or refuse it as too large."""
    memory = peak_bytes(
        plan.terms,
        plan.sizes,
        data,
        threads,
        tunes=plan.tunes,
        in_folds=plan.tunes_noise,
        checkpoints=request.checkpoint is not None,
        fenced=request.wants_fence,
    )
    plan = replace(plan, memory=memory)
    remedy = "Lower n_sparse" + (", or give the noise." if plan.tunes_noise else ".")
    check_memory(plan.memory, f"a fit with {sum(plan.sizes):,} sparse points", remedy)
    if sum(plan.sizes) > MAX_SPARSE_POINTS:
        raise GAPError(f"the limit is {MAX_SPARSE_POINTS:,} sparse points in all. {remedy}")
    return plan


def _attainable(term: Term, data: TrainingSet, exact: bool) -> int:
    """Estimate from a few frames whether there are as many instances as a large term asks for."""
    count = None if exact else term.max_points
    if count is not None and (count <= 2000 or term.n_sparse is None):
        return count
    descriptor, instances, atoms = term.descriptor, 0.0, 0
    for example in spread_over(data.examples, 30):
        with located(example.place):
            instances += estimate_instances(descriptor, descriptor.neighbours_in(example.atoms))
        atoms += len(example.atoms)
    return int(min(count or np.inf, instances / atoms * data.n_atoms))
