"""The extrapolation grade, and the deviations and choices of frames that follow from it."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase.calculators.calculator import PropertyNotImplementedError

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, Noise
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import main
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import coverage, errors_and_deviations, predictions_for
from ase_gap.fitting.compact.deviations import calibration_of
from ase_gap.fitting.fence.building import boundaries_for
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.kernels import Polynomial
from ase_gap.learning import IncrementalFit, select_frames
from ase_gap.potential import DEVIATIONS, GRADE, predict
from tests.model.test_bounding_fence import ATOMS, fenced
from tests.model.test_fence import molten
from tests.support import (
    DATA,
    PAIR,
    assert_close,
    assert_same_predictions,
    attach,
    carbide,
    compact_model,
    crystal_frames,
    crystal_model,
    deep_descriptor,
    label,
    leans_on_the_fence,
    random_model,
    silicon_set,
    warm_silicon,
)

pytestmark = leans_on_the_fence


def graded(model, frames):
    return replace(model, boundaries=boundaries_for(model, read_examples(frames, {})[0], 1))


def grades(model, atoms, **options):
    return GAPCalculator(model, **options).get_property(GRADE, atoms)


MODELS = {
    "site model": lambda: fenced("all at once"),
    "deep": lambda: graded(random_model(deep_descriptor(), Polynomial(zeta=1)), [ATOMS]),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("fence", [True, False])
def test_it_is_the_mahalanobis_distance_and_changes_no_force(make, fence):
    model, expected = make(), np.zeros(len(ATOMS))
    for boundary in model.all_boundaries:
        descriptor, shape = boundary.descriptor, boundary.ellipsoid
        found = descriptor.compute(ATOMS)
        y, taken = found.values - shape.mean, found.owners[:, 0]
        metric = np.eye(len(shape.mean)) - shape.axes @ shape.axes.T
        distances = np.sqrt(np.sum(y @ metric * y, axis=1))
        expected[taken] = np.maximum(expected[taken], distances / boundary.edge)
        assert_close(
            np.linalg.norm(shape.whitened(y + shape.mean), axis=1),
            shape.novelty(y + shape.mean),
            1e-7,
        )
    watched = GAPCalculator(model, fence=fence, grade=True)
    assert_same_predictions(watched, GAPCalculator(model, fence=fence), ATOMS, 1e-10)
    np.testing.assert_allclose(watched.get_property(GRADE, ATOMS), expected, 1e-6)
    in_patches = predict(watched.model, ATOMS.repeat((3, 3, 2)), [GRADE], threads=2).grades
    np.testing.assert_allclose(in_patches, np.tile(expected, 18), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("make", [crystal_model, compact_model])
def test_it_is_one_at_the_edge_of_the_data_and_more_beyond(make):
    assert 0.4 < max(grades(make(), atoms).max() for atoms in crystal_frames()) <= 1
    fresh = np.concatenate([grades(make(), warm_silicon(seed)) for seed in range(100, 116)])
    assert 0.8 < fresh.max() < 2 and np.mean(fresh < 1) > 0.9
    assert np.median(grades(make(), molten())) > 3


@pytest.mark.slow
def test_a_fit_without_a_fence_has_the_same_grades_and_keeps_them(tmp_path):
    (trainer := GAPTrainer(preset="fast", fence=False)).fit(crystal_frames()).save(
        tmp_path / "m.h5"
    )
    plain, expected = GAPModel.load(tmp_path / "m.h5"), grades(crystal_model(), molten())
    assert not plain.fence and plain.digest == crystal_model().unfenced.digest
    for model in (plain, plain.tabulate(), IncrementalFit(trainer).add(crystal_frames())):
        assert_close(grades(model, molten()), expected, 1e-8)


def test_it_is_worked_out_when_it_is_asked_for():
    atoms = attach(molten(), crystal_model())
    atoms.get_forces()
    assert GRADE not in atoms.calc.results
    expected = atoms.calc.get_property(GRADE, atoms)
    for option in ("grade", "uncertainty"):
        atoms.calc = GAPCalculator(crystal_model(), **{option: True})
        atoms.get_forces()
        assert_close(atoms.calc.results[GRADE], expected, 1e-10)
        assert_close(atoms.calc.snapshot(atoms).arrays[GRADE], expected, 1e-10)


def test_a_model_with_none_says_so_and_does_not_pass_off_its_baselines():
    trainer = GAPTrainer([PAIR], baseline=GAPCalculator(crystal_model()), noise=Noise())
    model = trainer.fit(silicon_set(4))
    with pytest.raises(GAPError, match="no extrapolation grade.*--fence"):
        GAPCalculator(model, grade=True)
    with pytest.raises(PropertyNotImplementedError):
        grades(model, molten())
    assert not model.baseline.has_grades


@pytest.mark.parametrize("name", ["fenced", "compact", "deep"])
def test_released_models_get_it_from_their_fences(name):
    model = GAPModel.load(DATA / f"format_1_{name}.h5")
    atoms = carbide()
    atoms.symbols = np.resize(model.elements, len(atoms))
    found = zip(
        model.fence, vectors_of([part.descriptor for part in model.fence], atoms), strict=True
    )
    highest = max((part.ellipsoid.novelty(x) / part.threshold).max() for part, x in found)
    assert grades(model, atoms).max() == pytest.approx(1.5 * highest)


@pytest.mark.slow
@pytest.mark.parametrize("has_posterior", [True, False])
def test_a_compact_model_states_its_errors(has_posterior, tmp_path):
    teacher = crystal_model() if has_posterior else replace(crystal_model(), posterior=None)
    model = compact_model()
    if not has_posterior:
        calibration = calibration_of(teacher, read_examples(crystal_frames())[0], 0, 1, model)
        model = replace(model, calibration=calibration)
        assert calibration_of(teacher, read_examples(crystal_frames(), {})[0], 0, 1, model) is None
    model.save(tmp_path / "small.h5")
    examples = read_examples([label(warm_silicon(n), StillingerWeber()) for n in range(100, 160)])[
        0
    ]
    stated = predictions_for(GAPModel.load(tmp_path / "small.h5"), DEVIATIONS, examples, 1)
    found = errors_and_deviations(examples, stated)
    assert 0.9 < coverage(found["forces"]) < 0.995 and coverage(found["energy"]) > 0.8
    assert 0.3 < np.mean(found["energy"][0]) / np.mean(found["energy"][1]) < 2
    far = predict(model.unfenced, molten(), DEVIATIONS).deviations["forces_std"]
    assert far.mean() > 3 * found["forces"][1].mean()
    told, scale = predict(model.unfenced, molten(), [GRADE, *DEVIATIONS]), model.calibration
    expected = np.hypot(scale.energy_floor, scale.energy_gain * told.grades**2)
    assert (told.deviations["energies_std"] > 0.999 * expected).all() and told.grades.max() > 2


@pytest.mark.slow
def test_a_compact_model_selects_strange_and_different_frames():
    pool = [warm_silicon(100), molten(0), molten(0), warm_silicon(101), molten(1)]
    chosen = select_frames(compact_model(), pool, 2)
    assert 4 in chosen and {1, 2} & set(chosen)


@pytest.mark.slow
def test_the_commands_print_grades_and_what_the_fence_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", crystal_frames())
    ase.io.write(
        "test.xyz", test := [label(one, StillingerWeber()) for one in (warm_silicon(99), molten())]
    )
    assert main(["fit", "train.xyz", "-o", "m.h5", "--preset", "fast", "--test", "test.xyz"]) == 0
    plain = GAPCalculator("m.h5", fence=False)
    misses = np.concatenate([plain.get_forces(one) - one.get_forces() for one in test])
    printed = capsys.readouterr().out
    assert (
        "pushes on 1 of these 2" in printed
        and f"{np.mean(misses**2) ** 0.5:.4f} without" in printed
    )
    assert main(["eval", "m.h5", "test.xyz", "--uncertainty", "-o", "out.xyz"]) == 0
    expected = plain.get_property(GRADE, test[1])
    assert f"grade is {expected.max():.2f}, in frame 1" in capsys.readouterr().out
    assert_close(ase.io.read("out.xyz").arrays["gap_grade"], expected, 1e-5)
