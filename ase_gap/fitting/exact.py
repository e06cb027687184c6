"""The exact Gaussian process: one unknown per label, β = (C + σ²)⁻¹ y, and no sparse points."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import linalg

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.errors import GAPError, located
from ase_gap._support.memory import check_memory
from ase_gap._support.threads import ordered_map
from ase_gap.data.hessians import displaced
from ase_gap.data.label_kinds import ATOMS_SHARES, KINDS
from ase_gap.data.labels import Example
from ase_gap.data.noise import Target
from ase_gap.descriptors import Descriptor
from ase_gap.fitting.linear.rows import batches
from ase_gap.fitting.report import Reporter
from ase_gap.geometry.chain_rule import spread_by_instance
from ase_gap.kernels import Kernel
from ase_gap.kernels.functionals import Functionals
from ase_gap.model import ExactTerm, Term

_DOUBLES_AT_ONCE = 1_000_000
_Observed = tuple[Floats, Ints, Ints, Floats]
_REMEDY = "Fit fewer frames or only their energies, or leave out exact=True (--exact)."


def check_exact_size(labels: int, more_bytes: int = 0) -> None:
    check_memory(8 * labels**2 + more_bytes, f"an exact fit to {labels:,} labels", _REMEDY)


def fit_exact(
    terms: Sequence[Term], targets: Sequence[Target], threads: int, report: Reporter
) -> list[ExactTerm]:
    """Build the covariance of all labels, solve for one weight each, and return the terms."""
    groups = [[target.example for target in batch] for batch in batches(targets)]
    edges = np.cumsum([0, *(sum(one.n_rows for one in group) for group in groups)])
    observed = _observe_all(terms, groups, threads)
    kernels = [
        term.kernel.for_vectors(np.concatenate([part.points for part in parts]))
        for term, parts in zip(terms, observed, strict=True)
    ]

    matrix = np.zeros((edges[-1], edges[-1]))

    def fill(block: tuple[int, int]) -> None:
        row, column = block
        for kernel, parts in zip(kernels, observed, strict=True):
            tile = matrix[edges[row] : edges[row + 1], edges[column] : edges[column + 1]]
            tile += covariance(kernel, parts[row], parts[column])

    blocks = [(row, column) for row in range(len(groups)) for column in range(row + 1)]
    for _ in report.progress(ordered_map(fill, blocks, threads), len(blocks), "fitting"):
        pass
    solution = np.split(_solve(matrix, targets), edges[1:-1])
    return [
        ExactTerm(
            descriptor=term.descriptor,
            kernel=kernel,
            points=np.concatenate([part.points for part in parts]),
            coefficients=np.concatenate(list(map(_weighted_entries, parts, solution))),
        )
        for term, kernel, parts in zip(terms, kernels, observed, strict=True)
    ]


def covariance(kernel: Kernel, first: Functionals, second: Functionals) -> Floats:
    """Return the prior covariance of two sets of labels: energies or their derivatives."""
    out = np.zeros((first.n_rows, second.n_rows))
    per_point = max(len(second.points), second.n_rows * second.entries.shape[1])
    step = 1 + _DOUBLES_AT_ONCE // per_point
    for start in range(0, len(first.points), step):
        first.add_applied(
            start, kernel.covariances(first.points[start : start + step], second), out
        )
    return out


def observe(descriptor: Descriptor, examples: Sequence[Example]) -> Functionals:
    """Return the labels of some frames, in row order, as linear functionals of the local energy.

    A label is a sum Σ (a ε(x) + b · ∇ε(x)) over instances x, and each pair (a, b) is one entry.
    """
    points, owners, rows, entries = [], [], [], []
    n_points = n_rows = 0
    for example in examples:
        with located(example.place):
            parts = [_observe_frame(descriptor, example), *_observe_curvatures(descriptor, example)]
        for part_points, part_owners, part_rows, part_entries in parts:
            points.append(part_points)
            owners.append(part_owners + n_points)
            rows.append(part_rows + n_rows)
            entries.append(part_entries)
            n_points += len(part_points)
        n_rows += example.n_rows
    offsets = np.searchsorted(np.concatenate(owners), np.arange(n_points + 1))
    counted = descriptor.multiplicity * np.concatenate(entries)
    return Functionals(np.concatenate(points), offsets, np.concatenate(rows), counted, n_rows)


def _observe_curvatures(descriptor: Descriptor, example: Example) -> Iterator[_Observed]:
    """Express each curvature through the forces of its two displaced frames."""
    if "hessian" not in example.labels or example.steps is None:
        return
    part_rows = np.flatnonzero(example.row_kinds() == "hessian")
    counted = np.ones_like(example.counted)
    for index, moved, weights in displaced(example.atoms, example.steps):
        frame = Example(moved, example.place, example.config_type, {"forces": weights}, counted)
        points, owners, rows, entries = _observe_frame(descriptor, frame)
        weighted = weights.reshape(-1, 1)[rows] * entries
        yield points, owners, np.full_like(rows, part_rows[index]), weighted


def _observe_frame(descriptor: Descriptor, example: Example) -> _Observed:
    """Return the vectors, and for each entry its instance, its row and its (a, b)."""
    neighbours = descriptor.neighbours_in(example.atoms)
    instances = descriptor.instances(neighbours, descriptor.find_centres(neighbours))
    count, dimension = instances.values.shape
    # The row of each label that the frame could have, or -1 if it lacks that one.
    row_of = {name: np.full(example.shape_of(name), -1) for name in KINDS}
    numbers = iter(range(example.n_rows))
    for name in example.labels:
        places = np.arange(row_of[name].size).reshape(row_of[name].shape)
        for place in example.rows_of(name, places)[:, 0]:
            row_of[name].flat[place] = next(numbers)

    each, plain = np.arange(count)[:, None], np.zeros((count, 1, 1 + dimension))
    plain[:, 0, 0] = instances.weights
    shared = plain / instances.owners.shape[1]
    kinds = [(each, row_of["energy"], plain)]
    kinds += [(each, row_of[name][instances.owners], shared) for name in ATOMS_SHARES]
    if "forces" in example.labels or "virial" in example.labels:
        of_values, of_weights = descriptor.jacobian(neighbours, instances)
        weights = np.repeat(instances.weights, np.diff(instances.offsets))[:, None, None]
        links = np.concatenate([of_weights[..., None], weights * of_values], axis=2)
        spread = spread_by_instance(neighbours, instances.pairs, instances.offsets, links)
        kinds += [
            (spread.instances[:, None], row_of["forces"][spread.atoms], spread.forces),
            (each, row_of["virial"], spread.virials),
        ]
    parts = []
    for owners, rows, entries in kinds:
        owners, rows = np.broadcast_arrays(owners, rows)
        entries = np.broadcast_to(entries, (*rows.shape, 1 + dimension))
        parts.append((owners[rows >= 0], rows[rows >= 0], entries[rows >= 0]))
    owners, rows, entries = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(owners, kind="stable")
    return instances.values, owners[order], rows[order], entries[order]


def _observe_all(
    terms: Sequence[Term], groups: list[list[Example]], threads: int
) -> list[list[Functionals]]:
    labels, held = sum(example.n_rows for group in groups for example in group), 0
    observed: list[list[Functionals]] = [[] for _ in terms]
    for term, parts in zip(terms, observed, strict=True):
        for part in ordered_map(partial(observe, term.descriptor), groups, threads):
            parts.append(part)
            held += part.entries.nbytes
            check_exact_size(labels, held)
    return observed


def _solve(matrix: Floats, targets: Sequence[Target]) -> Floats:
    """Solve in place, from the lower triangle."""
    labels = np.concatenate([one.in_row_order(one.labels) for one, _ in targets])[:, 0]
    sigmas = np.concatenate([example.in_row_order(sigmas) for example, sigmas in targets])[:, 0]
    matrix[np.diag_indices_from(matrix)] += sigmas**2
    try:
        factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        raise GAPError(
            "the labels' covariance is not positive definite: the noise is too small beside "
            "delta. Raise the noise, or lower delta."
        ) from None
    return linalg.cho_solve(factor, labels, check_finite=False)


def _weighted_entries(observed: Functionals, solution: Floats) -> Floats:
    out = np.zeros((len(observed.points), observed.entries.shape[1]))
    np.add.at(out, observed.owners, observed.entries * solution[observed.rows, None])
    return as_floats(out)
