"""Every script in examples/ is run, on small input, and must print a sound figure."""

import functools
import re

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.tip3p import TIP3P, angleHOH, rOH
from scipy.spatial.transform import Rotation

from ase_gap import GAPModel
from ase_gap.baselines import StillingerWeber
from ase_gap.baselines.adapters import as_potential
from tests.support import ROOT, label, public_data, silicon_set
from tests.test_installed import run

pytestmark = pytest.mark.slow

TESTED_ELSEWHERE = {"copper.py", "espresso.py"}
SCRIPTS = sorted({path.name for path in ROOT.glob("examples/*.py")} - TESTED_ELSEWHERE)
LONG = "molten_salt.py", "on_the_fly.py"
#: For each script, its arguments, a figure that it prints, and the range in which that must lie.
EXPECTED = {
    "fit_over_baseline.py": ("", r"over Stillinger-Weber: ([\d.]+)", 0, 0.02),
    "lammps_md.py": ("", r"Final temperature\s+([\d.]+)", 200, 400),
    "learning_curves.py": ("train.xyz test.xyz --sizes 2 12", r"(?s)eV/Å.*?([\d.]+) eV/Å", 0, 0.2),
    "molten_salt.py": (
        "--frames 20 --picoseconds 1",
        r"(?s)sodium is \+(?:0\.9[5-9]|1\.0[0-4]).* is ([\d.]+) g/cm³ by the model",
        1.2,
        1.7,
    ),
    "molecular_dynamics.py": ("", r"drifted by ([\d.]+)", 0, 0.5),
    "on_the_fly.py": ("", r"called on ([\d.]+)% .*\n.*liquid: 0\.0[0-4]", 0, 5),
    "own_descriptor.py": ("", r"with the density: ([\d.]+)", 0, 0.01),
    "own_kernel.py": ("", r"Force RMSE: ([\d.]+)", 0, 0.1),
    "relax_cell.py": ("", r"lattice constant ([\d.]+)", 3.58, 3.60),
    # Cowley, Phys. Rev. Lett. 60, 2379 (1988), gives 151.4, 76.4 and 56.4 GPa.
    "silicon_properties.py": (
        "sw.h5 --picoseconds 1",
        r"(?s)Lattice constant 5.431 Å\nC11 151, C12 76, C44 56 GPa.*closest pair ([\d.]+)",
        1.8,
        2.4,
    ),
    "water_dimers.py": ("dimers.xyz more.xyz --n-sparse 400", r"atom, ([\d.]+) eV/Å", 0, 0.008),
}


def water_dimers(count, seed):
    rng, angle = np.random.default_rng(seed), np.radians(angleHOH)
    water = rOH * np.array([(0, 0, 0), (1, 0, 0), (np.cos(angle), np.sin(angle), 0)])
    for _ in range(count):
        first, second = (
            Rotation.from_rotvec(turn).apply(water) for turn in rng.normal(0, 2, (2, 3))
        )
        dimer = Atoms("OHHOHH", [*first, *second + (rng.uniform(3.8, 5.5), 0, 0)])
        dimer.rattle(0.03, rng=rng)
        yield label(dimer, TIP3P(rc=9), ("energy", "forces"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    ase.io.write(folder / "train.xyz", silicon_set(12))
    ase.io.write(folder / "test.xyz", silicon_set(3, first=50))
    ase.io.write(folder / "dimers.xyz", list(water_dimers(400, 0)))
    ase.io.write(folder / "more.xyz", list(water_dimers(10, 1)))
    baseline = as_potential(StillingerWeber(), ())
    GAPModel(terms=(), e0={"Si": 0}, baseline=baseline).save(folder / "sw.h5")
    return folder


@functools.cache
def output_of(script, folder):
    return run(folder, ROOT / "examples" / script, *EXPECTED[script][0].split())


@pytest.mark.parametrize(
    "script", [pytest.param(name, marks=[pytest.mark.long] * (name in LONG)) for name in SCRIPTS]
)
def test_example(script, folder):
    if "lammps" in script:
        pytest.importorskip("mpi4py")
        pytest.importorskip("lammps")
    _, pattern, low, high = EXPECTED[script]
    assert low <= float(re.search(pattern, output_of(script, folder))[1]) <= high


def test_the_learning_curves_fall(folder):
    printed = output_of("learning_curves.py", folder)
    few, many, *over_the_truth = map(float, re.findall(r"([\d.]+) eV/Å", printed))
    assert few > many > 10 * max(over_the_truth) and len(over_the_truth) == 4
    assert (folder / "learning_curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_water_dimers_bind_a_hexamer(tmp_path):
    files = (public_data(f"water_dimer_{part}.xyz") for part in ("train", "test"))
    printed = run(tmp_path, ROOT / "examples" / "water_dimers.py", *files, "--n-sparse", 300)
    assert -2 < float(re.search(r"hexamer: (\S+)", printed)[1]) < -1.2  # six hydrogen bonds
