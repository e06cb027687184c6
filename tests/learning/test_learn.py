"""Whole runs of `learn` with a reference."""

import csv
import multiprocessing
import os
import re
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.tip3p import TIP3P

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning, read_frames
from ase_gap.cli import main
from ase_gap.data.checks import check_labels
from ase_gap.data.labels import read_examples
from ase_gap.geometry.molecules import molecules_of
from ase_gap.learning.active import rounds
from ase_gap.learning.active.folder import Folder
from ase_gap.validation.crystals import elastic_constants, relaxed
from tests.learning.small_runs import Logged, calls_in, run
from tests.support import copper, label

pytestmark = pytest.mark.slow

SPAWN = multiprocessing.get_context("spawn")
REFERENCE_FILE = """
from tests.learning.small_runs import Logged

def emt(atoms):
    return Logged({log!r})
"""


def failures(result):
    path = result.folder / "failed.xyz"
    frames = read_frames(path) if path.stat().st_size else []
    return {int(atoms.info["learn_call"]): atoms.info["failure"] for atoms in frames}


def test_one_command_learns_copper_from_a_crystal_of_the_wrong_size(
    brief, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    ase.io.write("start.cif", bulk("Cu", a=3.7, cubic=True))
    (tmp_path / "code.py").write_text(REFERENCE_FILE.format(log=str(tmp_path / "log")))
    words = "learn start.cif --reference code.py:emt --temperature 1200 --budget 45 -o cu.h5"
    assert main([*words.split(), "--max-atoms", "20", "--preset", "fast", "--jobs", "2"]) == 0
    assert "The budget of 45 calls is spent." in capsys.readouterr().out

    log = [line.split() for line in (tmp_path / "log").read_text().splitlines()]
    assert sorted(calls_in("log")) == list(range(1, 46))
    assert len({directory for *_, directory in log}) == 45 and str(os.getpid()) not in log[0]
    frames = read_frames("cu-learning/labelled.xyz")
    assert len(frames) == 45 and max(map(len, frames)) <= 20
    for atoms in frames:
        assert atoms.get_forces() == pytest.approx(EMT().get_forces(atoms), abs=1e-7)

    cold = [atoms for atoms in frames if atoms.info["config_type"].startswith("cold")]
    waves = [one.cell.lengths().max().round() for one in cold if "wave" in one.info["config_type"]]
    assert len(cold) > len(waves) == len(set(waves)) > 1
    at_rest = relaxed(bulk("Cu"), EMT(), cell_too=True).get_potential_energy()
    for atoms in cold:
        excess = atoms.get_potential_energy() - len(atoms) * at_rest
        assert excess == pytest.approx(1.5 * (len(atoms) - 1) * units.kB * 20, rel=0.3)

    model = GAPModel.load("cu.h5")
    assert model.fence and model.errors["overall"]["frames"] == 45
    ours, true = (
        relaxed(bulk("Cu", cubic=True), own, cell_too=True) for own in (GAPCalculator(model), EMT())
    )
    assert ours.cell[0, 0] == pytest.approx(true.cell[0, 0], rel=2e-3)
    stiffness = [elastic_constants(own, own.calc)[[0, 0, 3], [0, 1, 3]] for own in (ours, true)]
    assert stiffness[0] == pytest.approx(stiffness[1], rel=0.05)

    with open("cu-learning/curve.csv") as stream:
        curve = list(csv.DictReader(stream))
    assert [row["tested_on"] for row in curve][:: len(curve) - 1] == ["round 2", "held out"]
    held_out = model.errors["validation"]["overall"]["forces"]["rmse"]
    assert float(curve[-1]["force_rmse"]) == held_out < float(curve[0]["force_rmse"])
    page = (tmp_path / "cu-learning" / "report.html").read_text()
    assert "Learning curve" in page and "Cu (Fm-3m)" in page and "were held out" in page
    assert (tmp_path / "cu-learning" / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_it_stops_early_when_nothing_is_left_to_learn(hasty, tmp_path, monkeypatch):
    """A smooth pair potential, which a few frames settle."""
    monkeypatch.setattr(rounds, "_MOST_SEEDS", 30)
    pair = "distance_2b cutoff=6 n_sparse=40 covariance_type=ard_se theta_uniform=0.5 delta=1"
    argon = LennardJones(sigma=3.4, epsilon=0.0104, rc=5.0, smooth=True)
    options = {"temperature": 60, "budget": 500, "trainer": GAPTrainer(pair, threads=1)}
    result = run(tmp_path, argon, bulk("Ar"), **options)
    last_round = result.curve[-2]
    assert 30 < result.n_calls < 120 and last_round.force_rmse < 0.002


def test_failures_and_nonsense_are_recorded_and_skipped(hasty, tmp_path):
    def spoil(atoms, results):
        call = atoms.info["learn_call"]
        if atoms.info["config_type"] == "isolated":
            raise RuntimeError('no "lone" atoms,\nplease \\')
        results["energy"] += {9: np.nan, 10: 1e6, 14: 0.4 * len(atoms)}.get(call, 0)
        results["free_energy"] = results["energy"]
        results["forces"] = results["forces"] * {3: 0, 11: 1e9}.get(call, 1) + (call == 12)

    result = run(tmp_path, Logged(tmp_path / "log", spoil), budget=40)
    assert calls_in(tmp_path / "log") == list(range(1, 41)) and result.n_calls == 40
    reasons = failures(result)
    expected = {9: "NaN", 10: "eV/atom from", 11: "a force of", 12: "summing to zero"}
    expected |= {3: "contradict its forces", 14: "contradict its energy", 4: "no 'lone' atoms, pl"}
    assert reasons.keys() == expected.keys(), reasons
    assert all(expected[call] in reasons[call] for call in expected), reasons
    frames = read_frames(result.folder / "labelled.xyz")
    assert len(frames) == len(result.frames) == result.model.errors["overall"]["frames"] == 33


def test_a_broken_setup_costs_few_calls_and_no_budget(hasty, tmp_path):
    def missing(atoms, results):
        raise FileNotFoundError("vasp_std")

    with pytest.raises(GAPError, match="all 6 calls .* FileNotFoundError: vasp_std"):
        run(tmp_path, Logged(tmp_path / "log", missing))
    result = run(tmp_path, budget=12)
    assert len(result.frames) == 12 and not failures(result)


def test_a_reference_that_breaks_down_ends_the_run_with_a_model(hasty, tmp_path):
    def expire(atoms, results):
        assert atoms.info["learn_round"] == 1, "the licence has expired"

    with pytest.warns(GAPWarning, match="the last 8 calls have all failed"):
        result = run(tmp_path, Logged(tmp_path / "log", expire), budget=40)
    assert result.n_calls == 22 and result.model.fence


def test_a_call_of_our_own_is_not_blamed_on_the_users_units():
    frames = [label(copper(seed), EMT()) for seed in range(12)]
    frames.append(dimer := label(Atoms("Cu2", [(0, 0, 0), (1.3, 0, 0)]), EMT(), ("energy",)))
    with pytest.warns(GAPWarning, match="frame 12 is far from all the others"):
        check_labels(read_examples(frames)[0], ["energy"])
    dimer.info["learn_call"] = 1
    check_labels(read_examples(frames)[0], ["energy"])


def die_at_call_7(atoms, results):
    if atoms.info["learn_call"] == 7:
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_kill_loses_no_answer_and_a_fatal_call_is_given_up(hasty, tmp_path):
    log = tmp_path / "log"
    for _ in range(2):
        child = SPAWN.Process(target=run, args=(tmp_path, Logged(log, die_at_call_7)))
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        assert len(read_frames(tmp_path / "cu-learning" / "labelled.xyz")) == 6
    result = run(tmp_path, Logged(log))
    assert calls_in(log) == [*range(1, 8), *range(7, 21)]
    assert "killed twice" in failures(result)[7]


@pytest.mark.long
def test_an_interrupted_run_ends_as_an_unbroken_one_does(hasty, tmp_path):
    def interrupt(atoms, results):
        if atoms.info["learn_call"] == 15:
            raise KeyboardInterrupt

    log = tmp_path / "log"
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, Logged(log, interrupt))
    resumed = run(tmp_path, Logged(log))
    again = run(tmp_path, Logged(log))
    assert calls_in(log) == [*range(1, 16), *range(15, 21)] and again.n_calls == 20
    whole = run(tmp_path, output=tmp_path / "whole.h5")
    files = [(own.folder / "labelled.xyz").read_text() for own in (resumed, whole)]
    assert files[0] == files[1] and resumed.curve == whole.curve
    assert run(tmp_path, Logged(log), budget=26).n_calls == 26 == len(calls_in(log)) - 1

    with pytest.raises(GAPError, match="cannot be mixed with those of .*LennardJones"):
        run(tmp_path, LennardJones(), budget=40)
    with pytest.raises(GAPError, match="a run from other structures"):
        run(tmp_path, structures=bulk("Ag"))


@pytest.mark.parametrize("kind", ["threads", "dask"])
def test_calls_side_by_side_get_their_own_calculator_and_folder(kind, hasty, tmp_path):
    if kind == "dask":
        options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
        executor = pytest.importorskip("distributed").Client(processes=False, **options)
    else:
        executor = ThreadPoolExecutor(3)
    with executor:
        result = run(tmp_path, Logged(tmp_path / "log"), budget=12, executor=executor)
    folders = {line.split()[2] for line in (tmp_path / "log").read_text().splitlines()}
    assert len(folders) == len(result.frames) == 12
    for atoms in result.frames:
        assert atoms.get_potential_energy() == pytest.approx(EMT().get_potential_energy(atoms))


def test_it_begins_from_labelled_data_under_any_names(hasty, tmp_path):
    data = []
    for seed in range(20):
        atoms = label(copper(seed), EMT())
        atoms.info["REF_energy"] = atoms.get_potential_energy()
        atoms.arrays["REF_forces"], atoms.calc = atoms.get_forces(), None
        data.append(atoms)
    result = run(tmp_path, structures=data, budget=10, max_atoms=32)
    kinds = [atoms.info.get("config_type") for atoms in result.frames]
    assert len(kinds) == 30 and kinds[20] == "comparison" and {"hole", "surface"} <= set(kinds)
    assert len(run(tmp_path, structures=data, budget=10).frames) == 30

    for atoms in data:
        atoms.info["REF_energy"] -= 0.2 * len(atoms)
    for _ in range(2):
        with pytest.raises(GAPError, match=r"differs by \+0.200 eV/atom"):
            run(tmp_path, Logged(tmp_path / "log"), data[:3], output=tmp_path / "other.h5")
    assert calls_in(tmp_path / "log") == [1]


class Water(TIP3P):
    """TIP3P with springs within each molecule, whatever the order of the atoms."""

    def calculate(self, atoms=None, *more, **options):
        oxygens = np.flatnonzero(atoms.numbers == 8)
        owner = oxygens[atoms.get_all_distances()[oxygens].argmin(axis=0)]
        order = np.lexsort((-atoms.numbers, owner))
        super().calculate(Atoms(atoms.numbers[order], atoms.positions[order]), *more, **options)
        energy, forces = self.results["energy"], self.results["forces"]
        for i, j, length in (0, 1, 0.96), (0, 2, 0.96), (1, 2, 1.52):
            bonds = atoms.positions[order[j::3]] - atoms.positions[order[i::3]]
            r = np.linalg.norm(bonds, axis=1, keepdims=True)
            energy += 15 * np.sum((r - length) ** 2)
            forces[i::3] += 30 * (r - length) * bonds / r
            forces[j::3] -= 30 * (r - length) * bonds / r
        self.atoms, self.results = (
            atoms.copy(),
            {"energy": energy, "forces": forces[order.argsort()]},
        )


@pytest.mark.long
def test_a_molecule_stays_whole_and_out_of_periodic_cells_in_every_round(brief, tmp_path):
    options = {"temperature": 300, "budget": 22, "trainer": GAPTrainer(preset="fast", threads=1)}
    result = run(tmp_path, Water, molecule("H2O"), **options)
    assert len(result.frames) == 22 and result.frames[-1].info["learn_round"] == 2
    for atoms in result.frames:
        assert not atoms.pbc.any()
        assert {own.get_chemical_formula() for own in molecules_of(atoms)} == {"H2O"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 2}, "budget must be"),
        ({"temperature": -1}, "temperature must be"),
        ({"reference": "emt"}, "must be an ASE calculator"),
        ({"reference": lambda: 3}, "but it gave 3"),
        ({"reference": lambda: 1 / 0}, "ZeroDivisionError"),
        ({"pressure": (5, 1)}, "the lowest and the highest"),
        ({"pressure": 3e5}, "Give it in GPa"),
        ({"pressure": "high"}, "pressure must be"),
        ({"pressure": 1, "structures": molecule("H2O")}, "into a periodic box"),
        ({"from_run": "md.dump"}, "read_frames"),
        ({"executor": 4}, "concurrent.futures"),
        ({"structures": Atoms("Cu")}, "a lone atom"),
        ({"structures": "start.cif"}, "read_frames"),
        ({"output": "cu.xml"}, "XML cannot hold a fence"),
        ({"trainer": GAPTrainer(uncertainty=False)}, "uncertainty=True"),
    ],
)
def test_bad_options_are_named(options, message, tmp_path):
    with pytest.raises(GAPError, match=message):
        run(tmp_path, **options)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("emtt", "--reference: .* Did you mean 'emt'"),
        ("code.py", "name the function too"),
        ("code.py:emtt", "Did you mean 'emt'"),
        ("gone.py:emt", "there is no file"),
        ("bad.py:emt", "failed with ModuleNotFoundError"),
    ],
)
def test_a_bad_reference_is_named_before_any_work(
    reference, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "code.py").write_text(REFERENCE_FILE.format(log="log"))
    (tmp_path / "bad.py").write_text("import no_such_code")
    words = "learn start.cif --temperature 300 --budget 20 -o cu.h5 --reference"
    assert main([*words.split(), reference]) == 1
    assert re.search(message, capsys.readouterr().err) and not (tmp_path / "cu-learning").exists()


def test_a_folder_of_the_users_or_of_a_running_process_is_left_alone(tmp_path):
    (tmp_path / "mine-learning").mkdir()
    (tmp_path / "mine-learning" / "labelled.xyz").write_text("precious")
    with pytest.raises(GAPError, match="is in the way"):
        run(tmp_path, output=tmp_path / "mine.h5")
    with Folder.beside(tmp_path / "cu.h5"), ProcessPoolExecutor(1, SPAWN) as pool:
        assert "another process is learning" in str(pool.submit(run, tmp_path).exception())
