"""Forces on the atoms of one domain, from those atoms and their ghosts alone.

This needs no neighbour list, and puts no forces on ghosts. So it serves ``fix external``, which has
no use for such forces, and models whose instances reach beyond an atom's own neighbours. Each
domain also evaluates the ghosts whose energies depend on its atoms, and needs a halo deep enough to
hold their surroundings in turn. Along a cell vector that is not split between ranks, the domain is
simply periodic and its ghosts are dropped.
"""

from dataclasses import replace

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, Ints
from ase_gap.lammps.rank import RankAtoms, strained_cell
from ase_gap.potential import GRADE, Potential, Prediction, Tally
from ase_gap.potential.base import evaluate, structure_for

_WANTED = "energies", "stresses"


class Domain:
    """Evaluates a potential for one rank. `halo` is how deep its ghosts must reach, in Å."""

    def __init__(self, potential: Potential, numbers: Ints) -> None:
        self._potential, extent = potential, potential.range_among(numbers)
        #: Atoms this near to the domain's own are evaluated, and atoms within `halo` are needed.
        self._near, self.halo = extent.span, extent.halo

    def evaluate(self, atoms: RankAtoms, threads: int, graded: bool = False) -> Prediction:
        """Return the share of the rank's own atoms. Its arrays have no rows for ghosts."""
        atoms.check_positions()
        wanted = [*_WANTED, *[GRADE] * graded]
        present, share = np.flatnonzero(atoms.present), Tally(atoms.n_own, wanted, threads)
        if len(owned := present[present < atoms.n_own]):
            near, far = self._needed(atoms, present, len(owned))
            kept, pbc = np.concatenate([near, far]), atoms.pbc & ~atoms.split
            cell = strained_cell(atoms.cell, atoms.ids, atoms.positions)
            chosen = Atoms(atoms.numbers[kept], atoms.positions[kept], cell=cell, pbc=pbc)
            for name, values in atoms.columns(self._potential.columns).items():
                chosen.arrays[name] = values[kept]
            structure = structure_for(self._potential, chosen)
            structure.n_evaluated, structure.n_own = len(near), len(owned)
            structure.ids = atoms.ids[kept]
            found = evaluate(self._potential, structure, wanted, threads)
            share.add_prediction(owned, _of_first(len(owned), found))
        return share.finish()

    def _needed(self, atoms: RankAtoms, present: Ints, n_own: int) -> tuple[Ints, Ints]:
        """Return the atoms to evaluate, the own ones first, and those that only neighbour them."""
        if not atoms.split.any():
            return present[:n_own], present[:0]
        inverse = np.linalg.inv(atoms.cell)[:, atoms.split]
        scaled = atoms.positions[present] @ inverse
        outside = np.maximum(
            scaled[:n_own].min(axis=0) - scaled, scaled - scaled[:n_own].max(axis=0)
        )
        kept = _without_periodic_copies(atoms.ids[present], scaled)
        depth = (outside[kept] / np.linalg.norm(inverse, axis=0)).max(axis=1)
        is_near = depth <= self._near
        return present[kept[is_near]], present[kept[~is_near & (depth <= self.halo)]]


def _of_first(count: int, found: Prediction) -> Prediction:
    """Return the share of the first atoms."""
    assert found.energies is not None and found.virials is not None
    energies, virials = found.energies[:count], found.virials[:count]
    return replace(
        found,
        energy=float(energies.sum()),
        forces=found.forces[:count],
        virial=virials.sum(axis=0),
        energies=energies,
        virials=virials,
        fence_energies=None if found.fence_energies is None else found.fence_energies[:count],
        grades=None if found.grades is None else found.grades[:count],
    )


def _without_periodic_copies(ids: Ints, scaled: Floats) -> Ints:
    """Keep the first of the images of an atom that agree along the split cell vectors."""
    _, first, which = np.unique(ids, return_index=True, return_inverse=True)
    images = np.rint(scaled - scaled[first[which]]).astype(np.int64) + 512
    keys = which * 2**30 + images @ 1024 ** np.arange(scaled.shape[1])
    return np.sort(np.unique(keys, return_index=True)[1])
