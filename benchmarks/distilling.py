"""A distilled model against its teacher, on the teacher's own MD.

    python benchmarks/distilling.py LiCl LiCl.h5
    python benchmarks/distilling.py BaZrO3 BaZrO3.h5 --solid 1500

The model comes from `ase-gap learn --reference sevennet --compact`, for that material's crystal and
temperature in properties.py. It melts about 100 atoms, or with --solid warms them to so many
kelvin, and the teacher takes the run on from there.
"""

import argparse
import time

import numpy as np
from ase import units
from ase.md.langevin import Langevin
from processes import print_table
from properties import MATERIALS, crystal_cell, melt_of, snapshots_of

from ase_gap import GAPCalculator

FRAMES, SAMPLES, STEPS_BETWEEN = 20, 8, 10


def judge(case, path, solid):
    student, teacher, rows = GAPCalculator(path, threads=1), case.reference(), []
    rng, case = np.random.default_rng(0), case._replace(temperature=solid or case.temperature)
    if solid:
        frames = snapshots_of(crystal_cell(case, student), solid, FRAMES, rng)
    else:
        frames = melt_of(case, student, FRAMES)
    (atoms := frames[-1].copy()).calc = teacher
    speeds = np.sqrt(units.kB * case.temperature / atoms.get_masses())
    atoms.set_velocities(rng.normal(size=(len(atoms), 3)) * speeds[:, None])
    options = {"temperature_K": case.temperature, "friction": 0.01 / units.fs, "fixcm": False}
    md = Langevin(atoms, 3 * units.fs, rng=rng, **options)
    for _ in range(SAMPLES):
        began = time.process_time()
        md.run(STEPS_BETWEEN)
        slow, true = (time.process_time() - began) / STEPS_BETWEEN, atoms.get_forces()
        miss, began = student.get_forces(atoms) - true, time.process_time()
        for other in frames:
            student.get_forces(other)
        fast = (time.process_time() - began) / len(frames)
        rows.append([np.mean(miss**2), np.mean(true**2), slow / fast])
    error, size = np.sqrt(np.mean(rows, axis=0)[:2])
    volume = np.mean([one.get_volume() for one in frames]) / len(atoms)
    return [
        f"{error:.3f}",
        f"{error / size:.1%}",
        f"{np.median(rows, axis=0)[2]:.0f}",
        f"{volume:.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("material", choices=MATERIALS)
    parser.add_argument("model")
    parser.add_argument("--solid", type=float, metavar="KELVIN")
    given = parser.parse_args()
    header = ["force RMSE (eV/Å)", "share of the forces' RMS", "speed over the teacher", "Å³/atom"]
    print_table(
        given.material, header, [judge(MATERIALS[given.material], given.model, given.solid)]
    )
