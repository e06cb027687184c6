"""The programs on the front, each in a process of its own that waits for its turn to be timed.

A contender is made from a fitted model, and has `errors` on test frames and a `stepper` for a cell.
Each imports only its own program, so ACE and MACE may live in another environment.
"""

import contextlib
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import ase.io
import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator

ACE_SIZES = {  # degree, cutoff, and the radial and angular limits of each order
    "small": (10, 5.0, "10,7,4,2", "0,4,3,2"),
    "medium": (13, 5.0, "13,8,5,3", "0,6,4,3"),
    "large": (17, 5.2, "15,9,6,3", "0,6,4,3"),
}
POD_SIZES = {  # radial functions of pairs, then (radial, angular) from three to seven bodies
    "small": (8, (6, 4), (4, 2), (0, 0), (0, 0), (0, 0)),
    "medium": (10, (8, 4), (6, 3), (4, 3), (3, 2), (2, 2)),
    "large": (12, (10, 6), (8, 5), (5, 4), (3, 2), (2, 2)),
}
_SKIN = 1.0  # Å, as in MD
_METALS, _ENLARGEMENT = {"H": "Fe", "C": "Nb", "N": "Mo", "O": "W"}, 2.0


class Contender:
    """A subclass supplies `calculator`, and a `stepper` if it is not timed through that."""

    def errors(self, path):
        """Return the MAEs in meV/atom and eV/Å, and then the forces' RMSE."""
        return self.errors_on(ase.io.read(path, ":"))

    def errors_on(self, frames):
        energies, forces = [], []
        for frame in frames:
            atoms = frame.copy()
            atoms.calc = self.calculator
            energies.append(atoms.get_potential_energy() - frame.get_potential_energy())
            energies[-1] /= len(atoms)
            forces.append(atoms.get_forces() - frame.get_forces())
        misses = np.abs(np.concatenate(forces))
        return [1000 * np.abs(energies).mean(), misses.mean(), np.sqrt(np.mean(misses**2))]

    def stepper(self, atoms):
        """Return a function that moves the atoms a little, and gets their forces and any stress."""
        atoms.calc = self.calculator
        shift = np.random.default_rng(0).normal(0, 0.002, (len(atoms), 3))

        def step():
            atoms.positions += np.negative(shift, out=shift)
            return atoms.get_forces(), atoms.pbc.any() and atoms.get_stress()

        return step


class Ours(Contender):
    def __init__(self, path, threads=1):
        from ase_gap import GAPCalculator

        self.calculator = GAPCalculator(path, threads=threads)


class ACE(Contender):
    """Linear ACE from ace-jax, for one element. Only its C++ kernel for the forces is timed."""

    @staticmethod
    def fit(folder, size, training):
        degree, cutoff, radial, angular = ACE_SIZES[size]
        ACE.fit_basis(
            folder,
            f"--order 4 --max-degree {degree} --rcut {cutoff} --nmax-by-order {radial} "
            f"--lmax-by-order {angular} --stress-key stress",
            training,
        )

    @staticmethod
    def fit_basis(folder, basis, training):
        ase.io.write(token := f"{folder}/one.xyz", ase.io.read(training, 0))
        options = (
            f"{basis} --wL 1 --radial-basis sbessel --e0 lsq --map-polish off "
            "--lml-solver cholesky --energy-key energy --force-key forces"
        )
        weights = json.dumps({"default": {"E": 30, "F": 1, "V": 1}})
        files = "--train", training, "--test", token, "--out", folder, "--weights", weights
        program = Path(sys.executable).with_name("aj")
        subprocess.run([program, "fit", *files, *options.split()], stdout=sys.stderr, check=True)

    def __init__(self, folder):
        import jax

        jax.config.update("jax_enable_x64", True)
        from ace_jax import ACECalculator

        self.calculator = ACECalculator(f"{folder}/model.npz", radial_table=True)

    def stepper(self, atoms):
        """Hand the kernel what LAMMPS would: atoms, their ghosts and a ready neighbour list."""
        import jax
        from ace_jax.eval import ffi
        from ase.neighborlist import neighbor_list

        model, cutoff = self.calculator.eval_model, self.calculator.cutoff
        centre, neighbour, vectors, shifts = neighbor_list("ijDS", atoms, cutoff + _SKIN)
        images = {(atom, 0, 0, 0): atom for atom in range(len(atoms))}
        keys = map(tuple, np.column_stack([neighbour, shifts]).tolist())
        ends = [images.setdefault(key, len(images)) for key in keys]
        positions = np.empty((len(images), 3))
        positions[ends] = atoms.positions[centre] + vectors
        counts = np.bincount(centre).astype(np.int32)
        table = np.full((len(atoms), counts.max()), -1, dtype=np.int32)
        table[np.arange(counts.max()) < counts[:, None]] = ends

        ffi.register(ffi.library())
        forces = ffi.lammps_fns(model, 1, [0], cutoff)[1]
        kernel = jax.jit(
            lambda x, z, slots, n: forces(x, z, SimpleNamespace(neighbors=slots, num_neighbors=n))
        )
        given = jax.device_put((positions, np.zeros(len(images), np.int32), table.T.copy(), counts))
        found = np.zeros((len(atoms), 3))
        np.add.at(found, [key[0] for key in images], np.asarray(kernel(*given)))
        np.testing.assert_allclose(found, self.calculator.get_forces(atoms), atol=1e-7)
        return lambda: kernel(*given).block_until_ready()


class WholeACE(ACE):
    """Linear ACE for several elements, which is timed through its ASE calculator.

    ace-jax has no bond length for hydrogen. So it is shown a molecule at twice its size, made of
    metals whose bonds are about twice as long. The cutoff of its basis must allow for that.
    """

    @staticmethod
    def fit(folder, basis, training):
        ase.io.write(path := f"{folder}/train.xyz", list(map(_as_metal, ase.io.iread(training))))
        ACE.fit_basis(folder, basis, path)

    def errors(self, path):
        frames = ase.io.read(path, ":")
        energy, *forces = self.errors_on(list(map(_as_metal, frames)))
        return [energy, *np.multiply(forces, _ENLARGEMENT if 1 in frames[0].numbers else 1)]

    def stepper(self, atoms):
        return Contender.stepper(self, _as_metal(atoms))


def _as_metal(frame):
    if 1 not in frame.numbers:
        return frame
    atoms = ase.Atoms([_METALS[name] for name in frame.symbols], _ENLARGEMENT * frame.positions)
    atoms.center(vacuum=10)  # its calculator asks for a volume
    if frame.calc:
        energy, forces = frame.get_potential_energy(), frame.get_forces() / _ENLARGEMENT
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
    return atoms


class MACE(Contender):
    """A small MACE of two layers with 16 scalars and 16 vectors, in single precision."""

    @staticmethod
    def fit(folder, seconds, training):
        """Train for so long. A second call, with no epochs left, writes the best model so far."""
        options = (
            "--name model --hidden_irreps 16x0e+16x1o --max_ell 2 --r_max 5 --E0s average "
            "--energy_key energy --forces_key forces --valid_fraction 0.05 --batch_size 5 "
            "--energy_weight 10 --forces_weight 100 --ema --ema_decay 0.99 --amsgrad --seed 0 "
            "--eval_interval 1 --default_dtype float32 --device cpu --plot False --restart_latest"
        )
        program = Path(sys.executable).with_name("mace_run_train")
        command = [program, "--train_file", training, *options.split(), "--max_num_epochs"]
        with subprocess.Popen([*command, "10000"], cwd=folder, stdout=sys.stderr) as training:
            resource.prlimit(training.pid, resource.RLIMIT_CPU, (round(seconds),) * 2)
        subprocess.run([*command, "1"], cwd=folder, stdout=sys.stderr, check=True)

    def __init__(self, folder):
        with contextlib.redirect_stdout(sys.stderr):
            from mace.calculators import MACECalculator

            self.calculator = MACECalculator(f"{folder}/model.model", default_dtype="float32")


class NEP(Contender):
    """A neuroevolution potential for silicon, trained by torchnep and run by calorine."""

    @staticmethod
    def fit(folder, epochs, training):
        from torchnep import train_nep

        settings = "type 1 Si", "cutoff 5 5", "n_max 6 6", "l_max 4 2 0", "neuron 30", "batch 4"
        Path(folder, "nep.in").write_text("\n".join([*settings, f"epoch {epochs}\n"]))
        with contextlib.redirect_stdout(sys.stderr):
            train_nep(f"{folder}/nep.in", training, output_dir=folder, valid_ratio=0.05, run_seed=0)
        Path(folder, "nep_best.txt").rename(f"{folder}/model.txt")

    def __init__(self, folder):
        from calorine.calculators import CPUNEP

        self.calculator = CPUNEP(f"{folder}/model.txt")


class POD(Contender):
    """LAMMPS's proper orthogonal descriptors, for silicon. A step is one of its own MD."""

    @staticmethod
    def fit(folder, size, training):
        pairs, *orders = POD_SIZES[size]
        settings = {"species": "Si", "pbc": "1 1 1", "rin": 1.0, "rcut": 5.0, "onebody": 1}
        settings |= {"bessel_polynomial_degree": 4, "inverse_polynomial_degree": 8}
        settings["twobody_number_radial_basis_functions"] = pairs
        for order, sizes in zip(("three", "four", "five", "six", "seven"), orders, strict=True):
            names = f"{order}body_number_radial_basis_functions", f"{order}body_angular_degree"
            settings |= dict(zip(names, sizes, strict=True))
        data = {"file_format": "extxyz", "file_extension": "xyz"}
        data |= {"path_to_training_data_set": '"train"', "basename_for_output_files": "model"}
        data |= {"fitting_weight_energy": 100.0, "fitting_weight_force": 1.0}
        data |= {"fitting_regularization_parameter": 1e-12, "precision_for_pod_coefficients": 14}
        frames = [_for_fitpod(frame) for frame in ase.io.read(training, ":")]
        os.chdir(folder)
        for name, entries in (("param.pod", settings), ("data.pod", data)):
            Path(name).write_text("".join(f"{key} {value}\n" for key, value in entries.items()))
        Path("train").mkdir(exist_ok=True)
        ase.io.write("train/train.xyz", frames)
        lammps = _lammps().lammps(cmdargs=["-log", "none", "-screen", "none", "-nocite"])
        lammps.commands_list(["units metal", "fitpod param.pod data.pod"])

    def __init__(self, folder):
        from ase.calculators.lammpslib import LAMMPSlib

        _lammps()
        files = f'"{folder}/param.pod" "{folder}/model_coefficients.pod"'
        self._make = lambda: LAMMPSlib(lmpcmds=["pair_style pod", f"pair_coeff * * {files} Si"])

    @property
    def calculator(self):
        return self._make()

    def stepper(self, atoms):
        (calculator := self._make()).get_forces(atoms)
        start = [f"neighbor {_SKIN} bin", "neigh_modify every 1 delay 0 check yes"]
        calculator.lmp.commands_list([*start, "velocity all create 300 1", "run 1 post no"])
        return lambda: calculator.lmp.command("run 1 pre no post no")


def _lammps():
    from ase_gap.lammps.library import load_lammps_and_mpi

    return load_lammps_and_mpi()[0]


def upright(frame):
    """Return a frame's atoms in a short, lower-triangular cell, and the rotation to that."""
    reduced = frame.cell.minkowski_reduce()[0]
    cell, rotation = ase.cell.Cell(reduced.handedness * reduced.array).standard_form()
    atoms = ase.Atoms(frame.numbers, frame.positions @ rotation.T, cell=np.tril(cell), pbc=True)
    atoms.wrap(eps=0)
    return atoms, rotation


def _for_fitpod(frame):
    """Return an upright frame that is at least a cutoff thick."""
    atoms, rotation = upright(frame)
    atoms.arrays["forces"] = frame.get_forces() @ rotation.T
    atoms = atoms.repeat(np.ceil(5.0 * atoms.cell.reciprocal().lengths()).astype(int))
    energy = frame.get_potential_energy() * len(atoms) / len(frame)
    atoms.info = {"energy": energy, "stress": np.zeros((3, 3))}
    return atoms


def serve(contender, cell):
    """Answer each line of the input, a length in seconds, with the µs per atom of steps so long."""
    atoms = ase.io.read(cell)
    (step := contender.stepper(atoms))()
    for line in sys.stdin:
        start, count = time.perf_counter(), 0
        while (spent := time.perf_counter() - start) < float(line):
            step()
            count += 1
        print(1e6 * spent / count / len(atoms), flush=True)


if __name__ == "__main__":
    program, action, given, *more = json.loads(sys.argv[1])
    kinds = {"ACE": ACE, "POD": POD, "NEP": NEP, "MACE": MACE}
    kind = (kinds | {"ase_gap": Ours, "whole ACE": WholeACE})[program]
    if action == "fit":
        kind.fit(*given)
    elif action == "errors":
        print(json.dumps(kind(*given).errors(*more)))
    else:
        serve(kind(*given), *more)
