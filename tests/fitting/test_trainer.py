"""The fit: its solution, its noise, its e0 and what it reports."""

import copy
import tracemalloc

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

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
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import main
from ase_gap.data.holdout import held_out
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score
from ase_gap.descriptors import SOAP, Angle3b, Distance2b
from ase_gap.fitting.linear.factor import Factor
from ase_gap.kernels import Polynomial, SquaredExponential
from tests.support import (
    PAIR,
    PAIR_STRING,
    assert_close,
    assert_same_predictions,
    attach,
    carbide,
    gap_fit,
    instances_of,
    label,
    public_data,
    quippy_calculator,
    random_model,
    silicon,
    silicon_set,
)

GRID = Term(PAIR.descriptor, PAIR.kernel, sparse_points=np.linspace(2, 4, 8)[:, None])

pytestmark = pytest.mark.filterwarnings("ignore:there are no forces")


def fit(frames, **options):
    return GAPTrainer([GRID], **{"e0": 0, "noise": Noise()} | options).fit(frames)


def assert_same_fit(first, second):
    assert_same_predictions(first, second, silicon(99), 1e-8)


def with_energy(atoms, energy):
    atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return atoms


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("width", [6, 128, 129, 302])
def test_streamed_and_merged_factors_are_least_squares(width, threads):
    rng = np.random.default_rng(0)
    batches = [rng.normal(size=(rows, width)) for rows in (1, 70, 300, 2, 40, 9, 90)]
    narrow = rng.normal(size=(20, width - 3))
    stacked = np.vstack([*batches, np.pad(narrow, ((0, 0), (3, 0)))])
    factor, other = Factor(width), Factor(width)
    assert len(list(factor.fold([*batches[:3], narrow], threads))) == 4
    list(other.fold(batches[3:5], threads))
    other.add(batches[5])
    factor.merge(other, threads=threads)
    factor.add(batches[6])
    factor.settle()
    assert factor.count == len(stacked)
    solution = factor.solve(factor.last_columns(1)[:-1, 0])
    assert_close(solution, np.linalg.lstsq(stacked[:, :-1], stacked[:, -1])[0], 1e-11)
    whitened = factor.whiten(stacked[:, :-1])
    assert_close(whitened.T @ whitened, np.eye(width - 1), 1e-11)


def test_a_fit_to_dimer_energies_is_the_closed_form():
    r, points = np.linspace(1.8, 2.9, 9), GRID.sparse_points[:, 0]
    frames = [with_energy(Atoms("Si2", [(0, 0, 0), (x, 0, 0)]), np.sin(3 * x)) for x in r]
    design = 2 * np.exp(-0.5 * ((r[:, None] - points) / 0.6) ** 2)
    prior = np.exp(-0.5 * ((points[:, None] - points) / 0.6) ** 2) + 1e-3 * np.eye(8)
    variance = 2 * 0.1**2
    expected = np.linalg.solve(prior * variance + design.T @ design, design.T @ np.sin(3 * r))
    model = fit(frames, noise=Noise(energy=0.1), jitter=1e-3)
    assert_close(model.terms[0].coefficients, expected, 1e-10)


@pytest.mark.slow
def test_the_fit_is_gap_fits_when_the_sparse_points_are_pinned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = GAPCalculator(random_model(Angle3b(cutoff=3.5), SquaredExponential(theta=1)))
    kinds = [("energy", "forces", "stress"), ("energy",), ("forces",), ("energy", "stress")]
    frames = [label(carbide(seed), truth, kinds[seed % 4]) for seed in range(12)]
    frames[0].info.update(energy_sigma=0.02, force_sigma=0.3, virial_sigma=0.07)
    frames[2].arrays["force_atom_sigma"] = np.linspace(0.02, 0.1, 4)
    frames[4].arrays["force_component_sigma"] = np.linspace(0.02, 0.1, 12).reshape(4, 3)
    frames[6].arrays["force_mask"] = np.array([True, False, False, True])
    frames[7].info["virial_component_sigma"] = np.array([1, 2, 3, 2, 4, 5, 3, 5, 6]) / 50
    frames[8].info["config_type"] = frames[9].info["config_type"] = "rough"

    terms = [
        "distance_2b cutoff=4 Z1=6 Z2=14 covariance_type=ard_se theta_fac=0.2 delta=1 f0=0.1",
        "angle_3b cutoff=3.4 Z=14 covariance_type=ard_se theta_uniform=1 delta=0.2",
        'soap cutoff=3.8 n_max=3 l_max=2 atom_sigma=0.5 n_species=2 species_Z="14 6" '
        "covariance_type=dot_product zeta=3 delta=0.5 covariance_sigma0=0.2",
    ]
    for index, text in enumerate(terms):
        descriptor = GAPTrainer(f"{text} add_species=F n_sparse=1").terms[0].descriptor
        found = instances_of(descriptor, carbide(50))[1]
        np.savetxt(f"points{index}", np.c_[found.weights, found.values][:6].ravel())
        terms[index] += f" add_species=F sparse_method=file sparse_file=points{index}"
    gap = " : ".join(terms)

    noise = Noise(energy=0.004, force=0.05, virial=0.02, config_types={"rough": Noise()})
    ours = GAPTrainer(gap, noise=noise, e0="average", jitter=1e-7).fit(frames)
    theirs = gap_fit(
        tmp_path,
        frames,
        f"gap={{{gap}}}",
        "default_sigma={0.004 0.05 0.02 0}",
        "config_type_sigma={rough:0.002:0.1:0.05:0}",
        *["e0_method=average", "sparse_jitter=1e-7", "force_parameter_name=forces"],
    )
    assert_same_predictions(ours, quippy_calculator(theirs), carbide(99), 1e-6)


def test_stillinger_weber_is_learnt():
    angle = Term(Angle3b(cutoff=3.8), SquaredExponential(theta=1.5), n_sparse=300)
    model = GAPTrainer([PAIR, angle], noise=Noise(force=0.01), e0=0).fit(silicon_set(50))
    errors = score(remainders(model, read_examples(silicon_set(5, first=100))[0], 1))
    assert errors["overall"]["forces"]["rmse"] < 0.05  # the forces themselves are 2 eV/Å
    assert errors["overall"]["energy"]["rmse"] < 0.002


@pytest.mark.slow
def test_real_silicon():
    soap = SOAP(cutoff=5, n_max=6, l_max=4, atom_sigma=0.5)
    trainer = GAPTrainer(
        [PAIR, Term(soap, Polynomial(zeta=4), n_sparse=300)], noise=Noise(virial=None)
    )
    model = trainer.fit(read_frames(public_data("Si_train.xyz"))[::3])
    errors = score(remainders(model, read_examples(read_frames(public_data("Si_test.xyz")))[0], 1))
    assert errors["overall"]["forces"]["mae"] < 0.11


def test_only_the_residual_is_learnt(frames):
    model = fit(frames, baseline=StillingerWeber())
    assert np.abs(model.terms[0].coefficients).max() < 1e-8
    assert_same_predictions(model, StillingerWeber(), silicon(99), 1e-10)


@pytest.mark.slow
def test_the_model_depends_on_the_seed_and_not_on_the_threads():
    frames = silicon_set(60)
    term = Term(Angle3b(cutoff=3.5), SquaredExponential(theta=1), n_sparse=300)
    one, three, other = (
        GAPTrainer([term], seed=seed, threads=threads).fit(frames).terms[0]
        for seed, threads in ((0, 1), (0, 3), (1, 1))
    )
    assert np.array_equal(one.coefficients, three.coefficients)
    assert not np.array_equal(one.sparse_points, other.sparse_points)


@pytest.mark.slow
def test_no_design_matrix_is_held():
    points = np.linspace(2, 4, 400)[:, None]
    trainer = GAPTrainer(
        [Term(PAIR.descriptor, PAIR.kernel, sparse_points=points)], noise=Noise(), threads=1
    )
    frames = [label(silicon(repeat=2), StillingerWeber())] * 200
    trainer.fit(frames[:1])  # compiles
    tracemalloc.start()
    trainer.fit(frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 64 * 3 * 400 * 8 / 5


@pytest.mark.filterwarnings("ignore:there are no energies at all")
@pytest.mark.parametrize("kind", ["energy", "force", "virial"])
def test_switching_a_label_off_is_removing_it(frames, kind):
    stripped = copy.deepcopy(frames)
    for atoms in stripped:
        del atoms.calc.results[{"force": "forces", "virial": "stress"}.get(kind, kind)]
    assert_same_fit(fit(frames, noise=Noise(**{kind: None})), fit(stripped))


def test_sigmas_by_size_by_type_and_by_frame_agree(frames):
    reference = fit(frames, noise=Noise(energy=0.01, force=0.3, virial=0.2))
    sigmas = {"energy": 0.01 * 8**0.5, "force": 0.3, "virial": 0.2 * 8**0.5}
    assert_same_fit(fit(frames, noise=Noise(**sigmas, scale_by_size=False)), reference)
    for atoms in frames:
        atoms.info["config_type"] = 300
    by_type = Noise(force=0.3, config_types={300: {"energy": 0.01, "virial": 0.2}})
    assert_same_fit(fit(frames, noise=by_type), reference)
    for atoms in frames:
        atoms.info.update({f"{kind}_sigma": sigma for kind, sigma in sigmas.items()})
    assert_same_fit(fit(frames), reference)
    for atoms in frames:
        atoms.info["force_sigma"], atoms.arrays["force_atom_sigma"] = 9.0, np.full(8, 0.3)
    assert_same_fit(fit(frames), reference)


def test_masked_forces_have_no_say(frames):
    frames[0].arrays["force_mask"] = np.arange(8) < 3
    frames[1].arrays["force_mask"] = np.ones(8, dtype=bool)
    reference = fit(frames)
    frames[0].calc.results["forces"][:3] = 1e3
    assert_same_fit(fit(frames), reference)
    assert reference.errors["overall"]["forces"]["count"] == 3 * (64 - 11)


def test_a_config_type_that_no_frame_has(frames):
    with pytest.warns(GAPWarning, match="'defalt'.*Did you mean 'default'"):
        fit(frames, noise=Noise(config_types={"defalt": {"force": 1}}))


@pytest.mark.filterwarnings("ignore:duplicate frames")
def test_e0_methods():
    def frame(formula, energy):
        atoms = Atoms(formula)
        atoms.positions[:, 0] = 2.5 * np.arange(len(atoms))
        return with_energy(atoms, energy)

    bonded = [frame("Si2", -4.0), frame("SiC", -5.0), frame("SiC2", -8.0)]
    crystal = with_energy(Atoms("Si", cell=[2.5] * 3, pbc=True), -2.0)
    lone = [frame("Si", -0.5), frame("C", -1.25)]
    assert fit(bonded, e0=-1.5).e0 == {"C": -1.5, "Si": -1.5}
    assert fit(bonded, e0={"Si": 1, 6: 2, "H": 3}).e0 == {"C": 2, "Si": 1}
    assert fit(bonded, e0="average").e0["C"] == pytest.approx(-(2 + 2.5 + 8 / 3) / 3)
    for method in ("fit", None):
        assert fit([*bonded, crystal], e0=method).e0 == pytest.approx({"Si": -2, "C": -3})
    for method in ("isolated", None):
        assert fit([crystal, *bonded, *lone], e0=method).e0 == {"Si": -0.5, "C": -1.25}
    with pytest.raises(GAPError, match="no isolated atom of Si"):
        fit([*bonded, crystal, lone[1]], e0="isolated")
    with pytest.raises(GAPError, match="frame 3 and frame 5 .*differ"):
        fit([*bonded, *lone, frame("Si", -0.6)], e0="isolated")
    with pytest.raises(GAPError, match="no value for C"):
        fit(bonded, e0={"Si": 1})


def test_a_pair_of_elements_that_never_occurs_is_harmless(frames):
    model = GAPTrainer([PAIR], e0=-1).fit([*frames, with_energy(Atoms("C"), -1.0)])
    assert [len(term.coefficients) for term in model.terms] == [0, 0, 15]
    assert attach(Atoms("SiC", [(0, 0, 0), (2, 0, 0)]), model).get_potential_energy() == -2


def test_it_is_quiet_unless_asked(frames, capsys):
    frames[0].info["config_type"] = "odd\x1b[2J"
    model = fit(frames, noise=Noise(virial=None))
    assert capsys.readouterr() == ("", "")
    fit(frames, noise=Noise(virial=None), verbose=True)
    out, err = capsys.readouterr()
    assert "8 frames, from 'forces'" in out and "virial   switched off" in out
    assert "odd\\x1b[2J" in out and "fitting" in err

    misses = np.array([attach(atoms, model).get_forces() - atoms.get_forces() for atoms in frames])
    assert model.errors["overall"]["forces"]["mae"] == pytest.approx(np.abs(misses).mean())
    rmse = np.sqrt(np.mean(misses[1:] ** 2))
    assert model.errors["config_types"]["default"]["forces"]["rmse"] == pytest.approx(rmse)
    assert f"{rmse:.4f}" in out


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GAPTrainer([]), "list of Terms"),
        (lambda: GAPTrainer([PAIR], e0="isolate"), "Did you mean 'isolated'"),
        (lambda: GAPTrainer([PAIR], baseline=StillingerWeber), "ASE calculator"),
        (lambda: GAPTrainer([PAIR], noise=0.1), "must be a Noise"),
        (lambda: GAPTrainer([PAIR], threads=0), "threads"),
        (lambda: Noise(force=0), "give None"),
        (lambda: Noise(config_types={"a": {"forces": 1}}), "Did you mean 'force'"),
        (lambda: Term(PAIR.descriptor, PAIR.kernel, n_sparse=0), "n_sparse"),
        (lambda: Term(PAIR.kernel, PAIR.descriptor, n_sparse=1), "descriptor and then a kernel"),
        (lambda: Term(PAIR.descriptor, PAIR.kernel, n_sparse=1, sparse_method="cur"), "unknown"),
    ],
)
def test_bad_options_are_refused(build, message):
    with pytest.raises(GAPError, match=message):
        build()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Term(Distance2b(cutoff=0.5), PAIR.kernel, n_sparse=5), "Lengthen the cutoffs"),
        (
            Term(PAIR.descriptor, SquaredExponential(theta=1, delta=1e7), n_sparse=99),
            "Raise jitter",
        ),
        (Term(PAIR.descriptor, PAIR.kernel, sparse_points=np.ones((2, 3))), "1 columns"),
        (Term(PAIR.descriptor, PAIR.kernel, sparse_points=np.ones((10**6, 1))), "GB of memory"),
    ],
)
def test_impossible_fits_name_the_remedy(frames, term, message):
    with pytest.raises(GAPError, match=message):
        GAPTrainer([term], jitter=1e-8).fit(frames)


def test_validation_in_python_is_that_of_the_command(frames, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", frames)
    frames = read_frames("train.xyz")
    model = GAPTrainer(PAIR_STRING, validate=0.25, fence=True).fit(frames)
    assert (
        main(
            [
                "fit",
                "train.xyz",
                "-o",
                "m.h5",
                "--gap",
                PAIR_STRING,
                "--validate",
                "0.25",
                "--fence",
            ]
        )
        == 0
    )
    assert GAPModel.load("m.h5").errors == model.errors
    aside = [frames[index] for index in held_out(frames, 0.25, 0)]
    misses = [GAPCalculator(model).get_forces(atoms) - atoms.get_forces() for atoms in aside]
    found = model.errors["validation"]["overall"]["forces"]["mae"]
    assert found == pytest.approx(np.abs(np.concatenate(misses)).mean())
    assert model.errors["overall"]["frames"] == len(frames) - len(aside)
