"""Forces on the atoms of one domain, from those atoms and their ghosts alone.

LAMMPS cannot send forces from ghosts back to their owners at the point where it calls us. So
each domain also evaluates the ghosts whose energies depend on its atoms, and needs a halo deep
enough to hold their surroundings in turn. Along a cell vector that is not split between
ranks, the domain is simply periodic and its ghosts are dropped.
"""

from typing import NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap._support.errors import GAPError
from ase_gap.baselines.ase_potential import ASEPotential
from ase_gap.model import GAPModel
from ase_gap.potential.base import evaluate, structure_for


class OwnShare(NamedTuple):
    """The energies, (n,), forces, (n, 3), and virials, (n, 6), of a domain's own atoms.

    `fence_energies`, (n,), is how much of the energies a fence gives.
    """

    energies: Floats
    forces: Floats
    virials: Floats
    fence_energies: Floats


class Domain:
    """Evaluates a model for one rank. `halo` is how deep its ghosts must reach, in Å."""

    def __init__(self, model: GAPModel, numbers: Ints, threads: int) -> None:
        self._model, self._threads = model, threads
        descriptors = []
        for part in model.walk():
            if isinstance(part, ASEPotential):
                raise GAPError(
                    f"the baseline {part.summary()} is an ASE calculator, which needs the whole "
                    "system. Fit over StillingerWeber, ZBL, PairTable, a GAP or a sum of those."
                )
            descriptors += [term.descriptor for term in getattr(part, "terms", ())]
        if any(own.depends_on_numbering for own in descriptors):
            raise GAPError(
                "this model depends on how atoms are numbered, which LAMMPS changes. Refit with "
                "compact_clusters=F."
            )
        reach = model.reach_among(numbers)
        #: Atoms this near to the domain's own are evaluated, and atoms within `halo` are needed.
        self._near = max([reach, *(own.instance_span for own in descriptors)])
        self.halo = max(2 * reach, self._near)

    def evaluate(
        self,
        n_own: int,
        tags: Ints,
        numbers: Ints,
        positions: Floats,
        cell: Floats,
        pbc: Bools,
        split: Bools,
    ) -> OwnShare:
        """Evaluate the first `n_own` atoms, for which the others are ghosts.

        `split` marks the cell vectors along which the box is shared among ranks.
        """
        if n_own == 0:
            return OwnShare(np.empty(0), np.empty((0, 3)), np.empty((0, 6)), np.empty(0))
        inverse = np.linalg.inv(cell)[:, split]
        scaled = positions @ inverse
        outside = np.maximum(
            scaled[:n_own].min(axis=0) - scaled, scaled - scaled[:n_own].max(axis=0)
        )
        depth = (outside / np.linalg.norm(inverse, axis=0)).max(axis=1, initial=0)
        kept = _without_periodic_copies(tags, scaled) if split.any() else np.arange(n_own)
        near, far = kept[depth[kept] <= self._near], kept[depth[kept] > self._near]
        kept = np.concatenate([near, far[depth[far] <= self.halo]])

        atoms = Atoms(numbers=numbers[kept], positions=positions[kept], cell=cell, pbc=pbc & ~split)
        structure = structure_for(self._model, atoms)
        structure.n_evaluated, structure.n_own = len(near), n_own
        found = evaluate(self._model, structure, ("energies", "stresses"), self._threads)
        assert found.energies is not None and found.virials is not None
        fenced = np.zeros(n_own) if found.fence_energies is None else found.fence_energies
        parts = found.energies, found.forces, found.virials, fenced
        return OwnShare(*(part[:n_own] for part in parts))


def _without_periodic_copies(tags: Ints, scaled: Floats) -> Ints:
    """Keep the first of the images of an atom that agree along the split cell vectors."""
    _, first, which = np.unique(tags, return_index=True, return_inverse=True)
    images = np.rint(scaled - scaled[first[which]]).astype(np.int64) + 512
    keys = which * 2**30 + images @ 1024 ** np.arange(scaled.shape[1])
    return np.sort(np.unique(keys, return_index=True)[1])
