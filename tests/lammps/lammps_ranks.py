"""What test_lammps.py runs on every rank: each model in a directory, on its structure."""

import sys
from pathlib import Path

import ase.io
import far_reaching  # noqa: F401  (a model names its class)
import numpy as np

from ase_gap.lammps import LAMMPSSimulation

for path in sorted(Path(sys.argv[1]).glob("*.h5")):
    atoms = ase.io.read(path.with_suffix(".traj"))
    with LAMMPSSimulation(path, atoms, arguments=["-screen", "none", "-log", "none"]) as run:
        run.command("thermo_style custom step pe etotal pxx pyy pzz pyz pxz pxy")
        start = run.get_atoms()
        energy = run.lammps.get_thermo("pe")
        pressure = [run.lammps.get_thermo(f"p{pair}") for pair in ("xx", "yy", "zz")]
        totals = []
        run.command("velocity all create 1500 1\ntimestep 0.0005\nfix step all nve")
        for _ in range(10 if path.stem == "dynamics" else 1):
            run.command("run 40" if path.stem == "dynamics" else "run 2")
            totals.append(run.lammps.get_thermo("etotal"))
        end = run.get_atoms()
        if run.rank == 0:
            ase.io.write(path.with_suffix(".out.traj"), [start, end])
            np.savez(path.with_suffix(".npz"), energy=energy, pressure=pressure, totals=totals)
