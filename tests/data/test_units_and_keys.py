"""Units are converted, and nothing that looks like a label or a weight is ignored in silence."""

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms

from ase_gap import GAPError, GAPWarning, Noise, read_frames
from ase_gap.cli import main
from ase_gap.data.labels import read_examples
from ase_gap.data.units import parse_unit
from tests.data.test_labels import fit, renamed
from tests.support import PAIR_STRING, assert_close, assert_same_predictions, silicon

HARTREE, BOHR, KCAL = 27.211386, 0.52917721, 0.04336410  # CODATA, apart from ASE's table


@pytest.mark.parametrize(
    ("quantity", "spellings", "size"),
    [
        ("energy", "Hartree,Ha,au,a.u.,hartrees,Eh", HARTREE),
        ("energy", "kcal/mol,kcal mol^-1,kcal·mol⁻¹,kcal_per_mol", KCAL),
        ("energy", "kJ/mol", KCAL / 4.184),
        ("force", "a.u.,hartree/bohr,Ha/a0,Hartree / Bohr", HARTREE / BOHR),
        ("force", "Ry/au", HARTREE / BOHR / 2),
        ("force", "kcal/mol/angstrom,kcal/(mol*A),kcal/mol/Ang,kcal mol-1 Å-1", KCAL),
        ("force", "-eV/Å", -1),
        ("stress", "eV/A^3,eV/Ang3,eV/Å³,eV/angstrom**3", 1),
        ("stress", "GPa,gpa", 1 / 160.21766),
        ("stress", "kbar,kB", 1 / 1602.1766),
        ("stress", "au", HARTREE / BOHR**3),
        ("length", "bohr,au", BOHR),
        ("length", "nm", 10),
    ],
)
def test_spellings_of_units(quantity, spellings, size):
    for text in spellings.split(","):
        assert parse_unit(quantity, text).factor(2, 3) == pytest.approx(size, 1e-6), text


@pytest.mark.parametrize(
    "text", ["furlong", "kcal", "eV/A", "GPa", "", "2 eV", "eV/mol", "eV*atom"]
)
def test_what_is_no_energy(text):
    with pytest.raises(GAPError, match="no unit of energy"):
        parse_unit("energy", text)


def one_frame(tmp_path, keys, column="forces", **options):
    header = f'Lattice="5 0 0 0 5 0 0 0 5" Properties=species:S:1:pos:R:3:{column}:R:3 {keys}'
    (tmp_path / "a.xyz").write_text(f"2\n{header}\nSi 0 0 0 1 0 0\nSi 2 0 0 -1 0 0\n")
    return read_frames(tmp_path / "a.xyz", **options)[0]


def labels_of(atoms, **keys):
    usual = dict.fromkeys(["energy", "forces", "stress", "virial"])
    labels = read_examples([atoms], usual | keys)[0][0].labels
    return [np.ravel(label)[0] for label in labels.values()]


@pytest.mark.parametrize(
    ("keys", "units", "expected"),
    [
        ("energy=2 energy-unit=hartree", None, [2 * HARTREE, 1]),
        ("TotEnergy=2 Energy_Units=au force-unit=a.u.", None, [2 * HARTREE, HARTREE / BOHR]),
        ("REF_energy=2 REF_energy_unit=kcal/mol", None, [2 * KCAL, 1]),
        ('energy=2 stress="1 1 1 0 0 0" stress-unit=GPa', None, [2, 1, -125 / 160.21766]),
        ('energy=2 stress="1 1 1 0 0 0" stress-unit=kbar', "stress=-kbar", [2, 1, 125 / 1602.1766]),
        ('energy=2 virials="1 1 1 0 0 0"', "atomic", [2 * HARTREE, HARTREE / BOHR, HARTREE]),
        (
            'energy=2 stresses="1 1 1 0 0 0"',
            "atomic",
            [2 * HARTREE, HARTREE / BOHR, -125 * HARTREE],
        ),
        ("energies=2", {"energy": "eV/atom"}, [4, 1]),
        ("energy=2 virial=1\t2\t3\t4\t5\t6", None, [2, 1, 1]),
    ],
)
def test_units_are_converted_once(tmp_path, keys, units, expected):
    atoms = one_frame(tmp_path, keys, units=units)
    assert labels_of(atoms) == pytest.approx(expected, 1e-6)
    ase.io.write(tmp_path / "again.xyz", atoms)
    assert labels_of(read_frames(tmp_path / "again.xyz")[0]) == pytest.approx(expected, 1e-6)


def test_a_label_that_only_its_key_names_is_converted_too(tmp_path):
    keys = "E=2 energy=5 e_unit=hartree"
    atoms = one_frame(tmp_path, keys, "energy_gradient", units="force=-kcal/mol/A")
    atoms.info["added_later"] = 3.0
    ase.io.write(tmp_path / "again.xyz", atoms)
    for frame in (atoms, *read_frames(tmp_path / "again.xyz")):
        found = labels_of(frame, energy="E", forces="energy_gradient")
        assert found == pytest.approx([2 * HARTREE, -KCAL], 1e-6)
        assert labels_of(frame, energy="added_later") == [3]


def test_a_hessian_follows_the_forces_and_the_lengths(tmp_path):
    matrix = " ".join(map(str, np.eye(6).ravel()))
    atoms = one_frame(tmp_path, f'hessian="{matrix}"', units="atomic")
    assert labels_of(atoms, hessian=None)[-1] == pytest.approx(HARTREE / BOHR**2, 1e-6)


def test_declarations_hold_for_frames_that_ase_read(tmp_path):
    one_frame(tmp_path, "energy=2 energy-unit=hartree length-unit=bohr")
    atoms = ase.io.read(tmp_path / "a.xyz")
    assert labels_of(atoms) == pytest.approx([2 * HARTREE, HARTREE / BOHR], 1e-6)
    assert read_examples([atoms])[0][0].atoms.positions[1, 0] == pytest.approx(2 * BOHR)
    assert atoms.get_potential_energy() == 2 and atoms.info["energy-unit"] == "hartree"


def test_units_that_cannot_be_used(tmp_path):
    with pytest.raises(GAPError, match="a.xyz: frame 0: energy-unit: 'furlong' is no unit"):
        one_frame(tmp_path, "energy=2 energy-unit=furlong")
    with pytest.warns(GAPWarning, match="declares another unit of energy"):
        assert labels_of(one_frame(tmp_path, "energy=2 e_unit=eV", units="energy=Ry"))[0] == 2
    for units, message in (("hartree", "write units as in"), ("enrgy=Ry", "Did you mean")):
        with pytest.raises(GAPError, match=message):
            one_frame(tmp_path, "energy=2", units=units)


@pytest.mark.parametrize(
    "names",
    [
        {"energy": "TotEnergy", "forces": "DFTForces", "virial": "virials"},
        {"energy": "dft_energy_eV", "virial": "REF_virials"},
        {"energy": "totalenergy", "stress": "Stresses", "shape": (6,)},
    ],
)
def test_names_in_any_case_or_number(frames, names):
    copies = renamed(frames, **names)
    for atoms in copies:
        atoms.info.update(FermiEnergy=1.0, energy_converged=True)
        atoms.arrays.update(force_representation=np.full(8, "xyz"), force_norm=np.ones(8))
    assert_same_predictions(fit(copies), fit(frames), silicon(99), 1e-8)


@pytest.mark.parametrize(
    ("info", "arrays", "message"),
    [
        ({"stress_xx": 0.1}, {}, "'stress_xx' in frame 0 is not fitted"),
        ({"PressureTensor": np.eye(3)}, {}, "'PressureTensor' in frame 0 is not fitted"),
        ({"stress_sigma": 0.1}, {}, "stress_sigma is not used"),
        ({"loss_weight": 2}, {}, "loss_weight is not used"),
        ({}, {"weights": np.ones(8)}, "weights is not used"),
        ({"units": "a.u."}, {}, "units=a.u. in frame 0 is not applied"),
    ],
)
def test_what_is_not_used_is_named(frames, info, arrays, message):
    frames = renamed(frames)
    for atoms in frames:
        atoms.info.update(info, pressure=1.0, sigma=0.05)
        atoms.arrays.update(arrays)
    with pytest.warns(GAPWarning, match=message):
        fit(frames)


def test_missing_labels_list_what_they_could_be(frames):
    with pytest.warns(GAPWarning, match="no energies at all.* one of Etot is it"):
        fit(renamed(frames, energy="Etot"))
    with pytest.warns(GAPWarning, match="no forces at all.* have gradient;"):
        fit(renamed(frames, forces="gradient"))


def test_other_spellings_of_a_frames_keys(frames, tmp_path):
    others = renamed(frames)
    frames = renamed(frames)
    for usual, other in zip(frames[:4], others, strict=False):
        usual.info.update(config_type="007", energy_sigma=0.5, force_sigma=0.02)
        other.info.update({"Config-Type": "007", "Energy_Sigma": 0.5, "forces_sigma": 0.02})
        usual.arrays["force_mask"] = other.arrays["ForceMask"] = np.arange(8) < 2
    assert_same_predictions(model := fit(others), fit(frames), silicon(99), 1e-8)
    assert list(model.errors["config_types"]) == ["007", "default"]
    assert one_frame(tmp_path, "Config_type=007").info["config_type"] == "007"
    with pytest.raises(GAPError, match="mean the same, but differ"):
        one_frame(tmp_path, "Config_type=a config_type=b")


@pytest.mark.parametrize(
    ("key", "left_out"),
    [
        ("config_forces_weight", ["forces"]),
        ("config_energy_weight", ["energy"]),
        ("config_stress_weight", ["stress"]),
        ("config_weight", ["energy", "forces", "stress"]),
        ("Weight", ["energy", "forces", "stress"]),
    ],
)
def test_a_weight_of_zero_leaves_a_placeholder_out(frames, key, left_out):
    weighted = renamed(frames, stress="stress")
    for name in left_out:
        (weighted[2].arrays if name == "forces" else weighted[2].info)[name] *= np.nan
    weighted[2].info[key] = 0
    assert [len(one.labels) for one in read_examples(weighted)[0][1:3]] == [3, 3 - len(left_out)]
    counts = {
        kind: own["count"]
        for kind, own in fit(weighted).errors["overall"].items()
        if kind != "frames"
    }
    assert counts["forces"] == 24 * (8 - ("forces" in left_out))


def test_a_weight_divides_the_variance(frames):
    frames = renamed(frames, virial="virial")
    expected = fit(frames, noise=Noise(energy=0.001, force=0.05, virial=0.0125))
    for atoms in frames:
        atoms.info.update(config_weight=4, config_virials_weight=4.0)
    with pytest.warns(GAPWarning, match=r"weights \(4 to 16\).*divided by its root"):
        assert_same_predictions(fit(frames, noise=Noise()), expected, silicon(99), 1e-8)
    frames[1].info["config_weight"] = -1
    with pytest.raises(GAPError, match="frame 1: config_weight must"):
        fit(frames)


@pytest.mark.parametrize("name", ["set.json", "set.db"])
def test_a_databases_keys_and_data_are_kept(tmp_path, name):
    data = {"REF_forces": np.eye(3), "REF_stress": np.eye(3), "force_mask": [True, False, False]}
    atoms = Atoms("Si3", 2.3 * np.eye(3), cell=[6] * 3)
    ase.db.connect(tmp_path / name).write(atoms, REF_energy=-3.5, config_type="a", data=data)
    example = read_examples(read_frames(tmp_path / name))[0][0]
    assert (example.config_type, example.labels["energy"]) == ("a", -3.5)
    assert example.labels["forces"].sum() == 2 and example.labels["virial"][0] == pytest.approx(
        -216
    )


def test_convert_writes_what_ase_reads_and_a_fit_repeats(frames, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    copies = renamed(frames, energy="TotEnergy", forces="REF_forces", virial="virials")
    for atoms in copies:
        atoms.info.update(Config_type="a b", TotEnergy=atoms.info["TotEnergy"] / HARTREE, step=3)
    copies[0].info.update(config_forces_weight=0, config_virials_weight=0)
    ase.io.write("a.xyz", copies[:4])
    ase.io.write("b.xyz", copies[4:])
    assert main(["convert", "a.xyz", "b.xyz", "clean.xyz", "--units", "energy=hartree"]) == 0
    assert "1 left out by a weight of zero" in capsys.readouterr().out
    clean = ase.io.read("clean.xyz", ":")
    assert list(clean[0].calc.results) == ["energy"] and clean[0].info["config_stress_weight"] == 0
    assert clean[1].info["config_type"] == "a b" and clean[1].info["step"] == 3
    for name, value in frames[1].calc.results.items():
        assert_close(clean[1].calc.results[name], value, 1e-6)
    assert main(["fit", "clean.xyz", "-o", "m.h5", "--gap", PAIR_STRING, "-q"]) == 0
    assert not capsys.readouterr().err
    for line in (
        "a.xyz b.xyz clean.xyz",
        "a.xyz out.h5",
        "m.h5 m.xml --units atomic",
        "a.xyz out.xyz --tabulate",
    ):
        assert main(["convert", *line.split()]) == 1
