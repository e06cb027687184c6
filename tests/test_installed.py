"""What a newcomer runs: the demo from a built wheel, and the examples."""

import os
import re
import shutil
import subprocess
import sys
import zipfile

import ase.io
import pytest

from ase_gap import GAPModel
from ase_gap.baselines import StillingerWeber
from ase_gap.baselines.adapters import as_potential
from tests.support import ROOT, public_data, silicon_set

#: For each example, a figure that it prints and the range in which that must lie.
EXAMPLES = {
    "fit_over_baseline.py": (r"over Stillinger-Weber: ([\d.]+)", 0, 0.02),
    "molecular_dynamics.py": (r"drifted by ([\d.]+)", 0, 0.5),
    "on_the_fly.py": (r"called on ([\d.]+)% .*\n.*liquid: 0\.0[0-4]", 0, 5),
    "own_descriptor.py": (r"with the density: ([\d.]+)", 0, 0.01),
    "own_kernel.py": (r"Force RMSE: ([\d.]+)", 0, 0.1),
    "relax_cell.py": (r"lattice constant ([\d.]+)", 3.58, 3.60),
}


def run(directory, *arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=directory,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def test_the_demo_runs_from_a_wheel(tmp_path):
    source = tmp_path / "source"
    for package in ("ase_gap", "ase_gap_plugin"):
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__py*"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(source, "-m", "build", "--wheel", "--no-isolation")
    site = tmp_path / "site"
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site)
    assert "ase-gap = ase_gap.cli:script" in next(site.glob("*/entry_points.txt")).read_text()
    assert len(list(site.glob("ase_gap_plugin/*.*"))) == len(list(source.glob("*_plugin/*.*")))

    printed = run(tmp_path, "-m", "ase_gap", "demo", PYTHONPATH=str(site))
    assert list(site.glob("ase_gap/kernels/__pycache__/*.nbi")), "the wheel's code did not run"
    fresh = re.findall(r"overall +140 .* ([\d.]+)\n", printed)
    assert float(fresh[0]) < 0.037  # the force RMSE
    assert float(re.search(r"within ([\d.]+) meV", printed)[1]) < 1
    for figure in ("pair_term.png", "angle_term.png"):
        assert (tmp_path / "gap-demo" / figure).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    pattern, low, high = EXAMPLES[name]
    assert low <= float(re.search(pattern, run(tmp_path, ROOT / "examples" / name))[1]) <= high


def test_the_silicon_example_finds_stillinger_webers_constants(tmp_path):
    GAPModel(terms=(), e0={"Si": 0}, baseline=as_potential(StillingerWeber(), ())).save(
        tmp_path / "sw.h5"
    )
    printed = run(
        tmp_path, ROOT / "examples" / "silicon_properties.py", "sw.h5", "--picoseconds", 1
    )
    # Cowley, Phys. Rev. Lett. 60, 2379 (1988), gives 151.4, 76.4 and 56.4 GPa.
    assert "Lattice constant 5.431 Å\nC11 151, C12 76, C44 56 GPa" in printed
    assert float(re.search(r"closest pair ([\d.]+)", printed)[1]) > 1.8


def test_the_learning_curves_fall(tmp_path):
    ase.io.write(tmp_path / "train.xyz", silicon_set(12))
    ase.io.write(tmp_path / "test.xyz", silicon_set(3, first=50))
    script = ROOT / "examples" / "learning_curves.py"
    printed = run(tmp_path, script, "train.xyz", "test.xyz", "--sizes", 2, 12)
    few, many, *over_the_truth = map(float, re.findall(r"([\d.]+) eV/Å", printed))
    assert few > many > 10 * max(over_the_truth) and len(over_the_truth) == 4
    assert (tmp_path / "learning_curves.png").read_bytes().startswith(b"\x89PNG")


def test_water_dimers_bind_a_hexamer(tmp_path):
    files = (public_data(f"water_dimer_{part}.xyz") for part in ("train", "test"))
    printed = run(tmp_path, ROOT / "examples" / "water_dimers.py", *files, "--n-sparse", 300)
    assert -2 < float(re.search(r"hexamer: (\S+)", printed)[1]) < -1.2  # six hydrogen bonds


def test_it_runs_where_no_compile_cache_can_be_written(tmp_path):
    """Files in place of the cache directories, because permissions do not stop root."""
    shutil.copytree(ROOT / "ase_gap", tmp_path / "ase_gap", ignore=shutil.ignore_patterns("__py*"))
    for package in list(tmp_path.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    blocked = str(tmp_path / "ase_gap" / "__pycache__" / "below")
    script = """
import ase.build, ase_gap.baselines
energy = ase_gap.baselines.StillingerWeber().get_potential_energy(ase.build.bulk("Si"))
print(ase_gap.__file__, energy)"""
    where, energy = run(
        tmp_path, "-c", script, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR=blocked
    ).split()
    assert where.startswith(str(tmp_path)) and not list(tmp_path.rglob("*.nbi"))
    assert float(energy) == pytest.approx(-4 * 2.1683, abs=1e-3)
