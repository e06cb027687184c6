"""The errors of a network on held-out frames, by which its training is steered."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.threads import ordered_map
from ase_gap.data.labels import Example
from ase_gap.fitting.descent.batches import Batch
from ase_gap.fitting.descent.loss import Sweep, outputs_of

_ENERGY_WORTH = 8.0  # 1/Å, of an error per atom beside that of a force
_ATOMS_AT_ONCE = 200


class Validation(NamedTuple):
    """Root mean square errors in eV/Å and in eV per atom, which are NaN where there are no labels.

    The `force_error` is the mean length of an atom's error, and the `loss` adds to that 8 / Å times
    the mean size of a frame's error per atom. In these two each error counts by its label's weight.
    """

    forces: float
    energy: float
    force_error: float
    loss: float

    def __str__(self) -> str:
        parts = [(self.forces, "meV/Å"), (self.energy, "meV/atom")]
        return ", ".join(f"{1000 * rmse:.1f} {unit}" for rmse, unit in parts if np.isfinite(rmse))


def validate(sweep: Sweep, checks: Sequence[Example], cutoff: float, threads: int) -> Validation:
    count = min(1 + sum(len(check.atoms) for check in checks) // _ATOMS_AT_ONCE, len(checks))
    shares = np.array_split(np.arange(len(checks)), count)
    sums = sum(
        ordered_map(partial(_sums, sweep, checks, cutoff), shares, threads), np.zeros((3, 2))
    )
    counts, squares, sizes = sums
    forces, energy = np.sqrt(squares / np.where(counts, counts * (3, 1), np.nan))
    means = sizes / np.maximum(counts, 1)
    return Validation(forces, energy, means[0] if counts[0] else np.nan, means @ (1, _ENERGY_WORTH))


def _sums(sweep: Sweep, checks: Sequence[Example], cutoff: float, indices: Ints) -> Floats:
    """Return the count, the squares and the weighted sizes of errors, for forces and energies."""
    batch = Batch.of([checks[index] for index in indices], cutoff)
    outputs, columns = outputs_of(sweep, batch), []
    per_atom = (outputs.energies - batch.energies) / batch.sizes
    for errors, trust, labels in (
        (outputs.forces - batch.forces, batch.trust.forces, batch.forces[:, 0]),
        (per_atom[:, None], batch.trust.energies[:, None], batch.energies),
    ):
        known = np.isfinite(labels)
        sizes = np.linalg.norm(trust[known] * errors[known], axis=1)
        columns.append([known.sum(), np.sum(errors[known] ** 2), sizes.sum()])
    return np.transpose(columns)
