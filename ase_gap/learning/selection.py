"""Choose the frames that are most worth labelling."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located
from ase_gap._support.options import whole
from ase_gap._support.threads import ordered_map, serial_blas, thread_count
from ase_gap.data.labels import as_frames
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.model import GAPModel
from ase_gap.model.deviations import atom_variances
from ase_gap.potential.base import structure_for, tally_for

_ATOMS_PER_FRAME, _PROJECTED = 32, 96


def select_frames(
    model: GAPModel, pool: Iterable[Atoms], count: int, *, threads: int | None = None
) -> list[int]:
    """Return the indices of `count` informative and mutually different frames, best first.

    A frame is worth the posterior variance of its most uncertain atoms' energies. Once a frame
    is chosen, an atom counts only for the variance of its difference from the most similar
    chosen atom. So the copies and near copies of a chosen frame are worth next to nothing.

    A model with no posterior, such as a compact one, goes by its squared grades instead.
    """
    if not isinstance(model, GAPModel):
        raise GAPError("select_frames takes a GAPModel. Load a file with GAPModel.load.")
    frames, model = as_frames(pool), model.unfenced
    if not model.has_grades:
        model.require_posterior()
    count = whole("count", count, 1, len(frames))

    def embed(index: int) -> Floats:
        with located(f"frame {index}"):
            return _embedding(model, frames[index])

    with serial_blas():
        embedded = list(ordered_map(embed, range(len(frames)), thread_count(threads)))
    sizes = np.array([len(atoms) for atoms in embedded])
    starts, atoms = np.cumsum(sizes) - sizes, np.concatenate(embedded)
    squares = np.einsum("nr,nr->n", atoms, atoms)
    left, chosen = squares.copy(), list[int]()
    for _ in range(count):
        worth = np.add.reduceat(left, starts) / np.sqrt(sizes)
        worth[chosen] = -np.inf
        chosen.append(int(worth.argmax()))
        new = embedded[chosen[-1]]
        differences = np.einsum("nr,nr->n", new, new) - 2 * atoms @ new.T
        left = np.minimum(left, squares + differences.min(axis=1))
    return chosen


def _embedding(model: GAPModel, atoms: Atoms) -> Floats:
    """Return the longest of the atoms' vectors, whose squared lengths are what they are worth."""
    if len(atoms) == 0:
        raise GAPError("it has no atoms. Leave it out.")
    vectors = (_from_posterior if model.posterior else _from_boundaries)(model, atoms)
    return vectors[np.argsort(-np.einsum("nr,nr->n", vectors, vectors))[:_ATOMS_PER_FRAME]]


def _from_posterior(model: GAPModel, atoms: Atoms) -> Floats:
    """Return vectors whose squared distances are posterior variances of energy differences."""
    structure = structure_for(model, atoms)
    variances = atom_variances(model, structure, tally_for(model, structure).threads)
    return np.column_stack([variances.samples, np.sqrt(variances.unexplained)])


def _from_boundaries(model: GAPModel, atoms: Atoms) -> Floats:
    """Return vectors as long as the grades, whose distances are about those in the ellipsoids.

    A random projection, which differs for each boundary, brings them all to one short length.
    """
    tally_for(model, structure_for(model, atoms))  # which refuses unknown elements
    boundaries, found = model.all_boundaries, [np.zeros((1, _PROJECTED))]
    described = vectors_of([boundary.descriptor for boundary in boundaries], atoms)
    for index, (boundary, x) in enumerate(zip(boundaries, described, strict=True)):
        short = boundary.ellipsoid.whitened(x) @ _projection(index, x.shape[1])
        found.append(
            short * (boundary.grades(x) / np.linalg.norm(short, axis=1).clip(1e-300))[:, None]
        )
    return np.concatenate(found)


@lru_cache(maxsize=32)
def _projection(seed: int, dimension: int) -> Floats:
    return np.random.default_rng(seed).normal(size=(dimension, _PROJECTED))
