"""Curvatures, Hessians and per-atom properties as labels."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase.calculators.calculator import PropertyNotImplementedError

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
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.labels import read_examples
from ase_gap.descriptors import EAMDensity
from ase_gap.geometry.copies import bare
from ase_gap.potential import potential_of
from tests.formats.test_quip_files import SOAP_TERM, labelled, pair_model
from tests.support import (
    PAIR,
    PAIR_STRING,
    assert_close,
    assert_same_predictions,
    attach,
    carbide,
    gap_fit,
    label,
    quippy_calculator,
    silicon,
    silicon_set,
)

PINNED = SOAP_TERM.replace("n_sparse=8", "zeta=2 sparse_method=index_file sparse_file=indices")
PINNED = f"gap={{{PINNED} add_species=F n_species=2 species_Z={{{{14 6}}}}}}"


def hessian_of(calculator, atoms, step=1e-4):
    def forces(index, amount):
        moved = attach(atoms, calculator)
        moved.positions.flat[index] += amount
        return moved.get_forces().ravel()

    return np.array([forces(n, -step) - forces(n, step) for n in range(3 * len(atoms))]) / (
        2 * step
    )


def with_curvatures(atoms, calculator, count=3, name="hessian"):
    hessian, rng = hessian_of(calculator, atoms), np.random.default_rng(len(atoms))
    atoms.info[f"n_{name}"] = count
    for number in range(1, count + 1):
        direction = atoms.arrays[f"{name}{number}"] = rng.normal(size=(len(atoms), 3))
        unit = direction.ravel() / np.linalg.norm(direction)
        atoms.info[f"{name}{number}"] = unit @ hessian @ unit
    return atoms


def both_fits(tmp_path, monkeypatch, frames, *options):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "indices").write_text("1\n2\n5\n6\n11\n16\n")
    theirs = gap_fit(tmp_path, frames, PINNED, *options)
    assert main(["gap_fit", "at_file=train.xyz", "gp_file=ours.xml", PINNED, *options]) == 0
    return GAPCalculator("ours.xml"), quippy_calculator(theirs)


@pytest.mark.slow
def test_curvatures_are_fitted_as_by_gap_fit(tmp_path, monkeypatch):
    frames = labelled(count=7)
    for atoms in frames[4:]:  # since QUIP's sparse indices count its displaced frames too
        with_curvatures(atoms, pair_model(), name="curve")
    frames[5].info["hessian_sigma"] = 0.3
    options = "e0=0 force_parameter_name=forces hessian_parameter_name=curve hessian_delta=0.02"
    fits = both_fits(
        tmp_path, monkeypatch, frames, "default_sigma={0.1 1 1 0.02}", *options.split()
    )
    assert_same_predictions(*fits, carbide(99), 1e-6)
    assert (
        main(["gap_fit", "at_file=train.xyz", PINNED, "default_sigma={1 1 1 0}", *options.split()])
        == 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("form", ["directions", "matrix", "phonopy"])
def test_curvatures_alone_recover_a_potential_over_its_baseline(form, exact):
    """QUIP adds the baseline's curvature, and leaves out the slope of the cutoff."""
    pairs = GAPTrainer([PAIR], noise=Noise(), e0=0).fit(silicon_set(3))
    truth = GAPCalculator(replace(pairs, baseline=potential_of(StillingerWeber())))
    frames = [bare(silicon(seed)) for seed in range(2 - exact)]
    for atoms in frames:
        atoms.info["hessian_delta"] = 1e-3 if exact else 1e-4  # an exact fit differences twice
        if form == "directions":
            with_curvatures(atoms, truth, count=24)
        else:
            matrix = hessian_of(truth, atoms)
            blocks = matrix.reshape(8, 3, 8, 3).swapaxes(1, 2)
            atoms.info["REF_hessian"] = matrix if form == "matrix" else blocks
    term = Term(PAIR.descriptor, PAIR.kernel, sparse_points=pairs.terms[0].sparse_points)
    noise = Noise(energy=None, force=None, virial=None, hessian=1e-3)
    model = GAPTrainer([term], noise=noise, baseline=StillingerWeber(), exact=exact).fit(frames)
    assert model.errors["overall"]["hessian"]["rmse"] < 2e-3
    wanted = hessian_of(pairs, frames[0])
    found = hessian_of(model.only(model.terms), frames[0])
    assert np.abs(found - wanted).max() < 0.01 * np.abs(wanted).max()


def test_hessians_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", [with_curvatures(atoms, pair_model()) for atoms in labelled()])
    fit = ["fit", "train.xyz", "-o", "m.h5", "--gap", f"{SOAP_TERM} zeta=2", "--e0", "0"]
    assert main([*fit, "--hessian-noise", "0.1", "--checkpoint", "c.h5"]) == 0
    assert main(["eval", "m.h5", "train.xyz", "--hessian-key", "hessian"]) == 0
    printed = capsys.readouterr()
    assert printed.out.count("curvature (eV/Å²)") == 2 and "hessian" not in printed.err
    assert GAPTrainer.from_model(GAPModel.load("m.h5")).noise.hessian == 0.1


@pytest.mark.parametrize(
    ("option", "field"), [("--hessian-noise", "hessian"), ("--force-scale", "force_scale")]
)
def test_one_option_leaves_the_other_sigmas_to_be_tuned(tmp_path, monkeypatch, option, field):
    monkeypatch.chdir(tmp_path)
    frames = (
        labelled()
        if field == "force_scale"
        else [with_curvatures(a, pair_model()) for a in labelled()]
    )
    ase.io.write("train.xyz", frames)
    fit = ["fit", "train.xyz", "-o", "m.h5", "--gap", PAIR_STRING, "--e0", "0", option, "0.125"]
    assert main(fit) == 0
    model = GAPModel.load("m.h5")
    noise = GAPTrainer.from_model(model).noise
    assert getattr(noise, field) == 0.125 and model.settings["noise_tuned"]
    assert noise.force not in (None, Noise.force) and not noise.tune
    assert GAPTrainer.from_model(model, energy_weight=2).noise == Noise(**{field: 0.125}, tune=True)

    # A fit that was begun untuned goes on so.
    assert main([*fit, "--checkpoint", "c.h5", "--noise", "0.002", "0.1", "0.05"]) == 0
    assert main([*fit, "--checkpoint", "c.h5"]) == 0
    assert GAPTrainer.from_model(GAPModel.load("m.h5")).noise == Noise(**{field: 0.125})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda atoms: atoms.info.pop("hessian2"), "hessian2 must be both a curvature and"),
        (lambda atoms: atoms.arrays["hessian1"].fill(0), "direction hessian1 is zero"),
        (lambda atoms: atoms.info.update(hessian3=np.nan), "hessian3 must be a finite"),
    ],
)
def test_broken_curvatures_are_named(frames, damage, message):
    damage(with_curvatures(frames[1], StillingerWeber()))
    with pytest.raises(GAPError, match=f"frame 1: .*{message}"):
        GAPTrainer([PAIR], noise=Noise(hessian=0.1)).fit(frames)


def test_a_sigma_with_no_such_label_is_named(frames):
    with pytest.warns(GAPWarning, match="sigma is given for the hessian, but no frame"):
        GAPTrainer([PAIR], noise=Noise(hessian=0.1)).fit(frames)


def volumes(atoms):
    """A smooth function of each atom's surroundings, with a large constant for each element."""
    density = EAMDensity(cutoff=4.0).compute(atoms).values[:, 0]
    return atoms.numbers + 1 / (1 + density)


def with_volumes(seeds):
    frames = [carbide(seed).repeat((1, 2, 1)) for seed in seeds]
    for seed, atoms in zip(seeds, frames, strict=True):
        atoms.rattle(0.1, seed=seed)
        atoms.arrays["volume"], atoms.info["energy"] = volumes(atoms), -1.0 * seed
    return frames


@pytest.mark.slow
def test_a_local_property_is_fitted_as_by_gap_fit(tmp_path, monkeypatch):
    frames = with_volumes(range(4))
    frames[0].arrays["local_property_mask"] = np.arange(8) % 3 > 0
    frames[0].arrays["volume"][0] = 1e3
    frames[1].info["local_property_sigma"] = 0.05
    options = """default_sigma={1 1 1 1} e0=0 local_property0={C:6.5:Si:14.5}
        local_property_parameter_name=volume default_local_property_sigma=0.01""".replace("\n", "")
    options = [*options.split(), "energy_parameter_name=none"]
    ours, theirs = both_fits(tmp_path, monkeypatch, frames, *options)
    assert_close(
        *(attach(carbide(9), one).get_potential_energies() for one in (ours, theirs)), 1e-7
    )
    assert main(["gap_fit", "at_file=train.xyz", PINNED, *options[:-1]]) == 1


@pytest.mark.parametrize("unit", [1, 1e5])
def test_a_property_needs_no_options_and_gives_no_energy(unit, tmp_path):
    frames, fresh = with_volumes(range(20)), with_volumes([99])[0].repeat(2)
    fresh.rattle(0.05, seed=0)
    for atoms in frames:
        atoms.arrays["volume"] *= unit
    GAPTrainer(local_property_key="volume", preset="fast").fit(frames).save(tmp_path / "m.h5")
    model = GAPModel.load(tmp_path / "m.h5")
    fresh.calc = GAPCalculator(model)
    errors = fresh.calc.get_property("volume", fresh) / unit - volumes(fresh)
    spread = np.std([volumes(atoms) - atoms.numbers for atoms in frames])
    assert np.sqrt(np.mean(errors**2)) < 0.1 * spread  # the mean of each element would give 1
    assert model.local_property == "volume" and not model.fence and model.baseline is None
    for ask in (fresh.get_forces, fresh.get_potential_energy):
        with pytest.raises(PropertyNotImplementedError, match="gives only 'volume'"):
            ask()
    with pytest.raises(GAPError, match="no energy or forces"):
        model.compact(frames)
    again = GAPCalculator(GAPTrainer.from_model(model).fit(frames))
    assert_close(again.get_property("volume", fresh) / unit - volumes(fresh), errors, 1e-5)


def test_charges_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames = with_volumes(range(12))
    for atoms in frames:
        atoms.arrays["charges"] = atoms.arrays.pop("volume") - atoms.numbers
    ase.io.write("train.xyz", frames)
    ase.io.write("new.xyz", bare(frames[0]))
    fit = "fit train.xyz -o q.h5 --local-property-key charges --preset fast --validate 0.2"
    assert main(fit.split()) == 0 and main(["eval", "q.h5", "train.xyz"]) == 0
    assert main(["eval", "q.h5", "new.xyz", "-o", "out.xyz"]) == 0
    printed = capsys.readouterr()
    assert printed.out.count("local property") == 3 and "warning" not in printed.err
    found = ase.io.read("out.xyz").arrays["gap_charges"]
    assert_close(found, frames[0].arrays["charges"], 0.005)
    assert_close(attach(bare(frames[0]), GAPCalculator("q.h5")).get_charges(), found, 1e-7)
    assert main(["check", "q.h5", "train.xyz"]) == 1


def test_an_exact_fit_of_a_property_passes_through_it():
    term = Term(EAMDensity(cutoff=4.0), PAIR.kernel)
    options = {"local_property_key": "volume", "noise": Noise(local_property=1e-4), "exact": True}
    model = GAPTrainer([term], **options).fit(with_volumes(range(3)))
    assert model.errors["overall"]["local_property"]["rmse"] < 2e-4


def test_convert_keeps_the_weight_that_a_frame_gives_its_curvatures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    atoms = with_curvatures(label(silicon(0), StillingerWeber()), StillingerWeber())
    atoms.info.update(config_weight=4.0, config_stress_weight=2.0)
    ase.io.write("given.xyz", atoms)
    assert main(["convert", "given.xyz", "clean.xyz"]) == 0
    (example,), _ = read_examples(
        read_frames("clean.xyz"), dict.fromkeys([*USUAL_SOURCES, "hessian"])
    )
    assert example.weights == {"energy": 4, "forces": 4, "virial": 8, "hessian": 4}
