"""Adding frames to a fit, learning on the fly, and choosing frames."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import fcc111
from ase.calculators.emt import EMT
from ase.md import Langevin

from ase_gap import (
    GAPCalculator,
    GAPError,
    GAPTrainer,
    GAPWarning,
    Noise,
    read_frames,
)
from ase_gap.cli import main
from ase_gap.fitting.linear.rows import weighted_rows
from ase_gap.fitting.running import workers
from ase_gap.learning import IncrementalFit, LearningCalculator, select_frames
from tests.model.test_uncertainty import CRYSTAL, FIRST_FRAMES, PINNED
from tests.support import (
    PAIR,
    assert_close,
    assert_same_predictions,
    attach,
    copper,
    label,
    shaken,
    silicon,
)


def test_added_frames_cost_only_their_own_rows(frames, monkeypatch):
    growing, seen = IncrementalFit(PINNED), []
    growing.add(frames[:6])
    monkeypatch.setattr(
        workers,
        "weighted_rows",
        lambda terms, batch: seen.extend(batch) or weighted_rows(terms, batch),
    )
    with pytest.raises(GAPError, match="frame 7"):
        growing.add([frames[6], frames[7].copy()])
    model = growing.add(frames[6:])
    assert (len(seen), growing.n_restarts, growing.n_frames) == (2, 1, 8)
    assert_same_predictions(model, PINNED.fit(frames), silicon(99), 1e-8)


@pytest.mark.filterwarnings("ignore:the energy per atom")
def test_frames_unlike_the_old_ones_bring_new_points():
    growing = IncrementalFit(GAPTrainer([PAIR], noise=Noise()))
    growing.add(label(copper(seed), EMT()) for seed in range(4))
    growing.add([label(copper(4), EMT())])
    assert growing.n_restarts == 1
    model = growing.add(
        [label(Atoms("Cu2", [(0, 0, 0), (1.2, 0, 0)]), EMT(), ("energy", "forces"))]
    )
    assert growing.n_restarts == 2 and model.terms[0].sparse_points.min() == pytest.approx(1.2)


def test_learning_asks_only_when_unsure_and_resumes_from_a_torn_file(tmp_path):
    path = tmp_path / "learnt.xyz"
    calculator = LearningCalculator(EMT(), path)
    for seed in range(25):
        assert_close(calculator.get_forces(copper(seed)), EMT().get_forces(copper(seed)), 0.12)
    asked = calculator.n_reference_calls
    assert len(read_frames(path)) == asked < 8 and calculator.n_calls == 25

    path.write_bytes(path.read_bytes() + path.read_bytes()[:700])
    with pytest.warns(GAPWarning, match="cut short"):
        resumed = LearningCalculator(EMT(), path)
    resumed.get_forces(copper(24))
    assert resumed.n_reference_calls == 0
    strange = copper(0, rattle=0.25)
    assert_close(resumed.get_stress(strange), EMT().get_stress(strange), 1e-12)
    assert len(read_frames(path)) == asked + 1


@pytest.mark.slow
def test_selection_prefers_the_unknown_and_skips_copies(cold, tmp_path, capsys):
    hot, slab = copper(0, rattle=0.25), fcc111("Cu", (2, 2, 4), vacuum=8)
    pool = [copper(70), hot, hot.copy(), copper(71), slab, shaken(hot, 0, 1e-4, 0), copper(1, 0.15)]
    chosen = select_frames(cold, pool, 3)
    assert len({1, 2, 5} & set(chosen)) == 1 and {4, 6} < set(chosen)
    cold.save(tmp_path / "model.h5")
    ase.io.write(tmp_path / "pool.traj", pool)
    files = [str(tmp_path / name) for name in ("model.h5", "pool.traj", "out.xyz")]
    assert main(["select", *files[:2], "-n", "3", "-o", files[2]]) == 0
    assert [len(atoms) for atoms in read_frames(files[2])] == [len(pool[index]) for index in chosen]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "known"),
    [(CRYSTAL, "none"), (CRYSTAL, "copies"), (Atoms("Cu2", [(0, 0, 0), (2.17, 0, 0)]), "none")],
    ids=["crystal", "crystal, resumed", "dimer"],
)
@pytest.mark.long
def test_learning_from_rest_at_600_kelvin(start, known, tmp_path):
    for atoms in FIRST_FRAMES[known][:8]:
        ase.io.write(tmp_path / "learnt.xyz", label(atoms, EMT()), append=True)
    atoms = attach(start, LearningCalculator(EMT(), tmp_path / "learnt.xyz"))
    options = {"friction": 0.02 / units.fs, "fixcm": False, "rng": np.random.default_rng(0)}
    for _ in Langevin(atoms, 5 * units.fs, temperature_K=600, **options).irun(100):
        assert_close(atoms.get_forces(), EMT().get_forces(atoms.copy()), 0.15)
    assert 2 < atoms.calc.n_reference_calls < 25


@pytest.mark.parametrize("known", ["strained", "alike"])
def test_a_model_too_stiff_to_doubt_itself_still_asks_about_stronger_forces(known, tmp_path):
    ase.io.write(tmp_path / "learnt.xyz", [label(atoms, EMT()) for atoms in FIRST_FRAMES[known]])
    trainer = GAPTrainer([PAIR])
    learner = LearningCalculator(EMT(), tmp_path / "learnt.xyz", threshold=5, trainer=trainer)
    assert_close(learner.get_forces(copper(1, 0.08)), EMT().get_forces(copper(1, 0.08)), 1e-12)


def test_ases_table_of_properties_is_served_beside_the_deviations(cold, tmp_path):
    learner = LearningCalculator(EMT(), tmp_path / "learnt.xyz")
    for seed in range(8):
        learner.get_forces(copper(seed))
    for calculator in (GAPCalculator(cold, uncertainty=True), learner):
        atoms = attach(copper(7), calculator)
        found = atoms.get_properties(["energy", "forces", "stress"])
        assert "forces_std" in calculator.results
        assert_close(found["forces"], EMT().get_forces(copper(7)), 0.02)
