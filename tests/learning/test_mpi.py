"""Reading and learning in a script that runs on several MPI ranks."""

import subprocess
import sys

import ase.io
import pytest
from ase.build import bulk

from ase_gap import read_frames
from tests.lammps.real_lmp import MPIEXEC, needs_lammps

pytestmark = [pytest.mark.slow, needs_lammps]
START = """
import time
from pathlib import Path
from ase_gap.lammps.library import load_lammps_and_mpi
rank = load_lammps_and_mpi()[1].rank
"""
LEARN = """
from ase.build import bulk
from ase.calculators.emt import EMT
from ase_gap.learning import LearningCalculator

while rank == 1 and Path("learnt0.xyz").read_text().count("Lattice") < 4:  # a whole stage late
    time.sleep(0.05)
for stage in range(2):
    learner = LearningCalculator(EMT(), PATH)
    for seed in range(3):
        atoms = bulk("Cu", cubic=True)
        atoms.rattle(0.1, seed=10 * stage + seed)
        learner.get_forces(atoms)
    assert learner.n_reference_calls == 3 and learner._fit.n_frames == 3 + 3 * stage
"""


def on_two_ranks(directory, script):
    command = [MPIEXEC, "-n", "2", sys.executable, "-c", START + script]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


@pytest.mark.parametrize(("path", "files"), [('"learnt0.xyz"', 1), ('f"learnt{rank}.xyz"', 2)])
def test_each_frame_is_journalled_once(path, files, tmp_path):
    (tmp_path / "learnt0.xyz").touch()
    on_two_ranks(tmp_path, LEARN.replace("PATH", path))
    assert [len(read_frames(file)) for file in tmp_path.glob("*.xyz")] == [6] * files


@pytest.mark.parametrize("extension", ["db", "json", "traj", "xyz"])
@pytest.mark.long
def test_each_rank_reads_its_own_file(extension, tmp_path):
    for rank, element in enumerate(["Cu", "Au"]):
        ase.io.write(tmp_path / f"{rank}.{extension}", [bulk(element)] * (rank + 1))
    script = f"""
from ase_gap import read_frames
found = [atoms.symbols[0] for atoms in read_frames(f"{{rank}}.{extension}")]
assert found == [["Cu"], ["Au", "Au"]][rank], found
"""
    on_two_ranks(tmp_path, script)
