"""Give each term its sparse points."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located, suggest, warn
from ase_gap._support.threads import ordered_map
from ase_gap.data.labels import DEFAULT_CONFIG_TYPE, Example
from ase_gap.descriptors import Descriptor
from ase_gap.descriptors.blocks import instances_by_block
from ase_gap.fitting.points.candidates import Reservoir, capacity
from ase_gap.fitting.points.methods import METHODS, Candidates
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.running.workers import Workers
from ase_gap.geometry.neighbours import Structure
from ase_gap.model import FittedTerm, Term

Blocks = list[tuple[Floats, Floats]]


def choose_points(
    terms: Sequence[Term],
    examples: Sequence[Example],
    seed: int,
    workers: Workers,
    report: Reporter,
) -> list[FittedTerm]:
    """Return the terms with their points, and with coefficients of zero."""
    choosers = [_Chooser(term, np.random.default_rng([seed, n])) for n, term in enumerate(terms)]
    described = workers.map(partial(describe_frame, [term.descriptor for term in terms]), examples)
    for config_type, per_term in report.progress(described, len(examples), "describing"):
        for chooser, blocks in zip(choosers, per_term, strict=True):
            for values, weights in blocks:
                chooser.see(config_type, values, weights)
    for chooser in choosers:
        chooser.check()
    return list(ordered_map(_Chooser.choose, choosers, workers.threads))


def describe_frame(descriptors: Sequence[Descriptor], example: Example) -> tuple[str, list[Blocks]]:
    """Return the frame's type and, per descriptor, its vectors and weights in blocks."""
    with located(example.place):
        reach = max(descriptor.neighbour_cutoff for descriptor in descriptors)
        return example.config_type, describe(descriptors, example.structure(reach))


def describe(descriptors: Sequence[Descriptor], structure: Structure) -> list[Blocks]:
    """Return each descriptor's vectors and weights, in blocks."""
    described = []
    for descriptor in descriptors:
        blocks = instances_by_block(descriptor, descriptor.find_neighbours(structure))
        described.append([(one.values, one.weights) for one, _ in blocks if len(one.weights)])
    return described


class _Chooser:
    """Chooses one term's points. It sees each instance once, and keeps a bounded sample."""

    def __init__(self, term: Term, rng: Generator) -> None:
        self.term, self.rng, self.seen = term, rng, 0
        dimension = term.descriptor.dimension
        self.low, self.high = np.full(dimension, np.inf), np.full(dimension, -np.inf)
        counts = term.n_sparse or {}
        if not isinstance(counts, Mapping):
            counts = {DEFAULT_CONFIG_TYPE: counts}
        even = dimension <= 3 and term.sparse_method in ("pivoted_cholesky", "uniform")
        self.counts = {name.lower(): count for name, count in counts.items()}
        self.pools = {
            name: Reservoir(capacity(count, dimension), dimension, even, rng)
            for name, count in self.counts.items()
        }
        self.types: set[str] = {DEFAULT_CONFIG_TYPE}
        self.picked: Blocks = [(np.empty((0, dimension)), np.empty(0))]

    def see(self, config_type: str, values: Floats, weights: Floats) -> None:
        """Take in some (I, D) instances of one frame, and their (I,) cutoff weights."""
        by_dimension = np.ascontiguousarray(values.T) if values.shape[1] < 16 else values.T
        np.minimum(self.low, by_dimension.min(axis=1), out=self.low)
        np.maximum(self.high, by_dimension.max(axis=1), out=self.high)
        self.types.add(config_type.lower())
        name = config_type.lower() if config_type.lower() in self.counts else DEFAULT_CONFIG_TYPE
        if self.counts.get(name):
            self.pools[name].add(values, weights)
        if self.term.sparse_indices is not None:
            indices = np.sort(self.term.sparse_indices) - self.seen
            indices = indices[(indices >= 0) & (indices < len(weights))]
            self.picked.append((values[indices], weights[indices]))
        self.seen += len(weights)

    def check(self) -> None:
        """Once all are seen, refuse indices beyond them, and warn of config_types with none."""
        indices, name = self.term.sparse_indices, self.term.descriptor.display_name
        if indices is not None and (indices >= self.seen).any():
            raise GAPError(f"{name} has only {self.seen} instances, fewer than its sparse indices.")
        for config_type in sorted(self.pools.keys() - self.types):
            if self.counts[config_type] and self.seen:
                warn(
                    f"{name} asks for sparse points from the config_type {config_type!r}, which "
                    f"has none. {suggest(config_type, self.types)}"
                )

    def choose(self) -> FittedTerm:
        """Return the term on the points that were given, and those that its method picks."""
        term, nothing = self.term, np.zeros_like(self.low)
        kernel = term.kernel.for_bounds(*(self.low, self.high) if self.seen else (nothing, nothing))
        if term.sparse_points is not None:
            given = term.sparse_weights
            weights = np.ones(len(term.sparse_points)) if given is None else given
            self.picked.append((term.sparse_points, weights))
        for pool, count in zip(self.pools.values(), self.counts.values(), strict=True):
            values, weights = pool.drain()
            if len(values) > count:
                # With δ = 1, so that tuning δ afterwards leaves the choice as it is.
                candidates = Candidates(values, weights, kernel.split_scale()[0])
                chosen = METHODS[term.sparse_method](candidates, count, self.rng)
                rest = np.setdiff1d(np.arange(len(values)), chosen, assume_unique=True)
                extra = self.rng.choice(rest, count - len(chosen), replace=False)
                kept = np.sort(np.concatenate([chosen, extra]))
                values, weights = values[kept], weights[kept]
            self.picked.append((values, weights))
        values, weights = map(np.concatenate, zip(*self.picked, strict=True))
        return FittedTerm.on_points(term.descriptor, kernel, values, weights)
