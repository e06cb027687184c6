"""References as they really are: wrapped, working with files, interrupted and failing quietly."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ase.io
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import BaseCalculator, CalculationFailed, Calculator
from ase.calculators.dftd3 import DFTD3
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.calculators.vasp import Vasp

from ase_gap import GAPError, GAPTrainer, read_frames
from ase_gap.baselines.asking import calculators_in, labels_from
from ase_gap.cli import main
from ase_gap.learning import LearningCalculator
from ase_gap.learning.active.screening import fit_without_nonsense, plain_fault
from tests.learning.small_runs import TERMS, Logged, calls_in, run
from tests.support import PAIR_STRING, copper, label


class ThroughFiles(Calculator):
    implemented_properties = ["energy", "forces", "stress"]

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        ase.io.write(path := Path(self.directory, "input.traj"), atoms)
        time.sleep(0.05)
        self.results = label(ase.io.read(path), EMT()).calc.results


class Wrapper(BaseCalculator):
    implemented_properties = ThroughFiles.implemented_properties

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def calculate(self, atoms, properties, _):
        self.results |= {name: self.inner.get_property(name, atoms) for name in properties}


def nothing():
    return LennardJones(epsilon=0)


@pytest.mark.parametrize(
    "reference",
    [[ThroughFiles(), nothing()], lambda: Wrapper(SumCalculator([nothing(), ThroughFiles()]))],
    ids=["list", "wrapped sum"],
)
def test_calls_side_by_side_never_share_a_directory(reference, hasty, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(2) as executor:
        result = run(tmp_path, reference, budget=12, executor=executor)
    assert len(list(result.folder.glob("call_*/input.traj"))) == len(result.frames) == 12
    for atoms in result.frames:
        assert atoms.get_potential_energy() == pytest.approx(EMT().get_potential_energy(atoms))


def test_both_programs_of_dftd3_are_found():
    wrapped = DFTD3(dft=(inner := ThroughFiles()), xc="pbe", command="dftd3")
    assert set(calculators_in(wrapped)) == {wrapped, inner, wrapped.dftd3}


class FakeVasp(Vasp):
    """Leaves behind what ASE's own reading of a run does."""

    is_converging, has_stress, n_runs = True, False, 0

    def calculate(self, atoms, *_):
        self.atoms, self.n_runs, self.converged = atoms.copy(), self.n_runs + 1, self.is_converging
        self.results = label(
            atoms, EMT(), ("energy", "free_energy", "forces", "stress")
        ).calc.results
        self.results |= {} if self.has_stress else {"stress": None}


@pytest.mark.parametrize("wrap", [lambda own: own, lambda own: SumCalculator([own, nothing()])])
@pytest.mark.parametrize("with_stress", [True, False])
def test_vasp_may_lack_a_stress_but_must_converge(wrap, with_stress):
    found = labels_from(wrap(vasp := FakeVasp()), copper(0), with_stress)
    assert found.keys() == {"energy", "forces"} and vasp.n_runs == 1
    assert found["energy"] == pytest.approx(EMT().get_potential_energy(copper(0)))
    vasp.is_converging = False
    with pytest.raises(CalculationFailed, match="FakeVasp did not converge"):
        labels_from(wrap(vasp), copper(1), with_stress)


@pytest.mark.parametrize("isif", [1, 2])
def test_vasps_stress_is_taken_only_if_it_is_whole(isif):
    (vasp := FakeVasp(isif=isif)).has_stress = True
    assert ("stress" in labels_from(vasp, copper(0))) == (isif == 2)


def test_an_unconverged_vasp_gives_no_label_anywhere(hasty, tmp_path):
    (vasp := FakeVasp()).is_converging = False
    with pytest.raises(GAPError, match="have failed, the first with: .* did not converge"):
        run(tmp_path, vasp)
    with pytest.raises(CalculationFailed):
        LearningCalculator(vasp, tmp_path / "learnt.xyz").get_forces(copper(0))
    assert not (tmp_path / "learnt.xyz").read_text()
    with pytest.raises(GAPError, match="did not converge"):
        GAPTrainer(PAIR_STRING, baseline=vasp).fit([label(copper(0), EMT())])


def test_a_function_is_called_again_only_after_a_failure_and_an_exit_is_one(hasty, tmp_path):
    made = []

    def leave(atoms, _):
        if atoms.info["learn_call"] == 5:
            sys.exit(0)

    result = run(tmp_path, lambda: made.append(1) or Logged(tmp_path / "log", leave))
    (failed,) = read_frames(result.folder / "failed.xyz")
    assert len(made) == 2 and result.model and "sys.exit(0)" in failed.info["failure"]


@pytest.mark.parametrize("code", ["raise SystemExit", "def make():\n raise SystemExit(0)"])
def test_a_file_that_exits_is_an_error(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("start.xyz", bulk("Cu"))
    Path("code.py").write_text(code)
    assert (
        main(
            [
                "learn",
                "start.xyz",
                "--reference",
                "code.py:make",
                "--temperature",
                "9",
                "--budget",
                "12",
                "-o",
                "m.h5",
            ]
        )
        == 1
    )
    assert "failed with a call of sys.exit" in capsys.readouterr().err


SLOW = """
import os, time
from ase.calculators.emt import EMT

def note(name, value):
    with open(name, "a") as stream:
        print(value, file=stream)

class Slow(EMT):
    def calculate(self, atoms, *more):
        note("begun", call := atoms.info["learn_call"])
        while call > 4 and not os.path.exists("go on"):
            time.sleep(0.02)
        super().calculate(atoms, *more)
        note("finished", call)

def make():
    note("made", os.getpid())
    return Slow()
"""


@pytest.mark.slow
@pytest.mark.parametrize(("send", "n_kept"), [(os.kill, 6), (os.killpg, 4)], ids=["alone", "group"])
def test_an_interrupt_starts_no_call_and_loses_no_answer(send, n_kept, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("start.xyz", bulk("Cu"))
    Path("slow.py").write_text(SLOW)
    Path("begun").touch()
    words = (
        "learn start.xyz --reference slow.py:make --temperature 500 --budget 40 --jobs 2 -o m.h5"
    )
    with subprocess.Popen(
        [sys.executable, "-m", "ase_gap", *words.split()],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while len(calls_in("begun")) < 6 and process.poll() is None:
            time.sleep(0.05)
        send(process.pid, signal.SIGINT)
        time.sleep(1)
        Path("go on").touch()
    kept = [atoms.info["learn_call"] for atoms in read_frames("m-learning/labelled.xyz")]
    assert process.returncode == 130 and sorted(calls_in("begun")) == [*range(1, 7)]
    assert sorted(kept) == sorted(calls_in("finished")) == [*range(1, n_kept + 1)]
    assert len(calls_in("made")) == len(set(calls_in("made")))
    assert not Path("m-learning/failed.xyz").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="only Linux lists children")
def test_a_kill_ends_the_programs_that_the_calls_have_started(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("start.xyz", bulk("Cu"))
    program = "os.system('sleep 60 & echo $! >> begun; wait')"
    Path("slow.py").write_text(
        SLOW.replace('note("begun", call := atoms.info["learn_call"])', program)
    )
    Path("begun").touch()
    words = "learn start.xyz --reference slow.py:make --temperature 500 --budget 9 --jobs 2 -o m.h5"
    with subprocess.Popen([sys.executable, "-m", "ase_gap", *words.split()]) as process:
        while len(calls_in("begun")) < 2 and process.poll() is None:
            time.sleep(0.05)
        process.kill()

    def running():  # one that has ended has no command line, even before it is reaped
        files = (Path(f"/proc/{pid}/cmdline") for pid in calls_in("begun"))
        return [path for path in files if path.exists() and path.read_bytes()]

    deadline = time.monotonic() + 20
    while running() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(calls_in("begun")) >= 2 and not running()


def test_forces_of_zero_are_nonsense_unless_symmetry_explains_them():
    far_apart = Atoms("Cu2", [(0, 0, 0), (0, 0, 6)])
    for atoms, is_sound in ((bulk("Cu", "hcp", 2.5), True), (far_apart, True), (copper(0), False)):
        (frame := label(atoms, EMT(), ("energy", "forces"))).calc.results["forces"][:] = 0
        assert (plain_fault(frame) is None) == is_sound


def test_forces_that_the_other_frames_contradict_are_set_aside():
    frames = [label(copper(seed), EMT()) for seed in range(20)]
    for call, atoms in enumerate(frames):
        atoms.info["learn_call"] = call
    frames[7].calc.results["forces"] *= -3
    faults = fit_without_nonsense(frames, GAPTrainer(TERMS).fit, 1)[1]
    assert faults == {7: "the other frames contradict its forces"}
