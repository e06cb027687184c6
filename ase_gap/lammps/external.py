"""The model as LAMMPS's ``fix external``: LAMMPS calls it for the forces on each rank's atoms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints, as_floats
from ase_gap._support.errors import GAPError
from ase_gap.lammps.library import abort
from ase_gap.lammps.rank import LAMMPS_ORDER, RankAtoms
from ase_gap.potential import Prediction

FIX = "gap"


class ExternalFix:
    """Answers LAMMPS's calls for forces.

    `evaluate` gives the share of a rank's atoms, and is called on every rank. `numbers` gives each
    atom type's element, and `obstacle` says why a run cannot be served.

    Attributes
    ----------
    energy, virial, forces : the model's latest totals, and (n, 3) forces on this rank's atoms.
    fence_energy : how much of that energy the fence gives.
    leaning : the names of this rank's atoms that first leaned on the fence.
    calls : how often LAMMPS has asked.
    drift : the furthest that an atom has moved since ghosts were chosen, in Å, since last reset.
    failure : what stopped the run, to be raised once LAMMPS has returned.
    """

    def __init__(
        self,
        lammps: Any,
        evaluate: Callable[[RankAtoms], Prediction],
        numbers: Ints,
        obstacle: Callable[[], str | None],
    ) -> None:
        self._lammps, self._evaluate, self._numbers = lammps, evaluate, numbers
        self._obstacle, self._world = obstacle, lammps.get_mpi_comm()
        self.energy, self.virial, self.forces = 0.0, np.zeros(6), np.empty((0, 3))
        self.calls, self.drift, self._anchors = 0, 0.0, np.empty((0, 3))
        self.fence_energy, self.leaning = 0.0, list[str]()
        self.failure: BaseException | None = None

    def install(self) -> None:
        self._lammps.command(f"fix {FIX} all external pf/callback 1 1")
        self._lammps.command(f"fix_modify {FIX} energy yes virial yes")
        self._lammps.set_fix_external_callback(FIX, self._callback, None)

    def _callback(self, caller: Any, step: int, n_own: int, tags: Any, x: Any, forces: Any) -> None:
        lammps, reason = self._lammps, None
        self.calls += 1
        try:
            if reason := self._obstacle():
                raise GAPError(reason)
            self._set_forces(n_own, forces)
        except BaseException as error:  # ctypes would swallow it, and the run would go on
            ranks_that_know = self._world.size if reason else 1
            if ranks_that_know < lammps.extract_setting("universe_size"):
                abort(f"step {step}: {error}")
            self.failure = self.failure or error
            lammps.fix_external_set_energy_global(FIX, float("nan"))
            lammps.force_timeout()

    def _set_forces(self, n_own: int, forces: Any) -> None:
        lammps, found = self._lammps, self._evaluate(atoms := self._atoms(n_own))
        assert found.virial is not None and found.virials is not None
        self.forces = found.forces
        if n_own:
            self._watch_drift(atoms.positions[:n_own])
            self.leaning = self.leaning or atoms.leaning_in(found)
            forces[:] = found.forces
            virials = as_floats(found.virials[:, LAMMPS_ORDER])
            lammps.numpy.fix_external_set_energy_peratom(FIX, found.energies)
            lammps.numpy.fix_external_set_virial_peratom(FIX, virials)
        totals = self._world.allreduce(np.r_[found.energy, found.fence_energy, found.virial])
        self.energy, self.fence_energy, self.virial = float(totals[0]), float(totals[1]), totals[2:]
        lammps.fix_external_set_energy_global(FIX, self.energy)
        lammps.fix_external_set_virial_global(FIX, self.virial[LAMMPS_ORDER].tolist())

    def _atoms(self, n_own: int) -> RankAtoms:
        count = n_own + self._lammps.extract_setting("nghost")
        arrays: list[Any] = [*np.empty((3, 0), int), np.empty((0, 3))]
        if count:  # else LAMMPS may not have allocated any
            names = "id", "type", "mask", "x"
            arrays = [self._lammps.numpy.extract_atom(name, nelem=count)[:count] for name in names]
        ids, types, groups, positions = arrays
        box = *box_of(self._lammps), self._split()
        return RankAtoms(n_own, ids, self._numbers[types], groups, positions, *box)

    def _split(self) -> Bools:
        """Mark the cell vectors that may be shared among ranks. Tiles follow no grid."""
        if self._lammps.extract_setting("comm_style") != 0:
            return np.full(3, self._world.size > 1)
        return np.array(self._lammps.extract_global("procgrid")) > 1

    def _watch_drift(self, positions: Floats) -> None:
        if self._lammps.extract_setting("neigh_ago") <= 0 or len(positions) != len(self._anchors):
            self._anchors = positions.copy()
        self.drift = max(self.drift, np.linalg.norm(positions - self._anchors, axis=1).max())


def box_of(lammps: Any) -> tuple[Floats, Bools]:
    """Return LAMMPS's cell vectors, (3, 3), and which of them are periodic."""
    low, high, xy, yz, xz, periodic, _ = lammps.extract_box()
    a, b, c = np.subtract(high, low)
    return np.array([(a, 0, 0), (xy, b, 0), (xz, yz, c)]), np.array(periodic, dtype=bool)
