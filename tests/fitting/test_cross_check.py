"""The labels check each other. Any warning that a test does not expect fails it."""

import re

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap import GAPTrainer, GAPWarning, Noise, Term, read_frames
from ase_gap.baselines import StillingerWeber
from ase_gap.cli import main
from ase_gap.data.labels import read_examples
from ase_gap.descriptors import Distance2b
from ase_gap.fitting.cross_check.check import cross_check
from ase_gap.fitting.fit import Fit
from ase_gap.kernels import SquaredExponential
from tests.support import PAIR, PAIR_STRING, assert_close, attach, public_data, silicon_set


def copper(count=12, strain=0.02, rattle=0.1):
    rng, frames = np.random.default_rng(0), []
    for _ in range(count):
        atoms = bulk("Cu", cubic=True)
        atoms.set_cell(atoms.cell @ (np.eye(3) + strain * rng.normal(size=(3, 3))), True)
        atoms.rattle(rattle, rng=rng)
        frames.append(scaled(attach(atoms, EMT())))
    return frames


def scaled(atoms, length=1, **factors):
    given = atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress()
    results = dict(zip(("energy", "forces", "stress"), given, strict=True))
    copy = atoms.copy()
    copy.set_cell(length * copy.cell, scale_atoms=True)
    copy.calc = SinglePointCalculator(
        copy, **{k: v * factors.get(k, 1) for k, v in results.items()}
    )
    return copy


def messages(frames, names=None):
    with pytest.warns(GAPWarning) as caught:
        cross_check(read_examples(frames, frame_names=names)[0])
    return " ".join(str(warning.message) for warning in caught)


PER_BOHR = units.Bohr / units.Hartree


@pytest.mark.parametrize("make", [copper, lambda: silicon_set(15)], ids=["Cu", "Si"])
@pytest.mark.parametrize(
    ("factors", "phrase"),
    [
        ({"stress": 1 / units.GPa}, "stresses are 160 times"),
        ({"stress": -10 / units.GPa}, "are -1602 times"),
        ({"stress": -1}, "stresses have the opposite sign to"),
        ({"stress": PER_BOHR * units.Bohr**2}, "stresses are 1/184 times"),
        ({"forces": -1}, "gradients"),
        ({"forces": PER_BOHR}, "energies are 51.4 times"),
        ({"energy": 1 / units.Hartree}, "energies are 1/27.2 times"),
        ({"energy": units.mol / units.kcal}, "energies are 23.1 times"),
        ({"energy": 1 / units.Hartree, "forces": PER_BOHR}, "energies are 1.89 times"),
        ({"energy": 1 / units.Ry, "stress": 1 / units.GPa}, "1/13.6 times.* 160 times"),
        ({"length": 1 / units.Bohr}, "in Bohr"),
        ({"length": 0.1}, "in nanometres"),
    ],
)
def test_the_factor_is_named_and_the_advice_cures_it(make, factors, phrase, tmp_path):
    frames = make()
    spoilt = [scaled(atoms, **factors) for atoms in frames]
    assert re.search(phrase, text := messages(spoilt))
    ase.io.write(tmp_path / "a.traj", spoilt)
    cured = read_frames(tmp_path / "a.traj", units=re.search(r"--units (\S+), or", text)[1])
    for found, wanted in zip(cured, frames, strict=True):
        assert_close(found.positions, wanted.positions, 1e-9)
        for name, value in wanted.calc.results.items():
            assert_close(found.calc.results[name], value, 1e-9)


@pytest.mark.parametrize(
    ("name", "cure"), [("stress", "stress=-eV,"), ("virial", "virial=-eV/A^3,")]
)
def test_a_stress_and_a_virial_under_each_others_names(name, cure):
    frames = copper()
    for atoms in frames:
        stress = atoms.calc.results.pop("stress")
        atoms.info[name] = -atoms.get_volume() * stress if name == "stress" else stress
    assert f"--units {cure}" in messages(frames)


def test_with_no_forces_to_go_by_the_energies_check_the_stresses():
    frames = copper(20, strain=0.04, rattle=0)
    cross_check(read_examples(frames)[0])
    assert "stress=-kbar" in messages([scaled(atoms, stress=-10 / units.GPa) for atoms in frames])


def test_one_wrong_part_of_a_set_is_named():
    frames = copper(24)
    frames[12:] = [scaled(atoms, stress=1 / units.GPa) for atoms in frames[12:]]
    names = [f"{'ab'[index // 12]}.xyz, frame {index % 12}" for index in range(24)]
    assert messages(frames, names).startswith("in b.xyz, the stresses are 160 times")
    for atoms in frames[12:]:
        atoms.info["config_type"] = "hot"
    assert messages(frames).startswith("in the hot frames, the stresses")


def test_every_fit_makes_the_check(tmp_path, capsys):
    frames = [scaled(atoms, stress=-1) for atoms in silicon_set(8)]
    with pytest.warns(GAPWarning, match="opposite sign"):
        GAPTrainer([PAIR], baseline=StillingerWeber(epsilon=1.5), exact=True).fit(frames)
    ase.io.write(path := tmp_path / "a.xyz", frames)
    line = ["fit", str(path), "-o", str(tmp_path / "m.h5"), "--gap", PAIR_STRING, "--dry-run"]
    assert main(line) == 0 and "--units stress=-eV/A^3" in capsys.readouterr().err
    assert main([*line, "--units", "stress=-eV/A^3"]) == 0 and not capsys.readouterr().err


def test_a_model_that_is_too_small_raises_no_alarm():
    term = Term(Distance2b(cutoff=2.7), SquaredExponential(theta=1), n_sparse=2)
    errors = GAPTrainer([term], noise=Noise(virial=0.001)).fit(copper()).errors["overall"]
    assert errors["forces"]["rmse"] > 0.1


def test_noble_gases_are_not_taken_for_bohr():
    frames = [bulk(name, "fcc", a=a) for name, a in (("Ne", 4.43), ("Ar", 5.26))]
    cross_check(read_examples(frames)[0])
    assert "Bohr" in messages([bulk("Ar", "fcc", a=5.26 / units.Bohr)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Si_train", "Si_test", "Mo_train", "Mo_test", "SiC"])
def test_public_sets_are_sound_whole_and_by_type_but_not_when_spoilt(name):
    frames = read_frames(public_data(f"{name}.xyz"))
    examples = read_examples(frames)[0]
    cross_check(examples)
    for kind in {one.config_type for one in examples}:
        cross_check([one for one in examples if one.config_type == kind])
    for atoms in frames:
        (atoms.calc.results if atoms.calc else atoms.arrays)[
            "forces" if atoms.calc else "dft_force"
        ] *= -1
    with pytest.warns(GAPWarning, match="gradients"):
        Fit(GAPTrainer([PAIR]), frames)
