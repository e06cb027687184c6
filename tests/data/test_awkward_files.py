"""Sound files that hold something which is no label, or lack something that a reader expects."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT

from ase_gap import GAPError, GAPModel, GAPTrainer, GAPWarning, read_frames
from ase_gap.cli import main
from ase_gap.data.checks import check_labels
from ase_gap.data.labels import read_examples
from ase_gap.data.units import parse_unit
from ase_gap.learning import IncrementalFit
from tests.data.test_other_codes import FINISHED, energies, read  # noqa: F401
from tests.data.test_read_frames import (
    ESPRESSO,
    OUTCAR,
    OUTCAR_HEAD,
    OUTCAR_STEP,
    VASPRUN_CELL,
    VASPRUN_ENERGY,
    VASPRUN_HEAD,
    VASPRUN_STEP,
)
from tests.support import PAIR_STRING, assert_close, copper, label

# ruff: noqa: F811
IN_KB = "  in kB  10 10 10 0 0 0\n"


def vasprun(setting="", step=VASPRUN_STEP):
    head = VASPRUN_HEAD.replace("<atominfo>", f"<parameters>{setting}</parameters>\n<atominfo>")
    return f"{head}{step}</modeling>\n"


def outcar(setting, *steps):
    return f"{OUTCAR_HEAD}   {setting}\n{''.join(steps)}{FINISHED}"


def with_stress(step):
    return step.replace("      direct", IN_KB + "      direct")


@pytest.mark.parametrize(
    "text",
    [vasprun('<i type="int" name="ISIF"> 2</i>'), outcar("ISIF = 2", with_stress(OUTCAR_STEP))],
    ids=["vasprun", "outcar"],
)
def test_a_stress_of_which_only_the_trace_is_right_is_left_out(read, text):
    assert read(text)[0].get_stress()[0] == pytest.approx(-units.GPa)
    with pytest.warns(GAPWarning, match="stresses are left out, since with ISIF = 1"):
        (atoms,) = read(text.replace('"> 2<', '"> 1<').replace("ISIF = 2", "ISIF = 1"))
    assert "stress" not in atoms.calc.results and atoms.get_forces().any()


@pytest.mark.parametrize("pv", [0, 5 * 64 / 160.21766])  # 50 kbar and 64 Å³
def test_an_enthalpy_loses_its_pv(read, pv):
    total = VASPRUN_ENERGY.replace("-9.5", str(-9.5 + pv))
    step = VASPRUN_STEP.replace(f"\n{VASPRUN_ENERGY}", f"\n{total}")
    (atoms,) = read(vasprun('<i name="PSTRESS"> 50.0</i>', step))
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(-9.5)
    assert atoms.get_potential_energy() == pytest.approx(-9.4)


def test_a_gw_run_is_told_from_vasps_own_potential(read):
    step = f"<calculation>\n<structure>{VASPRUN_CELL}</structure>\n</calculation>\n"
    with pytest.raises(GAPError, match="no energy or forces, as in a GW"):
        read(vasprun(step=step))


def test_the_names_that_vasp_cuts_are_mended(read):
    assert str(read(vasprun().replace("<c>C </c>", "<c>r </c>"))[0].symbols) == "SiZr"


def test_a_terse_outcar_gives_the_steps_that_it_prints(read):
    energy = OUTCAR_STEP[OUTCAR_STEP.index("  FREE") :]
    middle = " ---- Iteration 2(1) ----\n" + IN_KB + energy.replace("-9.4", "-5")
    steps = OUTCAR_STEP, middle, middle, OUTCAR_STEP.replace("-9.4", "-7")
    with pytest.warns(GAPWarning, match="no positions or forces for 2 steps"):
        frames = read(outcar("NWRITE = 0", *steps))
    assert energies(frames) == [-9.4, -7] and "stress" not in frames[1].calc.results
    with pytest.raises(GAPError, match="frame 1: .* damaged"):
        read(outcar("NWRITE = 2", *steps))


def energy_first(text):
    cut = OUTCAR_STEP.index("      direct"), OUTCAR_STEP.index("  FREE")
    opening, tables, energy = OUTCAR_STEP[: cut[0]], OUTCAR_STEP[slice(*cut)], OUTCAR_STEP[cut[1] :]
    return text.replace(OUTCAR_STEP, opening + energy + tables)


def before_the_energy(extra):
    return ESPRESSO.replace("!    total", extra + "!    total")


WITH_EXTRAS = {
    "vdW column": OUTCAR.replace("Angst)", "Angst)   w/o vdW").replace(
        ".25 0.0 0.0", ".25 0.0 0.0 | 9.0 9.0 9.0"
    ),
    "vdW heading": OUTCAR.replace("POSITION" + 34 * " ", "POSITION").replace(
        "Angst)", "Angst)   w/o vdW"
    ),
    "VASP 4": energy_first(OUTCAR),
    "Fermi level": OUTCAR.replace(" POSITION", " E-fermi : ******\n POSITION"),
    "Hubbard U": before_the_energy(
        "     End of self-consistent calculation\n\n     ==== HUBBARD OCCUPATIONS ====\n"
    ),
    "dipole": before_the_energy("     dipole moment = 0.1 a.u. (in Debye: 0.25)\n"),
}


@pytest.mark.parametrize("name", WITH_EXTRAS)
def test_what_is_no_label_does_not_stop_the_reading(read, name):
    plain = read(ESPRESSO if "PWSCF" in WITH_EXTRAS[name] else OUTCAR)
    for found, expected in zip(read(WITH_EXTRAS[name]), plain, strict=True):
        assert found == expected and energies([found]) == energies([expected])
        assert_close(found.get_forces(), expected.get_forces(), 1e-12)


DUMP = """ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 4\n0 4\n0 4
ITEM: ATOMS id type x y z fx fy fz\n2 1 2 0 0 -1 0 0\n1 2 0 0 0 1 0 0\n"""


def test_a_dump_has_the_elements_that_are_given_and_no_energy(read):
    (atoms,) = read(DUMP, elements="Cu,Au")
    assert str(atoms.symbols) == "AuCu" and atoms.get_forces()[0, 0] == pytest.approx(1)
    assert list(read_examples([atoms])[0][0].labels) == ["forces"]
    with pytest.raises(GAPError, match="type 2, but no element .* types 1, 2, … with --elements"):
        read(DUMP)
    named = DUMP.replace("type", "element").replace("\n2 1", "\n2 Cu").replace("\n1 2", "\n1 O")
    assert str(read(named)[0].symbols) == "OCu"
    (real,) = read(f"ITEM: UNITS\nreal\n{DUMP}", elements="Cu,Au")
    assert real.get_forces()[0, 0] == pytest.approx(0.0433641, 1e-5)
    with pytest.raises(GAPError, match="2 frames begin, but only 1|damaged"):
        read(DUMP + DUMP.replace("ITEM: ATOMS", "ITEM:\xa0ATOMS"), elements="Cu,Au")
    with pytest.raises(GAPError, match="LAMMPS's si units"):
        read(f"ITEM: UNITS\nsi\n{DUMP}", elements="Cu,Au")


def test_select_and_data_files_heed_the_elements(read):
    GAPTrainer(PAIR_STRING).fit([label(copper(seed), EMT()) for seed in range(4)]).save("m.h5")
    read(DUMP, "pool.dump", elements="Cu,Cu")
    assert (
        main(["select", "m.h5", "pool.dump", "-n", "1", "--elements", "Cu,Cu", "-o", "out.xyz"])
        == 0
    )
    assert str(read_frames("out.xyz")[0].symbols) == "Cu2"
    ase.io.write("cu.data", copper(0), format="lammps-data")
    assert set(read_frames("cu.data", format="lammps-data", elements="Cu")[0].symbols) == {"Cu"}


def test_seven_columns_under_a_bare_number_are_forces_and_an_energy(read):
    text = "2\n-3.5\nH 0 0 0 1 2 3\nH 1 0 0 -1 -2 -3\n"
    with pytest.warns(GAPWarning, match="does not name its columns"):
        (atoms,) = read(text)
    assert atoms.get_potential_energy() == -3.5 and atoms.get_forces()[0].tolist() == [1, 2, 3]
    with pytest.raises(GAPError, match="7 columns, but this line does not say .* add Properties"):
        read(text.replace("-3.5", "step 3"))


def test_a_virial_follows_the_declared_energy_and_au_may_be_an_energy(read):
    (atoms,) = read('1\nenergy=1.0 virial="1 1 1 0 0 0" energy-unit=hartree\nH 0 0 0\n')
    assert atoms.info["virial"][0, 0] == pytest.approx(27.211386)
    assert parse_unit("stress", "au/bohr^3").size / units.GPa == pytest.approx(29421.0, 1e-5)
    assert parse_unit("force", "a.u./A").size == parse_unit("force", "hartree/au").size * units.Bohr


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"total_charge": 0}, {"total_charge": 1}, "total_charge is 0 in frame 0, 1 in frame 1"),
        ({}, {"Charge": -1.0}, "Charge is 0 in frame 0, -1 in frame 1"),
        ({"charge": 1, "spin": 1}, {"charge": 1, "spin": 3}, "states: spin is 1"),
    ],
)
def test_mixed_electronic_states_are_named(first, second, message):
    frames = [label(copper(seed), EMT()) for seed in range(2)]
    for atoms in frames:
        atoms.info |= first
    check_labels(read_examples(frames)[0], ())
    frames[1].info |= second
    with pytest.warns(GAPWarning, match=message):
        check_labels(read_examples(frames)[0], ())


def smeared(seeds, gap=0.02):
    frames = [label(copper(seed), EMT()) for seed in seeds]
    for seed, atoms in zip(seeds, frames, strict=True):
        results = atoms.calc.results
        results["free_energy"] = results["energy"]
        results["energy"] += gap * len(atoms) * (1 + np.sin(seed) / 2)
    return frames


def test_the_free_energy_is_fitted_unless_it_is_too_far_off():
    frames = [*smeared(range(3)), label(Atoms("Cu"), EMT(), ("energy",))]
    found = [example.labels["energy"] for example in read_examples(frames)[0]]
    assert found == pytest.approx([EMT().get_potential_energy(atoms) for atoms in frames])
    with pytest.warns(GAPWarning, match="up to 3 eV/atom apart"):
        (example,), _ = read_examples(stale := smeared([0], 3.0))
    assert example.labels["energy"] == stale[0].get_potential_energy()


@pytest.mark.filterwarnings("ignore::ase_gap.GAPWarning")  # of energies that belie the forces
def test_what_began_with_the_plain_energy_goes_on_with_it(read, monkeypatch, capsys):
    trainer = GAPTrainer(PAIR_STRING, e0=0, checkpoint="c.h5")
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("ase_gap.data.label_names._with_free_energy", lambda own, _: own)
        plain = trainer.fit(smeared(range(6)))
        (growing := IncrementalFit(GAPTrainer(PAIR_STRING, e0=0))).add(smeared(range(6)))
        growing.save("fit.h5")
        grown = growing.add(smeared(range(6, 16)))
    assert trainer.fit(smeared(range(6))).errors == plain.errors
    assert IncrementalFit.load("fit.h5").add(smeared(range(6, 16))).errors == grown.errors

    ase.io.write("all.xyz", smeared(range(6)))
    plain.save("plain.h5")
    assert main(["eval", "plain.h5", "all.xyz"]) == 0
    assert "not used: 'free_energy'" in capsys.readouterr().out
    assert main(["convert", "all.xyz", "clean.xyz"]) == 0
    assert main(["fit", "clean.xyz", "-o", "free.h5", "--gap", PAIR_STRING, "--e0", "0"]) == 0
    assert GAPModel.load("free.h5").settings["labels"]["energy"][0] == "free_energy"
