"""The posterior, and what is built on it: added frames, learning on the fly, selection, report."""

import html
import re

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.md import Langevin

from ase_gap import (
    GAPCalculator,
    GAPError,
    GAPModel,
    GAPTrainer,
    GAPWarning,
    Noise,
    Term,
    read_frames,
)
from ase_gap.cli import main
from ase_gap.descriptors import SOAP
from ase_gap.fitting.calibration import _leave_out
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.linear.rows import weighted_rows
from ase_gap.fitting.linear.solving import prior_factor
from ase_gap.fitting.running import workers
from ase_gap.fitting.training_set import targets_of
from ase_gap.geometry.neighbours import Structure
from ase_gap.kernels import Polynomial
from ase_gap.learning import IncrementalFit, LearningCalculator, select_frames
from ase_gap.potential import Tally
from tests.support import (
    PAIR,
    assert_close,
    assert_same_predictions,
    attach,
    label,
    shaken,
    silicon,
    silicon_set,
)

GRID = Term(PAIR.descriptor, PAIR.kernel, sparse_points=np.linspace(1.8, 4, 9)[:, None])
PINNED = GAPTrainer([GRID], noise=Noise(), e0=-4)


def copper(seed, rattle=0.04):
    return shaken(bulk("Cu", cubic=True).repeat(2), seed, rattle=rattle, strain=0.005)


@pytest.fixture(scope="module")
def cold():
    return GAPTrainer(preset="fast").fit([label(copper(seed), EMT()) for seed in range(12)])


def deviations(model, atoms, **options):
    calculator = GAPCalculator(model, uncertainty=True, **options)
    calculator.get_forces(atoms)
    return calculator.results


def test_the_energys_variance_is_the_closed_form(frames):
    model = PINNED.fit(frames)
    targets = targets_of(
        Fit(PINNED, [*frames, *silicon_set(1, first=99)]).data.examples, Noise(), model.e0
    )
    design, prior = (
        weighted_rows(model.terms, targets[:-1])[:, :-2],
        prior_factor(model.terms[0], None),
    )
    features = weighted_rows(model.terms, targets[-1:])[0, :-2] * targets[-1].sigmas["energy"]
    upper = np.linalg.qr(np.vstack([design, prior]), mode="r")
    variance = np.sum(np.linalg.solve(upper.T, features) ** 2)
    variance += model.atom_variances(Tally(8, (), 1), Structure(silicon(99), 4.0)).unexplained.sum()
    posterior = model.posterior
    expected = np.sqrt(8 * posterior.energy_floor**2 + posterior.energy_gain**2 * variance)
    assert deviations(model, silicon(99))["energy_std"] == pytest.approx(expected, rel=1e-6)


def test_leaving_a_frame_out_is_refitting_without_it(frames):
    fit = Fit(PINNED, frames)
    model = fit.run()
    found = _leave_out(
        fit.solution.factor,
        model.terms,
        fit.solution.modes,
        targets_of(fit.examples, Noise(), model.e0)[0],
    )
    without = attach(frames[0], PINNED.fit(frames[1:]))
    assert_close(
        found.errors[0], frames[0].get_potential_energy() - without.get_potential_energy(), 1e-7
    )
    assert_close(found.errors[1:25], (frames[0].get_forces() - without.get_forces()).ravel(), 1e-7)


def test_it_covers_fresh_errors_and_flags_liquid_and_surface(cold):
    covered, usual = [], 0
    for seed in range(50, 56):
        found = deviations(cold, copper(seed))
        covered.append(
            np.abs(found["forces"] - EMT().get_forces(copper(seed))) < 2 * found["forces_std"]
        )
        usual = max(usual, found["forces_std"].max())
    assert np.mean(covered) > 0.9 and usual < 0.01  # the forces themselves are 0.3 eV/Å
    assert np.median(deviations(cold, copper(0, rattle=0.3))["forces_std"]) > 10 * usual
    slab = deviations(cold, fcc111("Cu", (2, 2, 9), vacuum=8))
    assert slab["forces_std"][:4].min() > 5 * usual
    assert slab["energies_std"][:4].min() > 5 * slab["energies_std"][16:20].max()


def test_a_pair_term_is_unsure_where_it_has_no_points(frames):
    model = GAPTrainer([PAIR], noise=Noise()).fit(frames)
    close, bonded = (deviations(model, Atoms("Si2", [(0, 0, 0), (r, 0, 0)])) for r in (0.1, 2.4))
    assert close["energy_std"] > 1 > bonded["energy_std"]


def test_it_changes_no_prediction_and_is_optional_in_the_file(cold, tmp_path):
    atoms = copper(60).repeat((2, 2, 1))
    found = deviations(cold, atoms, threads=3)
    assert found["energies_std"].shape == (128,) and found["forces_std"].shape == (128, 3)
    plain = attach(atoms, cold)
    assert (
        np.array_equal(found["forces"], plain.get_forces())
        and "forces_std" not in plain.calc.results
    )
    cold.save(tmp_path / "with.h5")
    assert_close(
        deviations(GAPModel.load(tmp_path / "with.h5"), atoms)["forces_std"], found["forces_std"], 0
    )
    cold.save(tmp_path / "without.h5", uncertainty=False)
    with pytest.raises(GAPError, match="no uncertainties"):
        GAPCalculator(tmp_path / "without.h5", uncertainty=True)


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


def test_eval_and_the_report(cold, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cold.save("model.h5")
    frames, name = (
        [label(copper(seed), EMT()) for seed in (80, 81)],
        "<script>alert(1)</script>&$x^$",
    )
    frames[0].info["config_type"] = name
    ase.io.write("<b>.xyz", frames)
    assert main(["eval", "model.h5", "<b>.xyz", "--uncertainty", "--split", "-o", "out.xyz"]) == 0
    written = read_frames("out.xyz")[1]
    assert_close(written.arrays["gap_forces_std"], deviations(cold, written)["forces_std"], 1e-7)
    share = re.search(r"forces within two deviations: (\S+)", capsys.readouterr().out)[1]

    assert main(["report", "model.h5", "<b>.xyz"]) == 0
    page = (tmp_path / "report.html").read_text()
    assert html.escape(name) in page and "<script" not in page and "<b>" not in page
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 3
    assert f"{share} of the errors of the forces" in page


CRYSTAL = bulk("Cu", cubic=True).repeat(2)
SOAP_TERM = Term(
    SOAP(cutoff=4.5, n_max=4, l_max=4, atom_sigma=0.5), Polynomial(zeta=4), n_sparse=60
)
FIRST_FRAMES = {
    "none": [],
    "copies": [CRYSTAL] * 25,
    "strained": [shaken(CRYSTAL, seed, rattle=0, strain=0.02) for seed in range(25)],
    "one atom each": [shaken(bulk("Cu"), seed, rattle=0, strain=0.02) for seed in range(25)],
    "alike": [shaken(copper(0, rattle=0.01), seed, 1e-5, 0) for seed in range(8)],
}


@pytest.mark.parametrize("name", list(FIRST_FRAMES)[1:])
@pytest.mark.parametrize("terms", [None, [PAIR, SOAP_TERM]], ids=["automatic", "given"])
def test_symmetric_or_alike_frames_give_no_false_confidence(name, terms):
    model = GAPTrainer(terms).fit(label(atoms, EMT()) for atoms in FIRST_FRAMES[name])
    warm = copper(1, rattle=0.08)
    found = deviations(model, warm)
    assert np.mean(np.abs(found["forces"] - EMT().get_forces(warm)) < 2 * found["forces_std"]) > 0.8


@pytest.mark.parametrize(
    ("start", "known"),
    [(CRYSTAL, "none"), (CRYSTAL, "copies"), (Atoms("Cu2", [(0, 0, 0), (2.17, 0, 0)]), "none")],
    ids=["crystal", "crystal, resumed", "dimer"],
)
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
