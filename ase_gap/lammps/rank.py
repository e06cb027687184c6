"""One rank's atoms, and what both ways into LAMMPS need to know of a model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError
from ase_gap.model.fence import leaning_atoms
from ase_gap.potential import Prediction

#: From Voigt's order to LAMMPS's xx yy zz xy xz yz. The reordering is its own inverse.
LAMMPS_ORDER = [0, 1, 2, 5, 4, 3]
#: The atomic number of an atom type that is left to another pair style.
NULL = -1
_ROUND_OFF = 1e-10  # Å, in the position of a ghost


class RankAtoms(NamedTuple):
    """The `n_own` atoms of one rank, and then their ghosts.

    Attributes
    ----------
    ids : (N,) LAMMPS's IDs, which a ghost shares with the atom that it copies.
    numbers : (N,) atomic numbers, or NULL.
    groups : (N,) one bit for each of LAMMPS's groups that the atom is in.
    positions, cell : (N, 3) and (3, 3), in Å.
    pbc, split : (3,) the cell vectors that are periodic, and those along which ranks share the box.
    molecules : (N,) LAMMPS's molecule IDs, if the atom style has them.
    """

    n_own: int
    ids: Ints
    numbers: Ints
    groups: Ints
    positions: Floats
    cell: Floats
    pbc: Bools
    split: Bools
    molecules: Ints | None = None

    @property
    def present(self) -> Bools:
        """Mark the atoms that the model is to see, (N,).

        Monte Carlo tries a deletion by taking the atom out of every group, even "all".
        """
        return (self.numbers != NULL) & (self.groups & 1 == 1)

    def check_positions(self) -> None:
        """Refuse atoms that are nowhere, which would pass for atoms out of reach."""
        if not np.isfinite(self.positions).all():
            raise GAPError("some atoms are at NaN or infinity. Shorten the time step.")

    def columns(self, names: Sequence[str]) -> dict[str, Ints]:
        """Return the arrays that a potential reads, all of which tell molecules apart."""
        if self.molecules is not None:
            return dict.fromkeys(names, self.molecules)
        if names:
            raise GAPError(
                "this model tells molecules apart by their IDs. Use pair_style gap, with an "
                "atom_style that has them, such as molecular."
            )
        return {}

    def leaning_in(self, found: Prediction) -> list[str]:
        """Name those that lean on the fence."""
        leaning = leaning_atoms(found.fence_energies)
        return [f"ID {self.ids[atom]} ({symbol(self.numbers[atom])})" for atom in leaning]


def strained_cell(cell: Floats, ids: Ints, positions: Floats) -> Floats:
    """Return the (3, 3) cell vectors by which the images of these atoms are in fact displaced.

    They are those of LAMMPS's box, except within ``compute born/matrix numdiff`` and
    ``fix numdiff/virial``. Those strain the atoms and their ghosts, and leave the box as it is.
    """
    _, first, which = np.unique(ids, return_index=True, return_inverse=True)
    offsets = positions - positions[first[which]]
    images = np.rint(offsets @ np.linalg.inv(cell))
    misses = offsets - images @ cell
    if np.abs(misses).max(initial=0) < _ROUND_OFF:
        return cell
    change = np.linalg.lstsq(images, misses, rcond=None)[0]
    # If no strain explains the misses, then the ghosts are merely out of date.
    return cell + change if np.abs(images @ change - misses).max() < _ROUND_OFF else cell
