"""Write input for the real ``lmp``, run it, and read back the state that it records."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms

from ase_gap import GAPCalculator
from tests.support import assert_close

LMP, MPIEXEC = (Path(sys.executable).with_name(name) for name in ("lmp", "mpiexec"))
BAR = 1.6021765e6  # LAMMPS's own value of 1 eV/Å³
needs_lammps = pytest.mark.skipif(
    not (find_spec("lammps") and MPIEXEC.exists()), reason="no LAMMPS"
)
needs_plugin = [needs_lammps, pytest.mark.skipif(not shutil.which("c++"), reason="no compiler")]
_THERMO = "pe", "lx", "ly", "lz", "xy", "xz", "yz", *(f"c_virial[{n}]" for n in (1, 2, 3, 6, 5, 4))


def launch(directory, script, *arguments, ranks=1, program=(LMP,), mpiexec=MPIEXEC, **environment):
    (directory / "in.test").write_text(script + "\n")
    command = [*([mpiexec, "-n", ranks] if ranks > 1 else []), *program, "-in", "in.test"]
    return subprocess.run(
        [*map(str, command), *arguments],
        cwd=directory,
        env=os.environ | {"OMP_NUM_THREADS": "1", "LAMMPS_PLUGIN_PATH": ""} | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )


def run(*arguments, **options):
    done = launch(*arguments, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def header(directory, name, atoms, elements):
    """Return the commands that begin a new system of these atoms, with a type for each element."""
    atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    options = {"specorder": elements, "force_skew": not atoms.cell.orthorhombic}
    ase.io.write(directory / f"{name}.data", atoms, "lammps-data", **options)
    return f"""
        clear
        units metal
        atom_modify map yes
        boundary {" ".join("p" if periodic else "m" for periodic in atoms.pbc)}
        read_data {name}.data
        mass * 20
    """


def record(name, stresses=True):
    """Return the commands that write down the present state."""
    return f"""
        compute energies all pe/atom
        {"compute stresses all stress/atom NULL pair" * stresses}
        compute virial all pressure NULL pair
        thermo_style custom {" ".join(_THERMO)}
        dump state all custom 1 {name}.dump id type x y z fx fy fz c_energies &
            {"c_stresses[*]" * stresses}
        dump_modify state sort id format float %.17g
        run 0 post no
        print "{" ".join(f"$({value}:%.17g)" for value in _THERMO)}" file {name}.thermo screen no
    """


def recorded(directory, name):
    """Return the types, positions and cell of a record, and the results in ASE's terms."""
    rows = np.loadtxt(directory / f"{name}.dump", skiprows=9, ndmin=2)
    energy, lx, ly, lz, xy, xz, yz, *pressure = np.loadtxt(directory / f"{name}.thermo")
    state = {"types": rows[:, 1].astype(int), "positions": rows[:, 2:5]}
    state["cell"] = np.array([(lx, 0, 0), (xy, ly, 0), (xz, yz, lz)])
    results = {"energy": energy, "forces": rows[:, 5:8], "energies": rows[:, 8]}
    results["stress"] = -np.array(pressure) / BAR
    if rows.shape[1] > 9:
        results["stresses"] = rows[:, [9, 10, 11, 14, 13, 12]] / BAR / (lx * ly * lz)
    return state, results


def atoms_of(state, elements, pbc=True):
    symbols = np.array(elements)[state["types"] - 1]
    return Atoms(symbols, state["positions"], cell=state["cell"], pbc=pbc)


def assert_is_the_calculators(
    directory, name, model, elements, pbc=True, tolerance=1e-8, **options
):
    state, results = recorded(directory, name)
    atoms, calculator = atoms_of(state, elements, pbc), GAPCalculator(model, **options)
    for key, values in results.items():
        scale = atoms.get_volume() if key.startswith("stress") else 1  # so virials, in eV
        assert_close(scale * values, scale * calculator.get_property(key, atoms), tolerance)
