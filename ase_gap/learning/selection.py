"""Choose the frames that are most worth labelling."""

from collections.abc import Iterable

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located
from ase_gap._support.options import whole
from ase_gap._support.threads import ordered_map, serial_blas, thread_count
from ase_gap.data.labels import as_frames
from ase_gap.model import GAPModel
from ase_gap.potential.base import structure_for, tally_for

_ATOMS_PER_FRAME = 32


def select_frames(
    model: GAPModel, pool: Iterable[Atoms], count: int, *, threads: int | None = None
) -> list[int]:
    """Return the indices of `count` informative and mutually different frames, best first.

    A frame is worth the posterior variance of its most uncertain atoms' energies. Once a frame
    is chosen, an atom counts only for the variance of its difference from the most similar
    chosen atom. So the copies and near copies of a chosen frame are worth next to nothing.
    """
    if not isinstance(model, GAPModel):
        raise GAPError("select_frames takes a GAPModel. Load a file with GAPModel.load.")
    frames, model = as_frames(pool), model.unfenced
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
    """Return vectors whose squared distances are posterior variances of energy differences."""
    if len(atoms) == 0:
        raise GAPError("it has no atoms. Leave it out.")
    structure = structure_for(model, atoms)
    variances = model.atom_variances(tally_for(model, structure), structure)
    vectors = np.column_stack([variances.samples, np.sqrt(variances.unexplained)])
    return vectors[np.argsort(-np.einsum("nr,nr->n", vectors, vectors))[:_ATOMS_PER_FRAME]]
