"""A LAMMPS instance whose forces come from a GAP, through ``fix external``."""

import re
import sys
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import atomic_numbers
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from ase_gap.arrays import Floats, as_floats
from ase_gap.elements import check_known, symbols_of, type_table
from ase_gap.errors import GAPError
from ase_gap.geometry.cell import survey
from ase_gap.geometry.search import check_geometry
from ase_gap.lammps.domain import Domain
from ase_gap.lammps.library import load_lammps_and_mpi
from ase_gap.model import GAPModel
from ase_gap.options import StrictOptions
from ase_gap.storage.atomic import PathLike
from ase_gap.threads import thread_count

_SKIN, _VACUUM = 1.0, 30.0  # Å
_PICOSECOND = 1000 * units.fs
_LAMMPS_ORDER = [0, 1, 2, 5, 4, 3]  # xx yy zz xy xz yz; the reordering is its own inverse


class LAMMPSSimulation(StrictOptions):
    """LAMMPS, in metal units, holding the given atoms with the model as their potential.

    Run the same script on every rank, as in ``mpiexec -n 4 python md.py``. Atom types are the
    elements by atomic number. LAMMPS sees the cell rotated to its own standard orientation.

    Parameters
    ----------
    model : a GAPModel or its path, over no baseline or over those of `ase_gap.baselines`.
    atoms : positions, cell, masses and velocities. Open directions get 30 Å of room.
    threads : for each rank. By default one if there are several ranks.
    arguments : LAMMPS's command line, such as ``["-screen", "none"]``.

    Attributes
    ----------
    lammps : the ``lammps.lammps`` object. Give it commands through `command`.
    rank : this process's, from 0.
    """

    def __init__(
        self,
        model: GAPModel | PathLike,
        atoms: Atoms,
        *,
        threads: int | None = None,
        arguments: Sequence[str] = ("-log", "none"),
    ) -> None:
        model = model if isinstance(model, GAPModel) else GAPModel.load(model)
        check_geometry(atoms)
        check_known(
            atoms.numbers, ~np.isnan(model._e0_table[atoms.numbers]), "the model", model.elements
        )
        if atoms.constraints or len(atoms) == 0:
            raise GAPError(
                "give some atoms, with no constraints: those are LAMMPS's fixes to make."
            )
        module, self._world = load_lammps_and_mpi()
        self.rank: int = self._world.rank
        self._elements = symbols_of(atoms.numbers)
        self._numbers = np.array([0, *(atomic_numbers[name] for name in self._elements)])
        threads = 1 if threads is None and self._world.size > 1 else thread_count(threads)
        self._domain = Domain(model, atoms.numbers, threads)
        self._failure: BaseException | None = None
        self._energy, self._virial = 0.0, np.zeros(6)
        self.lammps = module.lammps(cmdargs=list(arguments))
        self._create(atoms)
        self.command(
            f"""pair_style zero 0.1
            pair_coeff * *
            neighbor {_SKIN} bin
            neigh_modify every 1 delay 0 check yes binsize 5
            fix gap all external pf/callback 1 1
            fix_modify gap energy yes virial yes"""
        )
        self.lammps.set_fix_external_callback("gap", self._callback, None)

    def command(self, text: str) -> None:
        """Run LAMMPS input, of one line or many."""
        for line in text.replace("&\n", " ").splitlines():
            self.lammps.command(line)
            if skin := re.match(r"\s*neighbor\s+(\S+)", line):
                # Ghosts are chosen when lists are rebuilt, and may drift by a skin until the next.
                depth = f"$({self._domain.halo}+{skin[1]})"
                self.lammps.command(f"comm_modify cutoff {depth}")
            if self._failure is not None:
                failure, self._failure = self._failure, None
                self.lammps.command("timer timeout off")
                raise failure

    def get_atoms(self) -> Atoms:
        """Gather the present state, with its energy, forces and stress, in the original axes.

        Every rank must call it. The stress is the potential's alone, as in ASE.
        """
        self.command("run 0 post no")
        own, back = self.lammps.numpy, self._rotation.T
        count = self.lammps.extract_setting("nlocal")
        names = ("id", "type", "x", "v", "f")
        parts = [[np.array(own.extract_atom(name)[:count]) for name in names]] if count else []
        gathered = [part for parts in self._world.allgather(parts) for part in parts]
        tags, types, *vectors = map(np.concatenate, zip(*gathered, strict=True))
        order = np.argsort(tags)
        positions, velocities, forces = (vector[order] @ back for vector in vectors)
        cell, pbc = self._box()
        atoms = Atoms(
            self._numbers[types[order]], positions + self._origin, cell=cell @ back, pbc=pbc
        )
        atoms.set_masses(own.extract_atom("mass")[types[order]])
        atoms.set_velocities(velocities / _PICOSECOND)
        virial = self._rotation @ voigt_6_to_full_3x3_stress(self._virial) @ back
        stress = -full_3x3_to_voigt_6_stress(virial) / atoms.get_volume()
        atoms.calc = SinglePointCalculator(atoms, energy=self._energy, forces=forces, stress=stress)
        return atoms

    def close(self) -> None:
        self.lammps.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: Any) -> None:
        self.close()

    def _create(self, atoms: Atoms) -> None:
        cell, self._origin = _enclosing_cell(atoms)
        rotation, upper = np.linalg.qr(cell.T)
        self._rotation = rotation * np.sign(upper.diagonal())
        (a, _, _), (xy, b, _), (xz, yz, c) = (cell @ self._rotation).tolist()
        self.command(
            f"""units metal
            atom_modify map hash sort 0 0
            boundary {" ".join("p" if periodic else "f" for periodic in atoms.pbc)}
            region box prism 0 {a!r} 0 {b!r} 0 {c!r} {xy!r} {xz!r} {yz!r}
            create_box {len(self._elements)} box"""
        )
        types, masses = type_table(self._elements)[atoms.numbers] + 1, atoms.get_masses()
        for number, name in enumerate(self._elements, start=1):
            if np.ptp(masses[types == number]) > 0:
                raise GAPError(f"the {name} atoms differ in mass, and LAMMPS has one to a type.")
            self.command(f"mass {number} {float(masses[types == number][0])!r}")
        scaled = np.linalg.solve(cell.T, (atoms.positions - self._origin).T).T
        positions = (scaled - atoms.pbc * np.floor(scaled)) @ cell @ self._rotation
        velocities = atoms.get_velocities() @ self._rotation * _PICOSECOND
        tags = list(range(1, len(atoms) + 1))
        self.lammps.create_atoms(
            len(atoms),
            tags,
            types.tolist(),
            positions.ravel().tolist(),
            velocities.ravel().tolist(),
        )
        if self.lammps.get_natoms() != len(atoms):
            raise GAPError("LAMMPS lost atoms on a face of the cell. Shift all atoms a little.")

    def _box(self) -> tuple[Floats, np.ndarray]:
        low, high, xy, yz, xz, periodic, _ = self.lammps.extract_box()
        a, b, c = np.subtract(high, low)
        return np.array([(a, 0, 0), (xy, b, 0), (xz, yz, c)]), np.array(periodic, dtype=bool)

    def _callback(self, caller: Any, step: int, n_own: int, tags: Any, x: Any, forces: Any) -> None:
        try:
            self._set_forces(n_own, forces)
        except BaseException as error:  # ctypes would swallow it, and the run would go on
            if self._world.size > 1:
                print(
                    f"ase_gap: rank {self.rank}, step {step}: {error}", file=sys.stderr, flush=True
                )
                self._world.Abort(1)
            self._failure = self._failure or error
            self.lammps.fix_external_set_energy_global("gap", float("nan"))
            self.lammps.force_timeout()

    def _set_forces(self, n_own: int, forces: Any) -> None:
        lammps = self.lammps
        if lammps.extract_setting("ntypes") != len(self._elements):
            raise GAPError("the atom types have changed. Make a new LAMMPSSimulation.")
        count, totals = n_own + lammps.extract_setting("nghost"), np.zeros(7)
        if n_own:
            tags, types, positions = (
                lammps.numpy.extract_atom(name, nelem=count)[:count] for name in ("id", "type", "x")
            )
            split = np.array(lammps.extract_global("procgrid")) > 1
            own = self._domain.evaluate(
                n_own, tags, self._numbers[types], positions, *self._box(), split
            )
            forces[:] = own.forces
            lammps.numpy.fix_external_set_energy_peratom("gap", own.energies)
            lammps.numpy.fix_external_set_virial_peratom(
                "gap", as_floats(own.virials[:, _LAMMPS_ORDER])
            )
            totals = np.append(own.energies.sum(), own.virials.sum(axis=0))
        totals = self._world.allreduce(totals)
        self._energy, self._virial = float(totals[0]), totals[1:]
        lammps.fix_external_set_energy_global("gap", self._energy)
        lammps.fix_external_set_virial_global("gap", self._virial[_LAMMPS_ORDER].tolist())


def _enclosing_cell(atoms: Atoms) -> tuple[Floats, Floats]:
    """Return a right-handed cell with the same periodicity that holds the atoms, and its corner."""
    box, inverse, heights, _ = survey(as_floats(atoms.cell.array), np.array(atoms.pbc), 1.0)
    if not heights.min() > 1e-6:
        raise GAPError("the periodic cell vectors are zero or linearly dependent. Set a cell.")
    if np.linalg.det(box) < 0:
        box[2], inverse[:, 2] = -box[2], -inverse[:, 2]
    scaled = atoms.positions @ inverse
    corner = np.where(atoms.pbc, 0, scaled.min(axis=0) - _VACUUM) @ box
    return box * np.where(atoms.pbc, 1, np.ptp(scaled, axis=0) + 2 * _VACUUM)[:, None], corner
