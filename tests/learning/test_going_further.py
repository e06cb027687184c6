"""`learn` under pressure, against its reference, from the user's runs, and in an old folder."""

import re
import shutil

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning, read_frames
from ase_gap.cli import main
from ase_gap.fitting.compact import courses
from ase_gap.fitting.compact.sizes import Size
from ase_gap.fitting.fit import Fit
from ase_gap.formats.exported.model import exported
from ase_gap.geometry.shaking import shaken
from ase_gap.learning.active import checking
from ase_gap.learning.active.goals import Goals
from ase_gap.learning.active.results import write_results
from ase_gap.validation.crystals import relaxed
from tests.learning.small_runs import TERMS, run
from tests.learning.test_queue import as_a_code_returns
from tests.support import DATA, copper, label, leans_on_the_fence

pytestmark = [pytest.mark.slow, leans_on_the_fence]
OPTIONS = "--reference emt --temperature 600 --max-atoms 32 --preset fast -o cu.h5"


def kinds(frames):
    return [atoms.info.get("config_type") for atoms in frames]


def force_error(model, frames):
    misses = [GAPCalculator(model).get_forces(one) - EMT().get_forces(one) for one in frames]
    return np.sqrt(np.mean(np.square(misses)))


@pytest.fixture
def old_run(hasty, tmp_path, monkeypatch):
    """The folder of 20 calls that the first release with `learn` left."""
    monkeypatch.chdir(tmp_path)
    ase.io.write("start.cif", bulk("Cu"))
    return shutil.copytree(DATA / "format_1-learning", tmp_path / "cu-learning")


@pytest.mark.long
def test_an_old_folder_goes_on_under_a_higher_pressure(old_run, tmp_path):
    before = (old_run / "labelled.xyz").read_text()
    assert run(tmp_path).n_calls == 20
    with pytest.warns(GAPWarning, match="nothing is learnt of the new temperature or pressure"):
        run(tmp_path, pressure=(0, 60))
    result = run(tmp_path, pressure=(0, 60), budget=44)
    assert (old_run / "labelled.xyz").read_text().startswith(before)
    assert result.curve[0].force_rmse == pytest.approx(0.1866018)
    hot = [one for one in result.frames[20:] if one.info["config_type"] in ("molten", "rattled")]
    pressures = [-one.get_stress()[:3].mean() / units.GPa for one in hot]
    assert min(pressures) < 25 and max(pressures) > 50
    ours, true = (
        relaxed(bulk("Cu", a=3.3), one, cell_too=True, pressure=60).get_volume()
        for one in (GAPCalculator(result.model), EMT())
    )
    assert ours == pytest.approx(true, rel=0.005)


def test_frames_of_a_large_run_are_cut_down_and_labelled(old_run, capsys):
    rng, frames = np.random.default_rng(0), []
    for a in np.linspace(3.6, 3.2, 8):  # it is squeezed far beyond the data
        frames.append(shaken(bulk("Cu", a=a, cubic=True).repeat(4), 0.25, rng))
    frames[-1].positions[0] = frames[-1].positions[1] + 0.1  # and then blows up
    with open("md.dump", "w") as stream:
        for step, atoms in enumerate(frames):
            print(f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(atoms)}", file=stream)
            print(
                "ITEM: BOX BOUNDS pp pp pp", *[f"0 {atoms.cell[0, 0]}"] * 3, sep="\n", file=stream
            )
            print("ITEM: ATOMS id type x y z fx fy fz", file=stream)
            for index, (x, y, z) in enumerate(atoms.positions, start=1):
                print(index, 1, x, y, z, 9, 9, 9, file=stream)
    words = f"learn start.cif {OPTIONS} --budget".split()
    assert main([*words, "20"]) == 0
    before = force_error("cu.h5", frames[5:7])
    assert main([*words, "20", "--from-run", "md.dump"]) == 1
    assert "Raise the budget by as many" in capsys.readouterr().err
    assert main([*words, "28", "--from-run", "md.dump"]) == 0
    new = read_frames(old_run / "labelled.xyz")[20:]
    assert kinds(new) == ["from_run"] * 8 and max(map(len, new)) <= 32
    assert min(one.get_volume() / len(one) for one in new) < 1.05 * 3.26**3 / 4
    assert new[0].get_forces() == pytest.approx(EMT().get_forces(new[0]), abs=1e-6)
    assert force_error("cu.h5", frames[5:7]) < min(before / 4, 0.1)

    ase.io.write("silver.xyz", bulk("Ag"))
    assert main([*words, "40", "--from-run", "silver.xyz"]) == 1
    assert "the run holds Ag, which no start does" in capsys.readouterr().err


@pytest.mark.long
def test_a_new_start_joins_an_old_run(old_run, tmp_path):
    starts = [bulk("Cu"), bulk("Ag")]
    with pytest.raises(GAPError, match="Raise the budget, to learn the new start"):
        run(tmp_path, structures=starts)
    with pytest.raises(GAPError, match="give them after --from-run"):
        run(tmp_path, structures=[starts[0], *map(copper, range(9))], budget=40)
    with pytest.raises(GAPError, match="the run holds Au, which no start does"):
        run(tmp_path, structures=starts, budget=40, from_run=[bulk("Au")])
    assert len(read_frames(old_run / "starts.xyz")) == 1
    result = run(tmp_path, structures=starts, budget=40, max_atoms=4)
    assert {symbol for one in result.frames[20:32] for symbol in one.symbols} == {"Ag"}
    assert set(result.model.elements) == {"Cu", "Ag"} and result.n_calls == 40


def test_add_takes_a_learnt_model(old_run, capsys):
    assert main(f"learn start.cif {OPTIONS} --budget 20".split()) == 0
    frames = [label(copper(seed, 0.2), EMT()) for seed in range(4)]
    before = force_error("cu.h5", frames[3:])
    ase.io.write("new.xyz", frames[:3])
    assert main(["add", "cu.h5", "new.xyz", "-o", "cu.h5"]) == 0
    assert GAPModel.load("cu.h5").errors["overall"]["frames"] == 23
    assert len(read_frames(old_run / "labelled.xyz")) == 23
    assert force_error("cu.h5", frames[3:]) < before / 2
    ase.io.write("bare.xyz", copper(9))
    assert main(["add", "cu.h5", "bare.xyz", "-o", "cu.h5"]) == 1
    assert "after --from-run" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::ase_gap.GAPWarning")
@pytest.mark.long
def test_one_command_gives_a_compact_model_for_lammps(old_run, tmp_path, monkeypatch):
    monkeypatch.setattr(courses, "ladder", lambda *_: [Size((4, 2, 2), 16)])
    assert main(f"learn start.cif {OPTIONS} --budget 30 --compact --export cu.gap".split()) == 0
    model, full = GAPModel.load("cu.h5"), GAPModel.load(old_run / "full.h5")
    assert sum(term.size for term in model.terms) < 20 < sum(term.size for term in full.terms)
    held_out = model.errors["validation"]["overall"]
    assert model.errors["overall"]["frames"] + held_out["frames"] == 30
    assert held_out["forces"]["rmse"] < 0.1
    assert (tmp_path / "cu.gap").read_bytes() == exported(model)

    frames = [label(copper(seed, 0.2), EMT()) for seed in range(3)]
    ase.io.write("new.xyz", frames)
    assert main(["add", "cu.h5", "new.xyz", "-o", "cu.h5"]) == 0
    model = GAPModel.load("cu.h5")
    n_held_out = model.errors["validation"]["overall"]["frames"]
    assert sum(term.size for term in model.terms) < 20
    assert model.errors["overall"]["frames"] + n_held_out == 33


def test_a_queue_is_asked_for_checks_which_are_never_fitted(old_run, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("ase_gap.learning.active.run.write_results", write_results)
    monkeypatch.setattr(checking, "_SHARE_OF_BUDGET", 1)
    waiting = run(tmp_path, None, budget=31).to_label
    assert kinds(waiting).count("check") == 5 and len(waiting) == 11
    result = run(tmp_path, None, list(map(as_a_code_returns, waiting)), budget=31, verbose=True)
    assert result.n_calls == 31 and result.model.errors["overall"]["frames"] == 26
    printed, page = capsys.readouterr().out, (old_run / "report.html").read_text()
    true = relaxed(bulk("Cu", cubic=True), EMT(), cell_too=True).cell[0, 0]
    stated = re.search(r"misses the lattice of Cu by up to \S+ a is \S+ Å for ([\d.]+)\.", printed)
    assert float(stated[1]) == pytest.approx(true, abs=2e-3)
    assert "misses the phonons of Cu" in printed and "C44 (GPa)" in page


def test_goals_pick_a_shape_that_is_lacking_and_agree_with_the_dense_posterior():
    rng, unit = np.random.default_rng(0), bulk("Cu", a=3.59)
    frames = [label(shaken(unit.repeat((2, 1, 1)), 0.1, rng), EMT()) for _ in range(12)]
    model = (fit := Fit(GAPTrainer(TERMS, threads=1), frames)).run()
    shapes = (2, 1, 1), (2, 1, 1), (2, 2, 2), (3, 3, 3), (1, 1, 1)
    candidates = [shaken(unit.repeat(shape), 0.1, rng) for shape in shapes]
    goals = Goals(fit, model, [unit], [candidates[3][1:]], rng)
    order = list(goals.best_of(candidates))
    assert set(order[:2]) == {2, 3}

    def variances(chosen):
        rows = [goals._whitened_labels(candidates[index]) for index in chosen]
        precision = np.eye(goals._rows[0].shape[1]) + sum(one.T @ one for one in rows)
        return np.array([np.trace(one @ np.linalg.solve(precision, one.T)) for one in goals._rows])

    for step, index in enumerate(order):
        left = {
            n: np.sum(variances([*order[:step], n]) / variances(order[:step])) for n in order[step:]
        }
        assert min(left, key=left.get) == index
