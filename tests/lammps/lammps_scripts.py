"""What test_lammps_scripts.py runs on every rank: LAMMPS input as users write it.

Each case is a script, after which the state and any refusal are written down.
"""

import json
import sys
from pathlib import Path

import ase.io

from ase_gap import GAPError
from ase_gap.lammps import LAMMPSSimulation

start = ase.io.read("start.traj")
for name, script in json.loads(Path("cases.json").read_text()).items():
    arguments = ["-screen", "none", "-log", "none", *sys.argv[1:]]
    with LAMMPSSimulation("model.h5", start, arguments=arguments) as run:
        try:
            run.command(script)
            end = run.get_atoms()
            end.info["pe"] = run.lammps.get_thermo("pe")
        except GAPError as error:
            end = start.copy()
            end.info["refusal"] = str(error)
        if run.lammps.extract_setting("world_rank") == 0:
            ase.io.write(f"{name}.{run.rank}.traj", end, parallel=False)
