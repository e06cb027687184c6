"""What test_pair_errors.py runs on every rank: bad scripts, for a LAMMPS within Python.

Each rank writes down the errors that it saw, so one that was left waiting would hang the test.
"""

import json
from pathlib import Path

from ase_gap.lammps.library import load_lammps_and_mpi

module, world = load_lammps_and_mpi()
lammps, errors = module.lammps(cmdargs=["-screen", "none", "-log", "none"]), {}
for name, script in json.loads(Path("cases.json").read_text()).items():
    try:
        lammps.commands_string(script.replace("RANK", str(world.rank)))
    except Exception as error:
        errors[name] = str(error)
Path(f"errors{world.rank}.json").write_text(json.dumps(errors))
