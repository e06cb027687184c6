"""One rank's share of a potential that cannot be divided, so that each rank evaluates all atoms."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, as_ints
from ase_gap._support.errors import GAPError, warn
from ase_gap.geometry.total_charge import TOTAL_CHARGE
from ase_gap.lammps.rank import RankAtoms, strained_cell
from ase_gap.potential import Potential, Prediction
from ase_gap.potential.base import evaluate, structure_for

#: How deep the ghosts reach, in Å. They serve only to show whether the cell is strained.
GHOST_DEPTH = 5.0


def evaluate_whole(
    potential: Potential,
    atoms: RankAtoms,
    gather: Callable[[Floats], Floats],
    wanted: Collection[str],
    threads: int,
    total_charge: float | None = None,
) -> Prediction:
    """Return the rows of the rank's own atoms, and a share of the totals in proportion to them.

    `gather` joins the rows that all ranks give it. Atoms are numbered in the order of their IDs.
    """
    images = gather(np.column_stack([atoms.ids, atoms.positions]))
    cell = strained_cell(atoms.cell, as_ints(images[:, 0]), images[:, 1:])
    owned = np.flatnonzero(atoms.present[: atoms.n_own])
    columns = atoms.columns(potential.columns)
    rows = gather(
        np.column_stack([atoms.ids, atoms.numbers, atoms.positions, *columns.values()])[owned]
    )
    rows = rows[rows[:, 0].argsort()]
    everything = Atoms(as_ints(rows[:, 1]), rows[:, 2:5], cell=cell, pbc=atoms.pbc)
    everything.arrays.update(zip(columns, as_ints(rows[:, 5:].T), strict=True))
    everything.info[TOTAL_CHARGE] = total_charge
    structure = structure_for(potential, everything)
    structure.ids = as_ints(rows[:, 0])
    found = evaluate(potential, structure, wanted, threads)
    for name in found.unavailable.keys() & wanted:
        raise GAPError(f"{found.unavailable[name]}. Remove the compute or output that asks.")
    places, share = structure.ids.searchsorted(atoms.ids[owned]), len(owned) / max(len(rows), 1)

    def own_rows(values: Floats | None) -> Any:
        if values is None:
            return None
        chosen = np.zeros((atoms.n_own, *values.shape[1:]))
        chosen[owned] = values[places]
        return chosen

    return replace(
        found,
        energy=share * found.energy,
        forces=own_rows(found.forces),
        virial=None if found.virial is None else share * found.virial,
        energies=own_rows(found.energies),
        virials=own_rows(found.virials),
        fence_energies=own_rows(found.fence_energies),
        grades=own_rows(found.grades),
        extras={"charges": own_rows(found.extras.get("charges"))},
    )


def warn_of_idle_ranks(why_indivisible: str | None, n_ranks: int) -> None:
    """Warn if several ranks are each going to do all of the work."""
    if why_indivisible and n_ranks > 1:
        warn(f"more ranks will not make this run faster, since {why_indivisible}")
