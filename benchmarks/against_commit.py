"""Time a force call of this checkout beside that of an earlier commit, on the same saved model.

    python benchmarks/against_commit.py COMMIT MODEL FRAMES

Two processes take turns on one thread, on a small and a large structure, and on one that is shaken
so hard that the fence acts. Several such pairs are started, and each figure is a median.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
PAIRS, TURNS = 9, 7  # the layout of a process's memory moves its speed by some percent
#: By name, the least number of atoms and how far they are shaken, in Å.
CASES = {"small": (1, 0.0), "large": (500, 0.0), "large, on the fence": (500, 0.45)}
#: For each line "atoms shake" it prints the atoms, the µs for each, and the energy.
WORKER = """
import sys, time, warnings
from ase_gap import GAPCalculator, read_frames

warnings.simplefilter("ignore")
periodic = [one for one in read_frames(sys.argv[2]) if one.pbc.all() and len(one) >= 8]
frame, calculator = min(periodic, key=len), GAPCalculator(sys.argv[1], threads=1)
for line in sys.stdin:
    size, shake = map(float, line.split())
    atoms = frame.repeat(int(-(-((size / len(frame)) ** (1 / 3)) // 1)))
    atoms.rattle(shake)
    energy, calls, start = calculator.get_potential_energy(atoms), 0, time.perf_counter()
    while (spent := time.perf_counter() - start) < 0.05:
        atoms.positions[0, 0] += 1e-9
        calculator.get_forces(atoms)
        calls += 1
    print(len(atoms), 1e6 * spent / calls / len(atoms), energy, flush=True)
"""


def start_worker(checkout, files):
    return subprocess.Popen(
        [sys.executable, "-c", WORKER, *files],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def turn(worker, case):
    print(*case, file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


def turns_of_a_pair(earlier, files):
    """Return what two new processes print, by case, turn and side."""
    with start_worker(earlier, files) as then, start_worker(ROOT, files) as now:
        return [
            [(turn(then, case), turn(now, case)) for _ in range(TURNS)] for case in CASES.values()
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name in ("commit", "model", "frames"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    files = [os.path.abspath(path) for path in (arguments.model, arguments.frames)]
    archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as earlier:
        with tarfile.open(fileobj=io.BytesIO(archive)) as source:
            source.extractall(earlier, filter="data")
        rounds = np.concatenate([turns_of_a_pair(earlier, files) for _ in range(PAIRS)], axis=1)
    print("| Structure | Atoms | Then (µs/atom) | Now | Ratio | Energies differ by (eV) |")
    print("|---" * 6 + "|")
    for name, found in zip(CASES, rounds, strict=True):
        (atoms, then, one), (_, now, other) = np.median(found, axis=0)
        ratio = np.median(found[:, 1, 1] / found[:, 0, 1])
        cells = name, f"{atoms:g}", f"{then:.1f}", f"{now:.1f}", f"{ratio:.2f}"
        print("|", " | ".join([*cells, f"{abs(one - other):.0e}"]), "|")


if __name__ == "__main__":
    main()
