"""Which fits get a fence, where it stands, and that it keeps runs out of holes."""

import shlex

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import UnitCellFilter
from ase.optimize import LBFGS

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, Noise
from ase_gap.baselines import ZBL, StillingerWeber
from ase_gap.cli import main
from ase_gap.fitting.fence import building, enclosure, sampling
from ase_gap.geometry.packing import random_cell
from ase_gap.learning import IncrementalFit, LearningCalculator, select_frames
from tests.baselines.test_baselines import doubled
from tests.model.test_fence import fence_energy, molten
from tests.support import (
    PAIR,
    PAIR_STRING,
    assert_same_predictions,
    attach,
    copper,
    crystal_frames,
    crystal_model,
    label,
    leans_on_the_fence,
    shaken,
    silicon_set,
    warm_silicon,
)


def test_the_ellipsoid_measures_the_mahalanobis_distance(monkeypatch):
    """Its rank covers the three wide directions, and the others have the deviation 0.01."""
    monkeypatch.setattr(enclosure, "_REWEIGHTINGS", 0)
    monkeypatch.setattr(enclosure, "RANK", 3)
    rng, widths = np.random.default_rng(0), np.array([3, 1, 0.2, *[0.01] * 9])
    turn = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    ellipsoid = enclosure.enclosing(5 + (rng.normal(size=(40_000, 12)) * widths) @ turn)
    fresh = 3 * rng.normal(size=(20, 12))
    found = ellipsoid.novelty(5 + (fresh * widths) @ turn)
    np.testing.assert_allclose(found, 0.01 * np.linalg.norm(fresh, axis=1), rtol=0.03)


@pytest.mark.parametrize("count", [40, 4000], ids=["fewer than its dimensions", "more"])
def test_a_lone_outlier_does_not_loosen_the_ellipsoid(count):
    rng, widths = np.random.default_rng(0), 0.9 ** np.arange(150)
    cloud, outlier = rng.normal(size=(count, 150)) * widths, 0.2 * np.eye(150)[[140]]
    ellipsoid = enclosure.enclosing(np.vstack([cloud, outlier]))
    assert ellipsoid.novelty(outlier)[0] < 1.2 * ellipsoid.novelty(cloud).max()


@pytest.mark.slow
def test_it_is_zero_among_the_data_and_changes_nothing_else():
    fresh = [warm_silicon(seed) for seed in range(100, 110)]
    assert [fence_energy(crystal_model(), atoms) for atoms in crystal_frames()] == [0] * 16
    assert np.mean([fence_energy(crystal_model(), atoms) for atoms in fresh]) < 1e-3
    plain = GAPTrainer(preset="fast", fence=False).fit(crystal_frames())
    assert not plain.fence and plain.errors == crystal_model().errors
    assert_same_predictions(GAPCalculator(crystal_model(), fence=False), plain, molten())


@pytest.mark.filterwarnings("ignore:the energy per atom")
def test_frames_that_the_sample_misses_are_inside_it_too(monkeypatch):
    monkeypatch.setattr(sampling, "_VECTORS_IN_A_FOLD", (60, 60))
    rare = [Atoms("Si"), Atoms("Si2", [(0, 0, 0), (2.3, 0, 0)]), bulk("Si", "sc", 2.6)]
    frames = [*crystal_frames(), *(label(own, StillingerWeber(), ["energy"]) for own in rare)]
    model = GAPTrainer(preset="fast").fit(frames)
    assert max(fence_energy(model, atoms) for atoms in frames) == 0
    assert building.novelty_in_thresholds(model.fence, molten()) > 3


def test_it_does_not_depend_on_the_threads():
    one, three = (GAPTrainer(preset="fast", threads=n).fit(silicon_set()).fence[0] for n in (1, 3))
    assert one.threshold == three.threshold and (one.ellipsoid.axes == three.ellipsoid.axes).all()


@pytest.mark.filterwarnings("ignore:there are no forces")
@pytest.mark.parametrize("exact", [False, True])
def test_any_fit_can_ask_for_it(exact):
    frames = [label(atoms, StillingerWeber(), ["energy"]) for atoms in crystal_frames()[:3]]
    model = GAPTrainer([PAIR], noise=Noise(), exact=exact, fence=True).fit(frames)
    assert fence_energy(model, frames[0]) == 0
    assert building.novelty_in_thresholds(model.fence, molten()) > 3


def test_one_perfect_crystal_leaves_room_to_move():
    model = GAPTrainer(preset="fast").fit([label(bulk("Cu"), EMT())])
    moved = shaken(bulk("Cu").repeat(3), 0, rattle=0.02, strain=0)
    assert fence_energy(model, moved) / len(moved) < 1e-3


@pytest.mark.slow
@leans_on_the_fence
def test_a_sound_model_keeps_its_accuracy_a_little_way_out(cold):
    """It was fitted to atoms that moved by 0.04 Å."""
    warm = copper(50, rattle=0.12)
    fenced, plain = (
        np.abs(GAPCalculator(cold, fence=fence).get_forces(warm) - EMT().get_forces(warm)).mean()
        for fence in (True, False)
    )
    assert fence_energy(cold, warm) > 0 and fenced < 1.2 * plain


@leans_on_the_fence
def test_no_random_cell_relaxes_below_the_crystal():
    def lowest(calculator):
        rng, found = np.random.default_rng(0), []
        for _ in range(5):
            atoms = attach(random_cell(np.full(6, 14), 120, rng), calculator)
            LBFGS(UnitCellFilter(atoms), logfile=None).run(0.05, 40)
            found.append(atoms.get_potential_energy() / 6)
        return min(found) - calculator.get_potential_energy(bulk("Si")) / 2

    assert lowest(GAPCalculator(crystal_model(), fence=False)) < -0.3
    assert lowest(GAPCalculator(crystal_model())) > -0.005


@pytest.mark.parametrize(
    ("options", "fenced"),
    [
        ("--preset fast", True),
        ("--preset fast --no-fence", False),
        ("--preset fast --baseline zbl", True),
        (f"--gap '{PAIR_STRING}'", False),
        (f"--gap '{PAIR_STRING}' --fence", True),
    ],
)
def test_only_automatic_terms_get_it_unasked(options, fenced, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", silicon_set(4))
    assert main(["fit", "train.xyz", "-o", "model.h5", *shlex.split(options)]) == 0
    assert ("--fence" in capsys.readouterr().out) == fenced
    assert main(["info", "model.h5"]) == 0
    assert f"Fence: {'yes' if fenced else 'no'}" in capsys.readouterr().out
    model = GAPModel.load("model.h5")
    assert (
        bool(model.fence) == bool(GAPTrainer.from_model(model).fit(silicon_set(4)).fence) == fenced
    )


def test_other_terms_decide_it_anew_unless_it_was_asked_for():
    given, asked = (GAPTrainer([PAIR], fence=own).fit(silicon_set(4)) for own in (None, True))
    assert GAPTrainer.from_model(given, terms=None).wants_fence
    assert GAPTrainer.from_model(asked, terms=[PAIR]).wants_fence
    assert not GAPTrainer.from_model(crystal_model(), terms=[PAIR]).wants_fence


def test_a_gap_fit_line_never_gets_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", silicon_set(4))
    soap = "soap cutoff=4 n_max=3 l_max=2 atom_sigma=0.5 zeta=2 delta=1 covariance_type=dot_product"
    line = ["at_file=train.xyz", f"gap={{{soap} n_sparse=9}}", "default_sigma={0.01 0.1 0.1 0}"]
    assert main(["gap_fit", *line, "e0=0", "force_parameter_name=forces", "gp_file=gap.h5"]) == 0
    assert not GAPModel.load("gap.h5").fence


@pytest.mark.parametrize("beside", [None, ZBL, doubled], ids=["alone", "in a sum", "foreign sum"])
def test_a_higher_level_leaves_it_out(beside, tmp_path):
    def baseline(**options):
        lower = GAPCalculator(crystal_model(), **options)
        return [lower, beside()] if beside else lower

    frames = [label(molten(seed), StillingerWeber(), ["energy", "forces"]) for seed in range(4)]
    over_fenced, over_plain = (
        GAPTrainer([PAIR], baseline=baseline(fence=fence), noise=Noise()).fit(frames)
        for fence in (True, False)
    )
    cluster = Atoms("Si16", molten(9).positions)
    assert_same_predictions(over_fenced, over_plain, cluster)
    over_fenced.save(tmp_path / "top.h5")
    again = GAPCalculator(tmp_path / "top.h5", baseline=baseline())
    assert_same_predictions(again, over_plain, cluster)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the energy per atom")
def test_added_frames_move_it_out():
    growing, strange = IncrementalFit(GAPTrainer(preset="fast")), label(molten(), StillingerWeber())
    first = growing.add(crystal_frames()[:12])
    assert growing.add(crystal_frames()[:1]).fence is first.fence  # nothing new, so no new work
    assert building.novelty_in_thresholds(first.fence, strange) > 3
    assert fence_energy(growing.add([strange]), strange) == 0 and growing.model.fence


def test_a_frame_that_extends_a_fit_is_inside_it():
    grid = type(PAIR)(PAIR.descriptor, PAIR.kernel, sparse_points=np.linspace(1, 4, 12)[:, None])
    growing = IncrementalFit(GAPTrainer([grid], noise=Noise(), e0=0, fence=True))
    growing.add(crystal_frames()[:4])
    model = growing.add([label(molten(), StillingerWeber())])
    assert growing.n_restarts == 1 and model.fence and fence_energy(model, molten()) == 0


@pytest.mark.slow
def test_learning_and_choosing_frames_leave_it_out(tmp_path):
    def learnt(fence):
        trainer = GAPTrainer(preset="fast", fence=fence)
        ase.io.write(path := tmp_path / f"{fence}.xyz", crystal_frames())
        return LearningCalculator(StillingerWeber(), path, threshold=1e3, trainer=trainer)

    fenced, plain, far = learnt(True), learnt(False), bulk("Si", a=5.9).repeat(2)
    assert_same_predictions(fenced, plain, far)
    assert fenced.n_reference_calls == 0 and not plain.model.fence
    assert building.novelty_in_thresholds(fenced.model.fence, far) > 2
    pool = [molten(seed) for seed in range(6)]
    assert select_frames(fenced.model, pool, 4) == select_frames(plain.model, pool, 4)
