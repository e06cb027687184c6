"""A LAMMPS instance whose forces come from a GAP, through ``fix external``."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from ase_gap._support.arrays import Floats, as_floats
from ase_gap._support.atomic import PathLike
from ase_gap._support.elements import numbers_of, symbols_of, type_table
from ase_gap._support.errors import GAPError, warn
from ase_gap._support.options import StrictOptions, flag
from ase_gap._support.text import text_of
from ase_gap._support.threads import thread_count
from ase_gap.baselines.ase_potential import runs_an_ase_calculator
from ase_gap.baselines.charge_potential import doubt_about_charge
from ase_gap.geometry.cell import survey
from ase_gap.geometry.search import check_geometry
from ase_gap.geometry.total_charge import stated_charge
from ase_gap.lammps.domain import Domain
from ase_gap.lammps.external import FIX, ExternalFix, box_of
from ase_gap.lammps.library import abort, load_lammps_and_mpi
from ase_gap.lammps.rank import RankAtoms
from ase_gap.lammps.script import commands_in, first_word, has_jumps, included_name
from ase_gap.lammps.state import Setup, obstacle
from ase_gap.lammps.whole import GHOST_DEPTH, evaluate_whole, warn_of_idle_ranks
from ase_gap.model import GAPModel
from ase_gap.model.fence import warn_of_leaning
from ase_gap.potential import Prediction
from ase_gap.potential.calculator import Results

_SKIN, _USUAL_SKIN, _VACUUM = 1.0, 2.0, 30.0  # Å
_PICOSECOND = 1000 * units.fs
#: Before these the state is inspected, so that a run that cannot work is refused at its start.
_MAY_RUN = re.compile(r"run|minimize|rerun|neb|temper.*|prd|tad|hyper|include|if|partition|\$.*")
#: Fixes that do the same whether they act before or after the model's forces are added.
_INDIFFERENT = re.compile(
    r"(nv[et]|np[th]|temp/|press/|ave/|wall/|langevin|viscous|addforce|momentum|print|halt"
    r"|deform|box/relax).*"
)


class LAMMPSSimulation(StrictOptions):
    """LAMMPS, in metal units, holding the given atoms with the model as their potential.

    Run the same script on every rank, as in ``mpiexec -n 4 python md.py``. Atom types are the
    elements by atomic number. LAMMPS sees the cell rotated to its own standard orientation.

    Parameters
    ----------
    model : a GAPModel or its path, over no baseline or over those of `ase_gap.baselines`.
    atoms : positions, cell, masses, velocities and any total charge. Open directions get 30 Å of
        room.
    fence : if false, run the model without its fence. Otherwise the first command that leans on the
        fence gives a warning, which names atoms by their IDs.
    threads : for each rank. By default one if there are several ranks.
    arguments : LAMMPS's command line, such as ``["-screen", "none"]``.

    Attributes
    ----------
    lammps : the ``lammps.lammps`` object. Give it commands through `command`.
    rank : this process's, from 0 through all partitions.
    """

    def __init__(
        self,
        model: GAPModel | PathLike,
        atoms: Atoms,
        *,
        fence: bool = True,
        threads: int | None = None,
        arguments: Sequence[str] = ("-log", "none"),
    ) -> None:
        model = model if isinstance(model, GAPModel) else GAPModel.load(model)
        model.require_energy()
        model = model if flag("fence", fence) else model.unfenced
        self._is_fenced = self._may_warn = bool(model.fence)
        check_geometry(atoms)
        model.check_elements(atoms.numbers)
        if doubt := doubt_about_charge(model, atoms):
            warn(doubt)
        if atoms.constraints or len(atoms) == 0:
            raise GAPError(
                "give some atoms, with no constraints: those are LAMMPS's fixes to make."
            )
        module, everyone = load_lammps_and_mpi()
        self.rank: int = everyone.rank
        self._elements = symbols_of(atoms.numbers)
        self._numbers = np.append(0, numbers_of(self._elements))
        threads = 1 if threads is None and everyone.size > 1 else thread_count(threads)
        self._halo, evaluate = self._sharing(model, threads, everyone.size, stated_charge(atoms))
        self._one_sided_error = module.MPIAbortException

        self.lammps = module.lammps(cmdargs=list(arguments))
        self._world = self.lammps.get_mpi_comm()  # of this partition alone
        self._create(atoms)
        # LAMMPS keeps ghosts as deep as the pair style's cutoff plus the skin, whatever the skin
        # or comm_modify later say. The latter is a floor for a user's own ``pair_style zero``.
        self._send(
            f"""pair_style zero {self._halo}
            pair_coeff * *
            comm_modify cutoff {self._halo + _USUAL_SKIN}
            neighbor {_SKIN} bin
            neigh_modify every 1 delay 0 check yes binsize 5 one 50000 page 1000000"""
        )
        self._fix = ExternalFix(self.lammps, evaluate, self._numbers, self._obstacle)
        self._fix.install()
        self._setup = Setup.of(self.lammps, self._world)

    def command(self, text: str) -> None:
        """Run LAMMPS input, of one line or many. What would give wrong numbers raises GAPError."""
        self._check_installed()
        for command in commands_in(text):
            if (included := self._included_text(command)) is not None:
                self.command(included)
            elif first_word(command) == "replicate":
                self._replicate(command)
            else:
                self._send_checked(command)

    def get_atoms(self) -> Atoms:
        """Gather the present state, with its energy, forces and stress, in the original axes.

        Every rank must call it. The stress is the potential's alone, as in ASE.
        """
        self.command("run 0 post no")
        if not self._fix.calls:  # after `fix halt` or a time limit, LAMMPS skips every run
            self.command("timer timeout off\nrun 0 post no")
        arrays, back = self.lammps.numpy, self._rotation.T
        count = self.lammps.extract_setting("nlocal")
        parts = []
        if count:  # LAMMPS's own forces would include those of thermostats and constraints
            state = [
                np.array(arrays.extract_atom(name)[:count]) for name in ("id", "type", "x", "v")
            ]
            parts.append([*state, self._fix.forces])
        gathered = [part for parts in self._world.allgather(parts) for part in parts]
        tags, types, *vectors = map(np.concatenate, zip(*gathered, strict=True))
        order = np.argsort(tags)
        positions, velocities, forces = (vector[order] @ back for vector in vectors)
        cell, pbc = box_of(self.lammps)
        atoms = Atoms(
            self._numbers[types[order]], positions + self._origin, cell=cell @ back, pbc=pbc
        )
        atoms.set_masses(arrays.extract_atom("mass")[types[order]])
        atoms.set_velocities(velocities / _PICOSECOND)
        virial = self._rotation @ voigt_6_to_full_3x3_stress(self._fix.virial) @ back
        stress = -full_3x3_to_voigt_6_stress(virial) / atoms.get_volume()
        energy = self._fix.energy
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces, stress=stress)
        if self._is_fenced:
            atoms.calc.results = Results(atoms.calc.results, fence_energy=self._fix.fence_energy)
        return atoms

    def close(self) -> None:
        """End this LAMMPS, as leaving a ``with`` block does."""
        self.lammps.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: Any) -> None:
        self.close()

    def _sharing(
        self, model: GAPModel, threads: int, n_ranks: int, total_charge: float | None
    ) -> tuple[float, Callable[[RankAtoms], Prediction]]:
        """Return how deep the ghosts must reach, and what evaluates one rank's share."""
        if not (reason := model.range_among(self._numbers[1:]).why_whole):
            domain = Domain(model, self._numbers[1:])
            return domain.halo, partial(domain.evaluate, threads=threads)
        if runs_an_ase_calculator(model):
            raise GAPError(reason)  # few give the per-atom stresses that the fix must always supply
        if not all(part.has_charges for part in model.long_range_parts):
            raise GAPError(
                "D3 gives no stresses of single atoms. Run this model by pair_style gap."
            )
        warn_of_idle_ranks(reason, n_ranks)

        def gather(rows: Floats) -> Floats:
            return np.concatenate(self._world.allgather(rows))

        run = gather, ("energies", "stresses"), threads, total_charge
        return GHOST_DEPTH, lambda atoms: evaluate_whole(model, atoms, *run)

    def _create(self, atoms: Atoms) -> None:
        """Make the box, the masses and the atoms, turned to LAMMPS's orientation."""
        cell, self._origin = _enclosing_cell(atoms)
        rotation, upper = np.linalg.qr(cell.T)
        self._rotation = rotation * np.sign(upper.diagonal())
        (a, _, _), (xy, b, _), (xz, yz, c) = (cell @ self._rotation).tolist()
        self._send(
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
            self._send(f"mass {number} {float(masses[types == number][0])!r}")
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

    def _send(self, text: str) -> None:
        try:
            for command in commands_in(text):
                self.lammps.command(command)
        except Exception as error:
            ranks_that_know = 1 if isinstance(error, self._one_sided_error) else self._world.size
            if ranks_that_know < self.lammps.extract_setting("universe_size"):
                abort(str(error))
            raise

    def _send_checked(self, command: str) -> None:
        fix = self._fix
        if _MAY_RUN.fullmatch(first_word(command)):
            self._setup = Setup.of(self.lammps, self._world)
        fix.calls, fix.drift = 0, 0.0
        try:
            self._send(command)
        finally:
            if fix.failure is not None:  # which is also the cause of any error of LAMMPS's
                failure, fix.failure = fix.failure, None
                self._send("timer timeout off")
                raise failure
        self._check_installed()
        if fix.calls:
            self._check_last_run()
            self._warn_of_fence()

    def _check_installed(self) -> None:
        if not self.lammps.has_id("fix", FIX):
            raise GAPError(
                f"the model has been removed by `clear` or `unfix {FIX}`, so LAMMPS has no "
                "potential. Make a new LAMMPSSimulation for each system."
            )

    def _obstacle(self) -> str | None:
        return obstacle(self.lammps, self._setup, len(self._elements))

    def _check_last_run(self) -> None:
        """Check what could not be seen during it. One command may have both set up and run."""
        self._setup = Setup.of(self.lammps, self._world)
        if reason := self._obstacle():
            raise GAPError(f"the last run is wrong: {reason}")
        needed = self._halo + 2 * max(self._world.allgather(self._fix.drift))
        if self._world.size > 1 and self._setup.ghost_depth < needed - 1e-6:
            raise GAPError(
                f"the last run may be wrong: it needed ghost atoms out to {needed:.2f} Å, and had "
                f"them to {self._setup.ghost_depth:.2f} Å. Use `neigh_modify every 1 delay 0 check "
                "yes`, and leave the pair style and comm_modify as they were."
            )

    def _warn_of_fence(self) -> None:
        by_rank = self._world.allgather(self._fix.leaning) if self._may_warn else ()
        if leaning := [atom for atoms in by_rank for atom in atoms]:
            self._may_warn = False
            if self._world.rank == 0:
                warn_of_leaning(leaning)

    def _included_text(self, command: str) -> str | None:
        """Return the text of an included file, if its commands can be checked one by one."""
        text = None
        if first_word(command) == "include":
            name = included_name(self.lammps.expand(command))
            with suppress(OSError):  # LAMMPS will report it
                text = text_of(name) if name and self._world.rank == 0 else None
            text = self._world.bcast(text)
        return None if text is None or has_jumps(text) else text

    def _replicate(self, command: str) -> None:
        """Replicate with the fix taken out, as LAMMPS demands. It comes back last in order."""
        for name, style in Setup.of(self.lammps, self._world).styles["fix"].items():
            if name != FIX and not _INDIFFERENT.fullmatch(style):
                raise GAPError(f"replicate must come before fix {style}. Move it up.")
        self._send(f"unfix {FIX}")
        try:
            self._send(command)
        finally:
            self._fix.install()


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
