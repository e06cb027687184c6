"""The automatic core, and the switched one that stored models and `core` strings keep."""

import functools
import shutil

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, Noise, read_frames
from ase_gap.baselines import ZBL
from ase_gap.cli.baseline_option import parse_baselines
from ase_gap.fitting import automatic
from ase_gap.fitting.running import workers
from ase_gap.formats.migrations.earlier_choices import switched_core
from ase_gap.learning import IncrementalFit
from ase_gap.potential import PotentialCalculator
from tests.support import (
    DATA,
    PAIR,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    label,
    leans_on_the_fence,
    public_data,
    quippy_calculator,
    shaken,
    silicon,
)

BARE_ZBL = ZBL(cutoff=20, cutoff_width=1)


def dimer(r, pair="Cu2"):
    return Atoms(pair, [(0, 0, 0), (r, 0, 0)])


def repulsion(calculator, distances, pair="Cu2"):
    return np.array([attach(dimer(r, pair), calculator).get_forces()[1, 0] for r in distances])


def collision(r, seed):
    """Warm copper in which two neighbours are r apart."""
    atoms = shaken(bulk("Cu", cubic=True).repeat((2, 2, 1)), seed, 0.03, 0.005)
    atoms.set_distance(0, 1, r, mic=True)
    return atoms


@functools.cache
def fitted_down_to(shortest, fence=False):
    distances = np.linspace(shortest, 2.55, 20)
    frames = [label(collision(r, seed), EMT()) for seed, r in enumerate(distances)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(automatic, "_FRAMES_SURVEYED", 5)  # which misses the closest pair
        return GAPTrainer(preset="fast", fence=fence).fit(frames)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the energy per atom")
@pytest.mark.parametrize("shortest", [0.8, 1.2, 2.2])
def test_the_dimer_joins_the_data_smoothly_and_tends_to_zbl(shortest):
    model = fitted_down_to(shortest)
    wall, distances = model.settings["core"]["Cu-Cu"], np.linspace(shortest, 0.2, 120)
    forces, zbl = (repulsion(calculator, distances) for calculator in (model, BARE_ZBL))
    assert 0.8 * shortest < wall <= shortest
    assert (np.diff(forces) > 0).all() and (forces < 1.05 * zbl).all()
    assert_close(forces[-5:] / zbl[-5:], 1, 0.01)
    outside, at, inside = repulsion(model, wall + np.array([1e-3, 0, -1e-3]))
    assert inside - at == pytest.approx(at - outside, rel=0.1)

    near = collision(shortest - 0.05, 99)
    found, true = GAPCalculator(model, uncertainty=True), EMT().get_forces(near)[0]
    assert np.linalg.norm(found.get_forces(near)[0] - true) < 0.4 * np.linalg.norm(true)
    deep = collision(shortest - 0.3, 99)
    misses = np.abs(found.get_forces(deep) - EMT().get_forces(deep))
    assert misses[0].max() < 3 * found.results["forces_std"][0].max()


@pytest.mark.slow
@leans_on_the_fence
@pytest.mark.filterwarnings("ignore:the energy per atom")
@pytest.mark.parametrize("shortest", [0.8, 1.2, 2.2])
def test_with_the_fence_the_dimer_still_repels_and_tends_to_zbl(shortest):
    distances = np.linspace(shortest, 0.2, 40)
    forces = repulsion(fitted_down_to(shortest, fence=True), distances)
    assert (forces[1:] > 0).all()
    assert_close(forces[-2:] / repulsion(BARE_ZBL, distances[-2:]), 1, 0.01)


@pytest.mark.slow
def test_it_has_exact_forces_and_survives_both_formats(tmp_path):
    model, close = fitted_down_to(2.2), collision(1.3, 0)
    bare = GAPModel(terms=(), e0=model.e0, baseline=model.baseline)
    assert_matches_finite_differences(attach(close, bare))
    model.save(tmp_path / "model.h5")
    assert_same_predictions(GAPModel.load(tmp_path / "model.h5"), model, close)
    model.save(tmp_path / "model.xml")
    assert_same_predictions(quippy_calculator(tmp_path / "model.xml"), model, close, 1e-5)


def test_added_frames_move_the_wall_in():
    grid = type(PAIR)(PAIR.descriptor, PAIR.kernel, sparse_points=np.linspace(1, 4, 12)[:, None])
    trainer = GAPTrainer([grid], baseline="core", noise=Noise(), e0=0)
    frames = [label(collision(r, 0), EMT()) for r in (2.5, 2.4, 2.3, 1.805)]
    growing = IncrementalFit(trainer)
    assert growing.add(frames[:3]).settings["core"]["Cu-Cu"] > 2
    model = growing.add(frames[3:])
    assert growing.n_restarts == 1 and model.settings["core"] == {"Cu-Cu": 1.8}
    assert_same_predictions(model, trainer.fit(frames), collision(1.4, 1), 1e-6)


def test_a_core_string_keeps_its_switch():
    """The closed form is ZBL switched off over the last 30% of the cutoff."""
    distances = np.linspace(0.5, 2, 30)
    switched = repulsion(ZBL(cutoff=1.9, cutoff_width=0.57), distances, "Si2")
    (table,) = parse_baselines(["core Si-Si=1.9"])
    np.testing.assert_allclose(repulsion(table, distances, "Si2"), switched, 1e-3, 5e-3)


@leans_on_the_fence
def test_a_released_checkpoint_of_an_automatic_fit_resumes(tmp_path, monkeypatch):
    """Release 0.1 wrote it over the switched core, with two of eight frames done."""
    frames, path = read_frames(DATA / "checkpoint_frames.xyz"), tmp_path / "progress.h5"
    shutil.copy(DATA / "checkpoint_automatic.h5", path)
    expected, seen, rows = GAPTrainer(preset="fast").fit(frames), [], workers.weighted_rows
    monkeypatch.setattr(
        workers, "weighted_rows", lambda *given: seen.extend(given[1]) or rows(*given)
    )
    resumed = GAPTrainer(preset="fast", checkpoint=path).fit(frames)
    assert len(seen) == 6
    assert_same_predictions(resumed, expected, silicon(99), 1e-6)
    distances = np.linspace(0.4, 2, 30)
    np.testing.assert_allclose(
        *(repulsion(model, distances, "Si2") for model in (resumed, expected)), rtol=0.01
    )


def test_a_dummy_element_has_no_core():
    frames = [label(collision(2.4, seed), EMT()) for seed in range(4)]
    for atoms in frames:
        atoms.symbols[0] = atoms.calc.atoms.symbols[0] = "X"
    core = PotentialCalculator(GAPTrainer(preset="fast").fit(frames).baseline)
    assert not repulsion(core, [0.1, 0.25], "CuX").any() and repulsion(core, [1.0])[0] > 100


@pytest.mark.slow
def test_small_atoms_that_the_data_keep_apart_have_their_wall_where_the_data_end(monkeypatch):
    monkeypatch.setattr("ase_gap.fitting.automatic.suits_mixing", lambda data: False)
    model = GAPTrainer(preset="fast", fence=False).fit(
        read_frames(public_data("solvent_train.xyz"))[::3]
    )
    walls = model.settings["core"]
    assert walls["O-O"] > 1.7 and walls["H-H"] > 1.2  # their bonds would be 1.32 and 0.62 Å
    earlier = PotentialCalculator(switched_core(walls))
    assert list(repulsion(earlier, [1.3, 1.33], ["O", "O"]) != 0) == [True, False]
    for pair, wall in walls.items():
        forces = repulsion(model, np.linspace(wall, 0.2, 60), pair.split("-"))
        assert (np.diff(forces) > 0).all()
