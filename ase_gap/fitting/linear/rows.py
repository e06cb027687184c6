"""Rows of the weighted design matrix, a batch of frames at a time.

Sparse point s has the feature Φ_s = multiplicity × c_s Σ_instances c k(x, x_s). An energy's
row is Φ, a force's is -∂Φ/∂r and a virial's is -∂Φ/∂(strain). A curvature's is a difference of
the rows of forces. Each is divided by its σ.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ase_gap._support.arrays import Floats, Ints, as_ints
from ase_gap._support.compiled.lanes import padded
from ase_gap._support.errors import GAPError, located
from ase_gap.data.hessians import displaced
from ase_gap.data.label_kinds import ATOMS_SHARES
from ase_gap.data.labels import Example
from ase_gap.data.noise import Target
from ase_gap.descriptors import Instances
from ase_gap.descriptors.blocks import blocks_of
from ase_gap.geometry.chain_rule import spread_gradient
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.kernels.base import AtomSums, Tangents
from ase_gap.model import FittedTerm
from ase_gap.model.evaluation import reach_of

#: After the features come the labels, and then a spare column, which every checkpoint has.
RIGHT_HAND_SIDES = 2
_ROWS_PER_BATCH = 512
_ATOMS_PER_BATCH = 2000  # keeps batches of energies alone short enough to share out
# Doubles of Jacobian and derivatives held at once. GEMM wants more than the cache holds.
_BLOCK_BUDGET, _BLOCK_BUDGET_FOR_SHORT_VECTORS = 1_500_000, 400_000


def batches(targets: Sequence[Target]) -> Iterator[list[Target]]:
    """Group the frames. The groups depend on the data alone, which makes fits repeatable."""
    batch: list[Target] = []
    rows = atoms = 0
    for target in targets:
        batch.append(target)
        rows, atoms = rows + target.example.n_rows, atoms + len(target.example.atoms)
        if rows >= _ROWS_PER_BATCH or atoms >= _ATOMS_PER_BATCH:
            yield batch
            batch, rows, atoms = [], 0, 0
    if batch:
        yield batch


def weighted_rows(terms: Sequence[FittedTerm], batch: Sequence[Target]) -> Floats:
    """Return [A y 0] / σ for a batch, in Fortran order. A has one column per sparse point."""
    edges = np.cumsum([0, *(len(term.coefficients) for term in terms)])
    rows = np.empty((sum(example.n_rows for example, _ in batch), edges[-1] + RIGHT_HAND_SIDES))
    reach = reach_of(terms)
    start = 0
    for example, sigmas in batch:
        of_frame = rows[start : start + example.n_rows]
        start += len(of_frame)
        if len(of_frame) == 0:
            continue
        with located(example.place):
            structure = example.structure(reach)
            for term, left, right in zip(terms, edges, edges[1:], strict=False):
                if right > left:
                    features = _features(term, structure, example.labels)
                    if "hessian" in example.labels:
                        features["hessian"] = _curvatures(term, example)
                    of_frame[:, left:right] = example.in_row_order(features) * (
                        term.descriptor.multiplicity * term.sparse_weights
                    )
            of_frame[:, -2:-1] = example.in_row_order(example.labels)
            of_frame[:, -1] = 0
            of_frame /= example.in_row_order(sigmas)
            if not np.isfinite(of_frame).all():
                raise GAPError(
                    "its rows in the fit overflow. Look for atoms that almost overlap, and check "
                    "the sigmas and the kernel's scale."
                )
    return np.asfortranarray(rows)


def _curvatures(term: FittedTerm, example: Example) -> Floats:
    """Return the curvature of Σ c k for each sparse point along each direction, (K, M)."""
    assert example.steps is not None
    rows = np.zeros((len(example.steps), term.size))
    for index, moved, weights in displaced(example.atoms, example.steps):
        forces = _features(term, Structure(moved, reach_of([term])), ["forces"])["forces"]
        rows[index] += np.tensordot(weights, forces)
    return rows


def _features(term: FittedTerm, structure: Structure, wanted: Collection[str]) -> dict[str, Floats]:
    """Return Σ c k for each sparse point as the kinds of label see it, along a last axis."""
    descriptor, size, n_atoms = term.descriptor, term.size, len(structure.numbers)
    neighbours = descriptor.find_neighbours(structure)
    energy, forces = np.zeros(size), np.zeros((n_atoms, 3, size))
    virial = np.zeros((int("virial" in wanted), 6, size))
    shares = np.zeros((n_atoms * any(name in wanted for name in ATOMS_SHARES), padded(size)))
    costs = 3 * descriptor.dimension + (size if len(shares) else 0), 3 * size * term.basis.copies
    budget = _BLOCK_BUDGET_FOR_SHORT_VECTORS if descriptor.dimension <= 3 else _BLOCK_BUDGET
    everywhere = descriptor.find_centres(neighbours)
    for centres in blocks_of(descriptor, neighbours, everywhere, budget, *costs):
        instances = descriptor.instances(neighbours, centres)
        if len(shares):
            weights, owners = instances.weights / instances.owners.shape[1], instances.owners
            sums = AtomSums(weights, as_ints(owners), term.per_variance, shares)
            term.basis.shares(instances.values, sums)
        if "forces" not in wanted and "virial" not in wanted:
            energy += term.basis.weighted_sum(instances.values, instances.weights)
            continue
        differentiate = _by_pull_backs if descriptor.shares_links else _by_jacobian
        total, pairs, derivatives = differentiate(term, neighbours, instances)
        energy += total
        spread_gradient(neighbours, pairs, derivatives, forces, virial)
    virial, shares = virial.sum(axis=0), shares[:, :size]
    by_atom = dict.fromkeys(ATOMS_SHARES, shares)
    return {"energy": energy, "forces": forces, "virial": virial, **by_atom}


def _by_jacobian(
    term: FittedTerm, neighbours: Neighbours, instances: Instances
) -> tuple[Floats, Ints, Floats]:
    """Return Σ c k, (M,), the L pairs that it depends on, and its (L, 3, M) derivatives."""
    pairs, slots = instances.pairs, np.arange(len(instances.pairs))
    if (pairs[1:] <= pairs[:-1]).any():  # some pairs may be shared
        pairs, slots = np.unique(pairs, return_inverse=True)
    jacobian = term.descriptor.jacobian(neighbours, instances)
    tangents = Tangents(instances.offsets, slots, len(pairs), *jacobian)
    total, derivatives = term.basis.features(instances.values, instances.weights, tangents)
    return total, pairs, derivatives


def _by_pull_backs(
    term: FittedTerm, neighbours: Neighbours, instances: Instances
) -> tuple[Floats, Ints, Floats]:
    """Do what `_by_jacobian` does, by one pull-back for each sparse point."""
    total, derivatives = np.empty(term.size), np.empty((len(instances.pairs), 3, term.size))
    for point, alone in enumerate(np.eye(term.size)):
        values, slopes = term.basis.combine(instances.values, alone)
        total[point], by_value = instances.weights @ values, instances.weights[:, None] * slopes
        derivatives[..., point] = term.descriptor.pull_back(neighbours, instances, by_value, values)
    return total, instances.pairs, derivatives
