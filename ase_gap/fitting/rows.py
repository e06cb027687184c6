"""Rows of the weighted design matrix, a batch of frames at a time.

Sparse point s has the feature Φ_s = multiplicity × c_s Σ_instances c k(x, x_s). An energy's
row is Φ, a force's is -∂Φ/∂r and a virial's is -∂Φ/∂(strain); each is divided by its σ.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ase_gap.arrays import Floats, as_ints
from ase_gap.compiled.lanes import padded
from ase_gap.errors import GAPError, located
from ase_gap.fitted_term import FittedTerm
from ase_gap.fitting.labels import LABEL_FIELDS, Example
from ase_gap.fitting.noise import Sigmas
from ase_gap.geometry.chain_rule import spread_gradient
from ase_gap.geometry.neighbours import Structure
from ase_gap.kernels.base import Sharing, Tangents

#: After the features come the labels, and then the virials as given, to check their sign.
RIGHT_HAND_SIDES = 2
_ROWS_PER_BATCH = 512
_ATOMS_PER_BATCH = 2000  # keeps batches of energies alone short enough to share out
# Doubles of Jacobian and derivatives held at once. GEMM wants more than the cache holds.
_BLOCK_BUDGET, _BLOCK_BUDGET_FOR_SHORT_VECTORS = 1_500_000, 400_000


class Target(NamedTuple):
    """A frame's labels, net of the baseline and e0, and their sigmas."""

    example: Example
    sigmas: Sigmas


def in_row_order(example: Example, energy: Any, forces: Any, virial: Any, energies: Any) -> Any:
    """Stack what belongs to the labels that `example` has, leaving out masked forces.

    The arguments have the shapes (), (N, 3), (6,) and (N,), with an optional last axis.
    """
    parts = []
    if example.energy is not None:
        parts.append(np.reshape(energy, (1, -1)))
    if example.forces is not None:
        components = np.reshape(forces, (3 * len(example.atoms), -1))
        masked = np.count_nonzero(example.counted) < len(example.counted)
        parts.append(components[np.repeat(example.counted, 3)] if masked else components)
    if example.virial is not None:
        parts.append(np.reshape(virial, (6, -1)))
    if example.energies is not None:
        parts.append(np.reshape(energies, (len(example.atoms), -1)))
    return np.concatenate(parts) if parts else np.empty((0, 1), dtype=int)


def row_kinds(example: Example) -> Any:
    """Return which of LABEL_FIELDS each row is."""
    n = len(example.atoms)
    numbers = (np.full(size, kind) for kind, size in enumerate((1, 3 * n, 6, n)))
    return np.take(LABEL_FIELDS, in_row_order(example, *numbers)[:, 0])


def labels_of(example: Example) -> Floats:
    return in_row_order(example, example.energy, example.forces, example.virial, example.energies)


def count_rows(example: Example) -> int:
    forces = 0 if example.forces is None else 3 * int(np.count_nonzero(example.counted))
    energies = 0 if example.energies is None else len(example.atoms)
    return (example.energy is not None) + forces + energies + 6 * (example.virial is not None)


def batches(targets: Sequence[Target]) -> Iterator[list[Target]]:
    """Group the frames. The groups depend on the data alone, which makes fits repeatable."""
    batch: list[Target] = []
    rows = atoms = 0
    for target in targets:
        batch.append(target)
        rows, atoms = rows + count_rows(target.example), atoms + len(target.example.atoms)
        if rows >= _ROWS_PER_BATCH or atoms >= _ATOMS_PER_BATCH:
            yield batch
            batch, rows, atoms = [], 0, 0
    if batch:
        yield batch


def weighted_rows(terms: Sequence[FittedTerm], batch: Sequence[Target]) -> Floats:
    """Return [A y v] / σ for a batch, in Fortran order. A has one column per sparse point."""
    edges = np.cumsum([0, *(len(term.coefficients) for term in terms)])
    rows = np.empty(
        (sum(count_rows(example) for example, _ in batch), edges[-1] + RIGHT_HAND_SIDES)
    )
    reach = max(term.descriptor._reach for term in terms)
    start = 0
    for example, sigmas in batch:
        own = rows[start : start + count_rows(example)]
        start += len(own)
        if len(own) == 0:
            continue
        with located(example.place):
            structure = example.structure(reach)
            for term, left, right in zip(terms, edges, edges[1:], strict=False):
                if right > left:
                    features = in_row_order(example, *_features(term, structure, example))
                    own[:, left:right] = features * (
                        term.descriptor.multiplicity * term.sparse_weights
                    )
            own[:, -2:-1] = labels_of(example)
            own[:, -1] = 0
            if example.virial is not None:
                own[row_kinds(example) == "virial", -1] = example.given_virial
            own /= in_row_order(example, *sigmas)
            if not np.isfinite(own).all():
                raise GAPError(
                    "its rows in the fit overflow. Look for atoms that almost overlap, and check "
                    "the sigmas and the kernel's scale."
                )
    return np.asfortranarray(rows)


def _features(
    term: FittedTerm, structure: Structure, example: Example
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return Σ c k, (M,), with its forces, (N, 3, M), virial, (6, M), and shares, (N, M)."""
    descriptor, size = term.descriptor, len(term.coefficients)
    neighbours = descriptor._neighbours(structure)
    energy, forces = np.zeros(size), np.zeros((len(example.atoms), 3, size))
    virial = np.zeros((0 if example.virial is None else 1, 6, size))
    shares = np.zeros((0 if example.energies is None else len(example.atoms), padded(size)))
    per_link = 3 * descriptor.dimension + (size if len(shares) else 0)
    budget = _BLOCK_BUDGET_FOR_SHORT_VECTORS if descriptor.dimension <= 3 else _BLOCK_BUDGET
    for centres in descriptor._blocks(neighbours, per_link, 3 * size * term._basis.copies, budget):
        instances = descriptor.instances(neighbours, centres)
        if len(shares):
            weights, owners = (
                instances.weights / instances.owners.shape[1],
                as_ints(instances.owners),
            )
            term._basis.shares(
                instances.values, Sharing(weights, owners, term._per_variance, shares)
            )
        if example.forces is None and example.virial is None:
            energy += term._basis.weighted_sum(instances.values, instances.weights)
            continue
        pairs, slots = instances.pairs, np.arange(len(instances.pairs))
        if (pairs[1:] <= pairs[:-1]).any():  # some pairs may be shared
            pairs, slots = np.unique(pairs, return_inverse=True)
        jacobian = descriptor.jacobian(neighbours, instances)
        tangents = Tangents(instances.offsets, slots, len(pairs), *jacobian)
        sums, derivatives = term._basis.features(instances.values, instances.weights, tangents)
        energy += sums
        spread_gradient(neighbours, pairs, derivatives, forces, virial)
    return energy, forces, virial.sum(axis=0), shares[:, :size]
