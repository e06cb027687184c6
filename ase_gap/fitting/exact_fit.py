"""The exact Gaussian process: one unknown per label, β = (C + σ²)⁻¹ y, and no sparse points."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import linalg

from ase_gap.arrays import Floats, Ints, as_floats
from ase_gap.descriptors.base import Descriptor
from ase_gap.errors import GAPError, located
from ase_gap.exact_term import ExactTerm
from ase_gap.fitting.labels import Example
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.rows import Target, batches, count_rows, in_row_order, labels_of
from ase_gap.geometry.chain_rule import spread_by_instance
from ase_gap.geometry.neighbours import Structure
from ase_gap.kernels.base import Kernel
from ase_gap.kernels.functionals import Functionals
from ase_gap.memory import check_memory
from ase_gap.term import Term
from ase_gap.threads import ordered_map

_DOUBLES_AT_ONCE = 1_000_000
_REMEDY = "Fit fewer frames or only their energies, or leave out exact=True (--exact)."


def check_exact_size(labels: int, more_bytes: int = 0) -> None:
    check_memory(8 * labels**2 + more_bytes, f"an exact fit to {labels:,} labels", _REMEDY)


def fit_exact(
    terms: Sequence[Term], targets: Sequence[Target], threads: int, report: Reporter
) -> list[ExactTerm]:
    groups = [[target.example for target in batch] for batch in batches(targets)]
    edges = np.cumsum([0, *(sum(map(count_rows, group)) for group in groups)])
    observed = _observe_all(terms, groups, threads)
    kernels = [
        term.kernel._for_vectors(np.concatenate([part.points for part in parts]))
        for term, parts in zip(terms, observed, strict=True)
    ]

    matrix = np.zeros((edges[-1], edges[-1]))

    def fill(block: tuple[int, int]) -> None:
        row, column = block
        for kernel, parts in zip(kernels, observed, strict=True):
            own = matrix[edges[row] : edges[row + 1], edges[column] : edges[column + 1]]
            own += covariance(kernel, parts[row], parts[column])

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
    """Return ⟨t t′⟩ for two sets of labels: energies or their derivatives, in any mixture."""
    out = np.zeros((first.n_rows, second.n_rows))
    per_point = max(len(second.points), second.n_rows * second.entries.shape[1])
    step = 1 + _DOUBLES_AT_ONCE // per_point
    for start in range(0, len(first.points), step):
        first.add_applied(
            start, kernel._covariances(first.points[start : start + step], second), out
        )
    return out


def observe(descriptor: Descriptor, examples: Sequence[Example]) -> Functionals:
    """Express the labels of some frames, in row order, through the term's local energy."""
    points, owners, rows, entries = [], [], [], []
    n_points = n_rows = 0
    for example in examples:
        with located(example.place):
            own_points, own_owners, own_rows, own_entries = _observe_frame(descriptor, example)
        points.append(own_points)
        owners.append(own_owners + n_points)
        rows.append(own_rows + n_rows)
        entries.append(own_entries)
        n_points, n_rows = n_points + len(own_points), n_rows + count_rows(example)
    offsets = np.searchsorted(np.concatenate(owners), np.arange(n_points + 1))
    counted = descriptor.multiplicity * np.concatenate(entries)
    return Functionals(np.concatenate(points), offsets, np.concatenate(rows), counted, n_rows)


def _observe_frame(descriptor: Descriptor, example: Example) -> tuple[Floats, Ints, Ints, Floats]:
    neighbours = descriptor._neighbours(Structure(example.atoms, descriptor._reach))
    instances = descriptor.instances(neighbours, descriptor._centres(neighbours))
    n_atoms, (count, dimension) = len(example.atoms), instances.values.shape
    # Number every label that the frame could have, and find the rows of those that it has.
    numbered = np.split(np.arange(7 + 4 * n_atoms), np.cumsum([1, 3 * n_atoms, 6]))
    row_of = np.full(7 + 4 * n_atoms, -1)
    row_of[in_row_order(example, *numbered)[:, 0]] = range(count_rows(example))
    energy_row, force_rows, virial_rows, atom_rows = (row_of[part] for part in numbered)

    each, plain = np.arange(count)[:, None], np.zeros((count, 1, 1 + dimension))
    plain[:, 0, 0] = instances.weights
    shared = plain / instances.owners.shape[1]
    kinds = [(each, energy_row, plain), (each, atom_rows[instances.owners], shared)]
    if example.forces is not None or example.virial is not None:
        of_values, of_weights = descriptor.jacobian(neighbours, instances)
        weights = np.repeat(instances.weights, np.diff(instances.offsets))[:, None, None]
        links = np.concatenate([of_weights[..., None], weights * of_values], axis=2)
        spread = spread_by_instance(neighbours, instances.pairs, instances.offsets, links)
        kinds += [
            (spread.instances[:, None], force_rows.reshape(-1, 3)[spread.atoms], spread.forces),
            (each, virial_rows, spread.virials),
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
    labels, held = sum(count_rows(example) for group in groups for example in group), 0
    observed: list[list[Functionals]] = [[] for _ in terms]
    for term, parts in zip(terms, observed, strict=True):
        for part in ordered_map(partial(observe, term.descriptor), groups, threads):
            parts.append(part)
            held += part.entries.nbytes
            check_exact_size(labels, held)
    return observed


def _solve(matrix: Floats, targets: Sequence[Target]) -> Floats:
    """Solve in place, from the lower triangle."""
    labels = np.concatenate([labels_of(target.example) for target in targets])[:, 0]
    sigmas = np.concatenate([in_row_order(example, *sigmas) for example, sigmas in targets])[:, 0]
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
