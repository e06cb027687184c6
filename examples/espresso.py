"""A reference for `learn`. It needs Quantum ESPRESSO, as from `apt install quantum-espresso`.

    ase-gap learn Si.cif --reference espresso.py:calculator --temperature 1000 --budget 30 \
        --max-atoms 4 --jobs 2 -o silicon.h5

For a queue, leave out --reference and --jobs. This script then writes an input for each structure
that waits, and the next `learn` takes the outputs:

    python espresso.py silicon-learning/to_label.xyz jobs

The settings are coarse, so that a laptop can follow. Converge them for real work.
"""

import os
import sys
from pathlib import Path

import ase.io
import numpy as np
from ase.calculators.espresso import Espresso, EspressoProfile

PSEUDOPOTENTIALS = os.environ.get("ESPRESSO_PSEUDO", "/usr/share/espresso/pseudo")
K_LENGTH = 20.0  # Å. Cells differ in size and shape, so each gets its own mesh.


def settings(atoms):
    heights = 1 / atoms.cell.reciprocal().lengths()
    has_vacuum = heights * (1 - np.ptp(atoms.get_scaled_positions(), axis=0)) > 10
    mesh = np.ceil(K_LENGTH / heights).astype(int)
    options = {"ecutwfc": 24, "occupations": "smearing", "smearing": "gaussian", "degauss": 0.02}
    options |= {"tprnfor": True, "tstress": True, "disk_io": "none", "pseudo_dir": PSEUDOPOTENTIALS}
    return {
        "input_data": options,
        "pseudopotentials": {"Si": "Si.pz-vbc.UPF"},
        "kpts": np.where(has_vacuum, 1, mesh).tolist(),
    }


def calculator(atoms):
    return Espresso(profile=EspressoProfile("pw.x", PSEUDOPOTENTIALS), **settings(atoms))


if __name__ == "__main__":
    waiting, jobs = sys.argv[1:]
    for atoms in ase.io.iread(waiting):
        (folder := Path(jobs, f"{atoms.info['learn_call']:04d}")).mkdir(parents=True, exist_ok=True)
        ase.io.write(folder / "espresso.pwi", atoms, **settings(atoms))
