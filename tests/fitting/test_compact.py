"""Compacting a model: what comes out, what it says, and what it refuses."""

import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.md import VelocityVerlet
from ase.optimize import BFGS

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
from ase_gap.baselines import ZBL, PairTable, StillingerWeber
from ase_gap.cli import main
from ase_gap.data import spool
from ase_gap.data.labels import read_examples
from ase_gap.descriptors import SOAP, Distance2b
from ase_gap.fitting import finishing
from ase_gap.fitting.compact import compaction, courses, training
from ase_gap.fitting.compact.courses import with_lone_atoms_exact
from ase_gap.fitting.compact.sizes import Size
from ase_gap.fitting.compact.teacher import Teacher, lesson_on
from ase_gap.fitting.descent import batches
from ase_gap.fitting.fence import sampling
from ase_gap.geometry.copies import bare
from ase_gap.geometry.packing import random_cell
from ase_gap.geometry.shaking import grown, torn
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.potential import potential_of, predict
from ase_gap.validation.probes.hunt import hunt
from ase_gap.validation.probes.landmarks import Landmarks
from tests.support import (
    PAIR,
    PAIR_STRING,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    carbide,
    compact_model,
    copper,
    crystal_frames,
    crystal_model,
    deep_descriptor,
    label,
    leans_on_the_fence,
    public_data,
    quippy_calculator,
    random_model,
    shaken,
    silicon_set,
    warm_silicon,
)

pytestmark = pytest.mark.slow

SMALL_SOAP = Term(SOAP(cutoff=4, n_max=4, l_max=3, atom_sigma=0.5), Polynomial(zeta=2), n_sparse=30)
FRESH = [warm_silicon(seed) for seed in range(100, 110)]


@pytest.fixture
def hurried(monkeypatch):
    """One short trial, for the tests that do not judge the accuracy."""
    monkeypatch.setattr(training, "_FEWEST_STEPS", 60)
    monkeypatch.setattr(compaction, "_MOST_COPIES", 3)
    monkeypatch.setattr(courses, "ladder", lambda *_: [Size((4, 2, 2, 1), 8)])


def differences(first, second, frames):
    pairs = [(predict(first, atoms), predict(second, atoms)) for atoms in frames]
    energies = [abs(one.energy - other.energy) / len(one.forces) for one, other in pairs]
    forces = np.concatenate([one.forces - other.forces for one, other in pairs])
    return np.mean(energies), np.abs(forces).mean()


def size_of(model):
    return sum(model.terms[0].descriptor.channels)


def test_it_keeps_to_the_tolerance_on_new_frames_with_few_points():
    full, small = crystal_model(), compact_model()
    energy, forces = differences(small, full, FRESH)
    assert forces < 0.005 and energy < 0.002
    assert forces < small.errors["compaction"]["forces"] <= small.errors["compaction"]["tolerance"]
    assert len(small.terms) == 1 and small.terms[0].size <= 48 < full.terms[1].size / 5
    for atoms in FRESH[:3]:
        assert_close(attach(atoms, small).get_stress(), attach(atoms, full).get_stress(), 1e-3)


@pytest.mark.parametrize("is_deep", [False, True])
def test_frames_of_one_composition_leave_each_element_its_own_energy(is_deep, hurried, monkeypatch):
    monkeypatch.setattr(courses, "smaller_networks", lambda full: [full])
    frames = [shaken(bulk("SiC", "zincblende", 4.4, cubic=True), n, 0.05, 0.01) for n in range(30)]
    descriptor = deep_descriptor() if is_deep else SMALL_SOAP.descriptor
    full = random_model(descriptor, Polynomial(zeta=1), frames[:4])
    terms = [replace(term, coefficients=term.coefficients / 100) for term in full.terms]
    full = GAPModel(terms=tuple(terms), e0={"C": -150.0, "Si": -8000.0})
    small = full.compact(frames, tolerance=50)
    assert small.e0 == full.e0
    assert_close(*(predict(model, frames[0]).energies for model in (small, full)), 2.0)


def test_only_a_deep_teacher_shows_scrambled_cells():
    frames = [shaken(bulk("SiC", "zincblende", 4.4, cubic=True), n, 0.05, 0) for n in range(10)]
    for descriptor, expected in ((deep_descriptor(), True), (SMALL_SOAP.descriptor, False)):
        teacher = Teacher.of(random_model(descriptor, Polynomial(zeta=1)))
        lessons = teacher.lessons(read_examples(frames, {})[0], 10, 1.9, 0, 1)
        skewed = [one for one in lessons if np.abs(one.atoms.cell.angles() - 90).max() > 6]
        assert bool(skewed) == expected
        assert all(one.weights["forces"].max() < 0.02 for one in skewed)


def test_a_looser_tolerance_gives_a_smaller_model():
    loose = crystal_model().compact(map(bare, crystal_frames()), tolerance=0.2)
    assert size_of(loose) < size_of(compact_model()) and "overall" not in loose.errors
    assert differences(loose, crystal_model(), FRESH)[1] < 0.2


@leans_on_the_fence
@pytest.mark.parametrize("rattle", [0.05, 0.4])
def test_its_forces_are_exact(rattle):
    atoms = attach(shaken(bulk("Si", cubic=True), 0, rattle, 0.01), compact_model())
    assert_matches_finite_differences(atoms)
    assert (atoms.calc.results["fence_energy"] != 0) == (rattle > 0.1)


def test_it_is_an_ordinary_model(tmp_path):
    (model := compact_model()).save(tmp_path / "model.h5")
    for copy in (GAPModel.load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        assert_same_predictions(copy, model, FRESH[0])
        assert copy.errors == model.errors
    assert model.tabulate() is model and model.joined_core is not None
    assert GAPTrainer.from_model(model).e0 == GAPTrainer.from_model(crystal_model()).e0 == model.e0
    assert not any(predict(model, atoms).fence_energy for atoms in crystal_frames())
    assert GAPCalculator(model, uncertainty=True).get_property("forces_std", FRESH[0]).min() > 0


def test_quippy_runs_its_xml(tmp_path):
    with pytest.warns(GAPWarning, match="cannot express the fence"):
        compact_model().save(tmp_path / "gap.xml")
    assert_same_predictions(
        quippy_calculator(tmp_path / "gap.xml"), compact_model(), FRESH[0], 1e-7
    )


@leans_on_the_fence
@pytest.mark.filterwarnings("ignore:logm result")
def test_random_cells_do_not_sink_below_the_crystal():
    rng, crystal = np.random.default_rng(0), bulk("Si")
    floor = attach(crystal, compact_model()).get_potential_energy() / 2
    for size in (4, 4, 6):
        atoms = attach(
            random_cell([14] * size, 20 * size * rng.uniform(0.8, 1.3), rng), compact_model()
        )
        BFGS(FrechetCellFilter(atoms), logfile=None).run(0.05, 60)
        assert atoms.get_potential_energy() / size > floor - 0.02


@leans_on_the_fence
def test_it_is_tame_on_a_surface_that_its_frames_lack():
    slab = attach(bulk("Si", cubic=True).repeat((2, 1, 2)), compact_model())
    slab.center(vacuum=5, axis=2)
    before = slab.get_total_energy()
    VelocityVerlet(slab, units.fs).run(1000)
    assert abs(slab.get_total_energy() - before) / len(slab) < 0.001
    assert slab.calc.results["fence_energy"] > 1 and slab.get_temperature() < 600


@leans_on_the_fence
@pytest.mark.long
def test_silicon_carbide_keeps_its_energy_at_vacancies_and_surfaces():
    frames = read_frames(public_data("SiC.xyz"))
    model = GAPTrainer().fit(frames).compact(frames, tolerance=0.15)
    crystal = bulk("SiC", "zincblende", 4.38, cubic=True).repeat(2)
    (slab := crystal.copy()).center(vacuum=6, axis=2)
    for start in (crystal[1:], crystal[:-1], slab):
        before = (atoms := attach(start, model)).get_total_energy()
        VelocityVerlet(atoms, units.fs).run(1000)
        assert abs(atoms.get_total_energy() - before) / len(atoms) < 0.005


@pytest.mark.parametrize("make", [carbide, lambda: molecule("CH3CH2OH")])
def test_torn_copies_lose_atoms_or_gain_a_gap(make):
    rng, whole = np.random.default_rng(0), grown(make(), 16)
    copies = [torn(make(), 5.0, rng) for _ in range(40)]
    assert len(whole) / 2 <= min(map(len, copies)) < 0.8 * len(whole)
    for copy in copies:
        gaps = copy.cell.lengths() - whole.cell.lengths()
        assert gaps.sum() < 5 and (len(copy) == len(whole) or not gaps.any())
    assert any((copy.cell != whole.cell).any() for copy in copies) == whole.pbc.any()


def test_the_probes_find_no_hole_in_it():
    landmarks = Landmarks(compact_model(), read_examples(crystal_frames(), {})[0], 1)
    outcomes = list(hunt(landmarks, 4000, 0, 1))
    assert len(outcomes) > 3 and not any(outcome.hole for outcome in outcomes)


def test_two_atoms_repel_ever_more_inside_the_core():
    wall = compact_model().settings["core"]["Si-Si"]
    dimers = [Atoms("Si2", [(0, 0, 0), (r, 0, 0)]) for r in np.linspace(0.2, 0.5 * wall, 12)]
    forces = [predict(compact_model(), atoms).forces[1, 0] for atoms in dimers]
    assert min(forces) > 10 and forces[0] > 1e4


def test_the_result_depends_on_the_seed_and_not_on_the_threads(hurried):
    first, again, other = (
        crystal_model().compact(crystal_frames(), tolerance=5, seed=seed, threads=threads)
        for seed, threads in ((0, 1), (0, 2), (1, 1))
    )
    assert_same_predictions(first, again, FRESH[0])
    assert differences(first, other, FRESH)[1] > 1e-6


def test_a_model_from_quip_needs_no_labels(monkeypatch):
    monkeypatch.setattr(courses, "ladder", lambda *_: [Size((8, 6, 5, 4, 3), 32)])
    full = GAPModel.load(public_data("quip-models/atomate2_Si/gap_file.xml"))
    frames = [warm_silicon(seed) for seed in range(16)]
    with pytest.warns(GAPWarning, match="No size came within"):  # there is only the one
        small = full.compact(frames[:12])
    mean_force = np.abs([predict(full, atoms).forces for atoms in frames]).mean()
    assert differences(small, full, frames[12:])[1] < 0.04 * mean_force
    assert small.elements == ("Si",) and len(small.terms) == 1 and small.fence and small.joined_core


def test_an_isolated_atom_keeps_its_energy():
    lone = label(Atoms("Si"), StillingerWeber(), ("energy", "forces"))
    full = GAPTrainer(preset="fast").fit([lone, *crystal_frames()[:8]])
    small = full.compact([lone, *crystal_frames()[:8]], tolerance=0.1)
    assert_close(predict(small, lone).energy, predict(full, lone).energy, 1e-9)
    assert differences(small, full, crystal_frames()[:8])[0] < 0.001


def test_pinning_an_isolated_atom_spares_rare_dimers():
    dimers = [Atoms("Si2", [(0, 0, 0), (0, 0, r)]) for r in (1.9, 2.3, 3.0)]
    frames = [Atoms("Si"), *dimers, *(shaken(bulk("Si"), seed, 0.03, 0.01) for seed in range(900))]
    before = replace(compact_model().unfenced, baseline=None)
    lessons = [lesson_on(before, own, own.atoms) for own in read_examples(frames, {})[0]]
    lessons[0] = lessons[0].less({"energy": 1.0})
    after = with_lone_atoms_exact(before, lessons)
    assert_close(predict(after, frames[0]).energy, lessons[0].labels["energy"], 1e-9)
    assert differences(after, before, dimers)[0] < 0.05
    assert differences(after, before, frames[4:40])[1] < 1e-4


def test_the_record_is_of_the_model_that_is_returned():
    written = compact_model().errors["compaction"]["written"]
    found = differences(compact_model(), crystal_model(), crystal_frames())
    assert (written["energy"], written["forces"]) == pytest.approx(found)


def test_a_frame_that_the_last_stage_ruins_is_named(hurried, monkeypatch):
    full = crystal_model().unfenced  # before the patch, since a fit ends in the same step
    wall = PairTable({"Si-Si": ([1.0, 1.3, 1.6, 1.9], [900, 400, 100, 0])})
    monkeypatch.setattr(
        finishing, "with_core", lambda model, _: replace(model, baseline=potential_of(wall))
    )
    frames = [*crystal_frames()[:8], Atoms("Si2", [(0, 0, 0), (0, 0, 1.8)])]
    with pytest.warns(GAPWarning, match="far from the full model's in frame 8"):
        full.compact(frames, tolerance=2, seed=1)


@pytest.mark.parametrize("key", ["config_weight", "force_sigma"])
def test_frames_that_matter_more_are_matched_more_closely(hurried, key):
    usual = crystal_model().settings["noise"]["force"]
    squeezed = [shaken(bulk("Si", "fcc", 3.8, cubic=True), seed, 0.15, 0.02) for seed in range(6)]
    frames, found = [*squeezed, *map(bare, crystal_frames()[:12])], []
    for weight in (1e-2, 1e2):
        for atoms in squeezed:
            atoms.info[key] = weight if key == "config_weight" else usual / weight**0.5
        small = crystal_model().unfenced.compact(frames, tolerance=50)
        found.append(differences(small, crystal_model().unfenced, squeezed)[1])
    assert found[1] < 0.6 * found[0]


def test_every_level_is_learnt_but_baselines_and_longer_terms_stay(hurried):
    frames, long = silicon_set(6), replace(PAIR, descriptor=Distance2b(cutoff=4.6))
    lower = GAPTrainer([SMALL_SOAP, long], baseline=ZBL(cutoff=2.5), noise=Noise(), e0=-1).fit(
        frames
    )
    upper = GAPTrainer([PAIR], baseline=GAPCalculator(lower), noise=Noise(), e0=-2).fit(frames)
    teacher = Teacher.of(upper)
    rest = GAPModel(terms=tuple(teacher.kept), e0={"Si": 0}, baseline=teacher.baseline)
    parts = [predict(part, frames[0]).energy for part in (teacher.learnt, rest, upper)]
    assert_close(parts[0] + parts[1] + len(frames[0]) * teacher.e0["Si"], parts[2], 1e-8)
    small = upper.compact(frames, tolerance=50)
    assert small.baseline == lower.baseline and small.terms[0] is lower.terms[1]
    assert [term.display_name for term in small.terms] == ["Distance2b Si-Si", "MixedSOAP Si"]


def test_a_baseline_that_files_cannot_hold_is_asked_for_again(hurried, tmp_path):
    class Own(EMT):
        pass

    frames = [label(copper(seed), EMT()) for seed in range(3)]
    full = GAPTrainer([SMALL_SOAP], baseline=Own(asap_cutoff=True), noise=Noise()).fit(frames)
    full.compact(frames, tolerance=1).save(tmp_path / "model.h5")
    with pytest.raises(GAPError, match="Pass that calculator"):
        GAPModel.load(tmp_path / "model.h5")
    small = GAPModel.load(tmp_path / "model.h5", baseline=Own(asap_cutoff=True))
    assert differences(small, full, frames)[1] < 0.02


def test_one_perfect_crystal_is_enough_to_run(hurried):
    small = crystal_model().compact(bulk("Si"), tolerance=5)
    assert differences(small, crystal_model(), [bulk("Si")])[0] < 0.05


def test_frames_outside_the_fence_are_left_out(hurried):
    wild = shaken(warm_silicon(0), 0, rattle=0.5)
    with pytest.warns(GAPWarning, match="leans on its fence in frame 4"):
        small = crystal_model().compact([*crystal_frames()[:4], wild], tolerance=5)
    assert predict(small, wild).fence_energy > 1
    with pytest.raises(GAPError, match="every frame lies outside"):
        crystal_model().compact([wild])


def test_elements_that_the_frames_lack_are_refused_afterwards(hurried):
    full = random_model(SMALL_SOAP.descriptor, SMALL_SOAP.kernel)
    with pytest.warns(GAPWarning, match="the frames hold no C"):
        small = full.compact(FRESH[:3], tolerance=5)
    with pytest.raises(GAPError, match="knows only Si"):
        predict(small, carbide())


@pytest.mark.parametrize("tolerance", [1e-5, None])
def test_a_tolerance_that_is_out_of_reach_gets_a_warning(hurried, capsys, tolerance):
    with pytest.warns(GAPWarning, match=f"No size came within {tolerance or ''}"):
        small = crystal_model().compact(crystal_frames(), tolerance=tolerance, verbose=True)
    held_out = small.errors["compaction"]["forces"]
    assert f"{held_out:.4f} eV/Å, which misses" in capsys.readouterr().out


def test_a_last_training_that_goes_astray_gets_a_warning(hurried, monkeypatch):
    def spoil_at_last(student, *details):
        training.train(student, *details)
        student.parameters.constants[:] += 5.0 * ("finishing" in details)

    monkeypatch.setattr(courses, "train", spoil_at_last)
    with pytest.warns(GAPWarning, match="went astray"):
        crystal_model().compact(crystal_frames(), tolerance=5)


def test_labels_that_cannot_be_read_do_not_stop_it(hurried):
    frames = [label(atoms, StillingerWeber()) for atoms in FRESH[:3]]
    frames[1].positions += 0.01  # its labels are stale
    assert "overall" not in crystal_model().compact(frames, tolerance=5).errors


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ([], {}, "no frames"),
        ("train.xyz", {}, "read_frames"),
        ([carbide()], {}, "frame 0.*knows only Si"),
        ([Atoms()], {}, "frame 0.*no atoms"),
        ([Atoms("Si")], {}, "no two atoms"),
        (FRESH, {"tolerance": 0}, "tolerance must be greater"),
        (FRESH, {"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_is_named(frames, options, message):
    with pytest.raises(GAPError, match=message):
        crystal_model().unfenced.compact(frames, **options)


def test_a_model_with_no_soap_is_sent_to_tabulation():
    with pytest.raises(GAPError, match="tabulate"):
        random_model(Distance2b(cutoff=3), SquaredExponential(theta=1)).compact([carbide()])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", crystal_frames()[:8])
    ase.io.write("test.xyz", crystal_frames()[8:])
    crystal_model().save("full.h5")


def test_the_command_reports_before_and_after(hurried, files, capsys):
    words = "compact full.h5 train.xyz -o small.h5 --test test.xyz --tolerance 5"
    assert main(words.split()) == 0 and main(["info", "small.h5"]) == 0
    said = capsys.readouterr()
    for part in ("within 5 eV/Å", "9 channels", "µs per atom", "times as fast", "the test set"):
        assert part in said.out
    assert "Compacted to a tolerance of 5" in said.out and "finishing" in said.err
    assert size_of(GAPModel.load("small.h5")) == 9


@pytest.mark.parametrize("fence", ["--fence", "--no-fence"])
def test_fit_goes_on_to_compact(hurried, files, capsys, fence):
    words = "fit train.xyz -o small.h5 --preset fast --compact --tolerance 5 --validate 0.25 -q"
    assert main([*words.split(), fence]) == 0 and capsys.readouterr().out == ""
    model = GAPModel.load("small.h5")
    assert size_of(model) == 9 and bool(model.fence) == (fence == "--fence")
    assert model.errors.keys() >= {"overall", "validation", "compaction"}


def test_an_interrupted_compaction_leaves_the_full_model(files, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(courses, "train", interrupt)
    assert (
        main(["fit", "train.xyz", "-o", "model.h5", "--preset", "fast", "--compact", "-q"]) == 130
    )
    assert GAPModel.load("model.h5").posterior is not None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("compact full.h5 train.xyz -o full.h5", "also an input"),
        ("compact full.h5 train.xyz -o small.h5 --tolerance -1", "greater than zero"),
        ("fit train.xyz -o small.h5 --tolerance 0.1", "Add --compact"),
        ("fit train.xyz -o small.h5 --compact --gap PAIR", "only a model with a SOAP"),
    ],
)
def test_the_commands_refuse_before_any_work(files, capsys, monkeypatch, words, message):
    monkeypatch.setattr(courses, "train", None)
    assert main([PAIR_STRING if word == "PAIR" else word for word in words.split()]) == 1
    assert message in capsys.readouterr().err


def test_the_report_takes_it(files):
    compact_model().save("small.h5")
    assert main(["report", "small.h5", "test.xyz", "--seconds", "0", "-o", "report.html"]) == 0
    assert compact_model().summary() in Path("report.html").read_text()


@pytest.mark.long
def test_memory_does_not_grow_with_the_frames(hurried, monkeypatch):
    monkeypatch.setattr(spool, "_ATOMS_IN_MEMORY", 500)
    monkeypatch.setattr(batches, "_ATOMS_IN_A_SAMPLE", 200)
    monkeypatch.setattr(sampling, "_VECTORS_IN_A_FOLD", (100, 100))
    monkeypatch.setattr(training, "_FEWEST_STEPS", 5)
    monkeypatch.setattr(courses, "_TRIAL", np.array([1.0, 5.0]))
    monkeypatch.setattr(compaction, "_LAST_TRAINING", 5.0)
    frame, peaks = bare(warm_silicon(0)).repeat((2, 2, 2)), []
    for count in (2, 10, 60):  # the first loads the compiled code
        frames = spool.Spool(shaken(frame, seed, 0.005, 0) for seed in range(count))
        examples = read_examples(frames, {})[0]
        tracemalloc.start()
        compaction.Compaction(crystal_model(), examples, tolerance=50, threads=1).run()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The lessons of the further frames would take 1.5 MB, and their neighbours 40 MB.
    assert peaks[2] < peaks[1] + 0.7e6
