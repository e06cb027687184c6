"""What a newcomer runs: the demo from a built wheel."""

import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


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


def lend_compiled_kernels(site):
    """Spare a copy of the package a minute of compiling. numba goes by the times of its files."""
    for path in site.glob("ase_gap/**/*.py"):
        shutil.copystat(ROOT / path.relative_to(site), path)
    for path in ROOT.glob("ase_gap/**/*.nb[ic]"):
        (target := site / path.relative_to(ROOT)).parent.mkdir(exist_ok=True)
        shutil.copy(path, target)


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
    for path in source.glob("ase_gap_plugin/**/*"):
        assert (site / path.relative_to(source)).exists()

    lend_compiled_kernels(site)
    printed = run(
        tmp_path, "-m", "ase_gap", "demo", PYTHONPATH=str(site), PYTHONDONTWRITEBYTECODE=""
    )
    assert list(site.glob("ase_gap/kernels/__pycache__/*.pyc")), "the wheel's code did not run"
    fresh = re.findall(r"overall +140 .* ([\d.]+)\n", printed)
    assert float(fresh[0]) < 0.037  # the force RMSE
    assert float(re.search(r"within ([\d.]+) meV", printed)[1]) < 1
    for figure in ("pair_term.png", "angle_term.png"):
        assert (tmp_path / "gap-demo" / figure).read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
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
