"""`learn` with a real DFT code, and with foundation models. Each skips without its program."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import espresso
import pytest
from ase.build import bulk

from ase_gap import GAPCalculator, GAPModel, read_frames
from ase_gap.cli import main, reference_option
from ase_gap.validation.crystals import relaxed

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("default::ase_gap.GAPWarning")]
OPTIONS = ["--temperature", "600", "--max-atoms", "2", "--preset", "fast", "-o", "si.h5"]


@pytest.fixture(autouse=True)
def start(hasty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    bulk("Si", cubic=True).write("Si.cif")


@pytest.mark.skipif(
    not (shutil.which("pw.x") and Path(espresso.PSEUDOPOTENTIALS, "Si.pz-vbc.UPF").exists()),
    reason="no Quantum ESPRESSO",
)
@pytest.mark.long
def test_quantum_espresso_live_and_then_through_a_queue():
    live = ["--reference", f"{espresso.__file__}:calculator", "--jobs", "2"]
    assert main(["learn", "Si.cif", *OPTIONS, "--budget", "12", *live]) == 0
    assert len(list(Path("si-learning").glob("call_*/espresso.pwo"))) == 12

    assert main(["learn", "Si.cif", *OPTIONS, "--budget", "20"]) == 0
    subprocess.run(
        [sys.executable, espresso.__file__, "si-learning/to_label.xyz", "jobs"], check=True
    )
    for job in Path("jobs").iterdir():
        subprocess.run("pw.x -in espresso.pwi > espresso.pwo", shell=True, cwd=job, check=True)
    outputs = map(os.fspath, Path("jobs").glob("*/espresso.pwo"))
    assert main(["learn", "Si.cif", *outputs, *OPTIONS, "--budget", "20"]) == 0
    assert len(read_frames("si-learning/labelled.xyz")) == 20
    assert not Path("si-learning/to_label.xyz").exists()

    ours = relaxed(bulk("Si"), GAPCalculator("si.h5"), cell_too=True)
    assert abs(espresso.calculator(ours).get_stress(ours)).max() < 0.005  # 0.3% of the lattice


@pytest.mark.parametrize("name", reference_option.FOUNDATION_MODELS)
def test_a_foundation_model_is_a_reference_by_its_name(name):
    package, calculator = reference_option.FOUNDATION_MODELS[name]
    pytest.importorskip(package.removesuffix("-torch"))
    assert main(["learn", "Si.cif", *OPTIONS, "--budget", "12", "--reference", name]) == 0
    atoms = bulk("Si")
    atoms.rattle(0.03)
    true = calculator("").get_forces(atoms)
    assert GAPCalculator(GAPModel.load("si.h5")).get_forces(atoms) == pytest.approx(true, abs=0.15)


def test_a_missing_package_is_named(monkeypatch, capsys):
    monkeypatch.setitem(reference_option.FOUNDATION_MODELS, "chgnet", ("no_such_package", None))
    assert main(["learn", "Si.cif", *OPTIONS, "--budget", "12", "--reference", "CHGNet"]) == 1
    assert "Run `pip install no_such_package`" in capsys.readouterr().err
