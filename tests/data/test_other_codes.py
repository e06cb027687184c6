"""The files of other programs, with invented numbers."""

import gc
import gzip
import os
import sys
from contextlib import suppress

import ase.io
import numpy as np
import pytest
from ase import units

from ase_gap import GAPError, GAPWarning, read_frames
from ase_gap.cli import main
from ase_gap.cli.baseline_option import parse_baselines
from tests.data.test_read_frames import (
    CLEAN,
    ESPRESSO,
    OUTCAR,
    OUTCAR_HEAD,
    OUTCAR_STEP,
    VASPRUN_HEAD,
    VASPRUN_STEP,
)
from tests.support import assert_close, attach, silicon, silicon_set

FINISHED = " General timing and accounting informations\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def from_text(text, name="file", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_frames(name, **options)

    return from_text


def energies(frames):
    return [atoms.get_potential_energy() for atoms in frames]


def outcar_step(iterations, change, energy):
    cycle = " ---- Iteration 1({}) ----\n total energy-change (2. order) :{}  (-0.1E-01)\n"
    cycles = "".join(cycle.format(n + 1, change) for n in range(iterations))
    rest = OUTCAR_STEP.partition("\n")[2].replace("-9.4", energy)
    return f"{cycles} aborting loop because EDIFF is reached\n{rest}"


def vasprun_step(*cycles):
    cycle = '<scstep><energy><i name="e_fr_energy">{0}</i>'
    cycle += '<i name="e_0_energy">{0}</i></energy></scstep>\n'
    lines = VASPRUN_STEP.replace("-9.5", str(cycles[-1])).splitlines(keepends=True)
    return "".join([lines[0], *map(cycle.format, cycles), *lines[2:]])


def espresso_step(energy, error):
    step = ESPRESSO[ESPRESSO.index("!") : ESPRESSO.index("   JOB")].replace("-1.00000000", energy)
    return step.replace(" Ry\n", f" Ry\n     estimated scf accuracy    <  {error} Ry\n")


MOVED = "ATOMIC_POSITIONS (alat)\nSi 0 0 0\nSi 0.45 0 0\n\n"
ESPRESSO_HEAD = ESPRESSO.partition("!")[0] + "     convergence threshold     =      1.0E-06\n"
PARAMETERS = '<parameters><i name="EDIFF">0.001</i>\n<i type="int" name="NELM">3</i>\n'
PARAMETERS += '<i type="int" name="NELM">1</i></parameters>\n'
#: Runs whose second step alone fell short. In VASP's, the third converged at its last chance.
UNCONVERGED = {
    "outcar": OUTCAR_HEAD
    + " INCAR:\n   EDIFF = 1.D-4\n"
    + "   NELM   =     3;   NELMIN=  2\n   EDIFF  = 0.1E-03   stopping-criterion for ELM\n"
    + outcar_step(2, "-0.1E-04", "-1")
    + outcar_step(3, "-0.2E+00", "-2")
    + outcar_step(3, " 0.1E-04", "-3")
    + FINISHED,
    "vasprun": VASPRUN_HEAD.replace("<atominfo>", PARAMETERS + "<atominfo>")
    + vasprun_step(-1, -1)
    + vasprun_step(5, 0, -2)
    + vasprun_step(5, -3.0001, -3)
    + "</modeling>\n",
    "espresso": ESPRESSO_HEAD
    + MOVED.join(espresso_step(*own) for own in (("-1", "1e-7"), ("-2", "0.002"), ("-3", "1e-7")))
    + "JOB DONE\n",
}


@pytest.mark.parametrize("name", UNCONVERGED)
def test_unconverged_steps_are_named_and_can_be_left_out(read, name, capsys):
    with pytest.warns(GAPWarning, match="file: frame 1 stopped at .*skip-unconverged"):
        first, _, last = energies(read(UNCONVERGED[name]))
    with pytest.warns(GAPWarning, match="frame 1 stopped .* are left out"):
        assert energies(read_frames("file", skip_unconverged=True)) == [first, last]
    assert last == pytest.approx(3 * first)
    assert main(["convert", "file", "out.xyz", "--skip-unconverged"]) == 0
    assert energies(ase.io.read("out.xyz", ":")) == [first, last]


def test_an_espresso_step_with_several_energies_or_none(read):
    earlier = "!    total energy   =   -0.5 Ry\n     EXX: now go back to refine exchange\n"
    for mark in ("!    total", "!!   total"):
        text = ESPRESSO.replace("!    total", earlier + mark)
        assert energies(read(text)) == pytest.approx([-units.Ry], 1e-6)
    failure = (
        "     End of self-consistent calculation\n     convergence NOT achieved after 9\nJOB DONE\n"
    )
    with pytest.warns(GAPWarning, match="line 24 did not converge and has no energy"):
        assert len(read(ESPRESSO.replace("   JOB DONE.\n", MOVED + failure + 9 * "\n"))) == 1
    with pytest.raises(GAPError, match="did not converge .* no frame"):
        read(ESPRESSO_HEAD + failure)


PREDICTED = """  ML FORCE on cell =-STRESS in cart. coord. units (eV/cell)
  in kB   7 7 7 0 0 0
      direct lattice vectors                 reciprocal lattice vectors
     7.0 0.0 0.0  0.2 0.0 0.0
     0.0 7.0 0.0  0.0 0.2 0.0
     0.0 0.0 7.0  0.0 0.0 0.2
 POSITION                                       TOTAL-FORCE (eV/Angst) (ML)
 ----
      0.0 0.0 0.0   7.0 0.0 0.0
      2.7 0.0 0.0  -7.0 0.0 0.0
 ----
  ML FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)
  ----
  free  energy ML TOTEN  =        -7.0 eV

  ML energy  without entropy=       -7.0  ML energy(sigma->0) =       -7.0

"""


def test_only_the_dft_steps_of_vasps_learning_are_labels(read):
    steps = 2 * PREDICTED + OUTCAR_STEP + 3 * PREDICTED + OUTCAR_STEP + PREDICTED
    with pytest.warns(GAPWarning, match="predictions of VASP's own potential.* other 2 frames"):
        frames = read(OUTCAR_HEAD + steps + FINISHED)
    for found, wanted in zip(frames, read(OUTCAR), strict=True):
        assert found == wanted
        np.testing.assert_equal(found.calc.results, wanted.calc.results)
    with pytest.raises(GAPError, match="2 steps are predictions"):
        read(OUTCAR_HEAD + 2 * PREDICTED + FINISHED)
    with pytest.warns(GAPWarning, match="not applied to it"):
        assert energies(read(OUTCAR, units="energy=Ry")) == [-9.4, -9.4]


def ml_ab(*extra):
    sections = {
        "System name": "two kinds",
        "The number of atom types": "2",
        "The number of atoms": "3",
        "Atom types and atom numbers": "Si 2\nC 1",
        **dict(extra),
        "Primitive lattice vectors (ang.)": "6 0 0\n1 6 0\n0 0 6",
        "Atomic positions (ang.)": "0 0 0\n3.6 0 0\n1.8 0 0",
        "Total energy (eV)": "-1.25D+01",
        "Forces (eV ang.^-1)": "0.5 0 0\n-0.5 0 0\n0 0 0",
        "Stress (kbar)": f"\n{'-' * 50}\n".join(["XX YY ZZ", "1 2 3", "XY YZ ZX", "6 4 5"]),
    }
    body = "".join(f"{'=' * 50}\n  {name}\n{'-' * 50}\n{sections[name]}\n" for name in sections)
    return f"{'*' * 50}\n Configuration num.  1\n{body}"


ML_AB = f" 1.0 Version\n{'*' * 50}\n The number of configurations\n{'-' * 50}\n 2\n"
ML_AB += ml_ab(("CTIFOR", "2E-003")) + ml_ab()
CFG = (
    2
    * """BEGIN_CFG
 Size
    3
 Supercell
    6 0 0
    1 6 0
    0 0 6
 AtomData:  id type cartes_x cartes_y cartes_z fx fy fz
    1 1 0 0 0 0.5 0 0
    2 1 3.6 0 0 -0.5 0 0
    3 0 1.8 0 0 0 0 0
 Energy
    -12.5
 PlusStress:  xx yy zz yz xz xy
    1 2 3 4 5 6
 Feature config_type 007
END_CFG

"""
)
N2P2 = (
    2
    * """begin set=train
comment from the beginning
lattice 6 0 0
lattice 1 6 0
lattice 0 0 6
atom 0 0 0 Si 0.1 0 0.5 0 0
atom 3.6 0 0 Si 0.1 0 -0.5 0 0
atom 1.8 0 0 C -0.2 0 0 0 0
energy -12.5
charge 0
end
"""
)
SAMPLES = {
    "ML_AB": (ML_AB, {}),
    "cfg": (CFG, {"elements": "C,Si"}),
    "n2p2": (N2P2, {"units": "energy=eV length=angstrom"}),
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(
    "save",
    [str.encode, lambda text: gzip.compress(text.replace("\n", " \r\n").encode("utf-16"))],
)
def test_one_frame_in_each_format(read, name, save):
    _, atoms = read(save(SAMPLES[name][0]), **SAMPLES[name][1])
    assert str(atoms.symbols) == "Si2C" and atoms.pbc.all() and atoms.cell[1].tolist() == [1, 6, 0]
    assert atoms.positions[:, 0].tolist() == [0, 3.6, 1.8] and atoms.get_potential_energy() == -12.5
    assert atoms.get_forces()[:, 0].tolist() == [0.5, -0.5, 0]
    if name == "ML_AB":
        assert_close(atoms.get_stress(), -np.arange(1, 7) / 1602.1766, 1e-9)
    if name == "cfg":
        assert atoms.info["virial"].tolist() == [[1, 6, 5], [6, 2, 4], [5, 4, 3]]
        assert atoms.info["config_type"] == "007"


@pytest.mark.parametrize("name", SAMPLES)
def test_a_cut_or_a_lost_line_never_gives_a_wrong_label(read, name):
    text, options = SAMPLES[name]
    whole, lines = read(text, **options)[0], text.splitlines(keepends=True)
    cut = [text[:length] for length in range(len(text) // 2, len(text), 2)]
    optional = "atom", "ener", "    6 0 0", "    1 6 0", "    0 0 6"  # a valid frame remains
    needed = [n for n, line in enumerate(lines) if not line.startswith(optional)]
    lost = ["".join(lines[:n] + lines[n + 1 :]) for n in needed]
    for damaged in cut + lost:
        with suppress(GAPError, GAPWarning):
            for atoms in read(damaged, **options):
                assert atoms == whole
                np.testing.assert_equal(atoms.calc.results, whole.calc.results)
    with pytest.raises(GAPError, match=r"frame 0: line \d+: '\*+' is not a finite number"):
        read(text.replace("-0.5", "****"), **options)


def test_what_mtp_and_n2p2_do_not_say(read):
    with pytest.raises(GAPError, match="type 1, but only 1 elements .*--elements"):
        read(CFG, elements=["C"])
    with pytest.raises(GAPError, match="does not tell its sign"):
        read(CFG.replace("PlusStress", "Stress"), elements=["C", "Si"])
    direct = CFG.replace("cartes", "direct").replace("3.6", "0.6").replace("1.8", "0.3")
    assert_close(read(direct, elements=[6, 14])[0].positions[:, 0], [0, 3.6, 1.8], 1e-12)
    with pytest.warns(GAPWarning, match="energy=hartree,length=bohr is assumed"):
        atoms = read(N2P2)[0]
    assert atoms.get_potential_energy() == pytest.approx(-12.5 * units.Hartree)
    assert atoms.get_forces()[0, 0] == pytest.approx(0.5 * units.Hartree / units.Bohr)
    assert atoms.cell[0, 0] == pytest.approx(6 * units.Bohr)


def cp2k(steps, second):
    frame = "  2\n i = {0:8}, E = {1:20.10f}\n H -{2} 0 0\n H {2} 0 0\n"
    return "".join(frame.format(step, -1 - step / 100, second * (1 + step / 10)) for step in steps)


def test_cp2ks_files_are_joined_by_step(read, tmp_path):
    (tmp_path / "w-pos-1.xyz").write_text(cp2k(range(3), 0.7))
    with pytest.warns(GAPWarning, match="lone clusters"):
        assert not read(cp2k(range(3), 0.01), "w-frc-1.xyz")[0].pbc.any()
    frames = read_frames("w-frc-1.xyz", "w-pos-1.xyz", cell=[5, 6, 7])
    assert energies(frames) == pytest.approx(-units.Hartree * np.array([1, 1.01, 1.02]))
    assert frames[2].get_volume() == pytest.approx(210) and frames[2].positions[1, 0] == 0.84

    rows = "#  Step  Time [fs]  xx\n" + "".join(
        f"{n} 0.5 {5 + n} 0 0 1 6 0 0 0 7 9\n" for n in range(3)
    )
    for suffix in ("cell", "stress"):
        (tmp_path / f"w-1.{suffix}").write_text(rows)
    with pytest.warns(GAPWarning, match="no forces for frame 1\\."):
        last = read(cp2k([0, 2], 0.01), "w-frc-1.xyz")[2]
    assert last.get_forces()[1, 0] == pytest.approx(0.012 * units.Hartree / units.Bohr)
    assert last.cell[:2].tolist() == [[7, 0, 0], [1, 6, 0]]
    assert last.get_stress()[0] == pytest.approx(-7e-4 * units.GPa)
    assert main(["convert", "w-pos-1.xyz", "w-frc-1.xyz"]) == 1
    for name, message in (("w-vel-1.xyz", "velocities"), ("x-frc-1.xyz", "Put x-pos-1.xyz beside")):
        with pytest.raises(GAPError, match=message):
            read(cp2k([0], 1), name)


@pytest.mark.parametrize("kind", ["deepmd/npy", "deepmd/raw", "deepmd/npy/mixed", "deepmd/hdf5"])
def test_deepmds_data(tmp_path, kind):
    dpdata, frames = pytest.importorskip("dpdata"), silicon_set(3)
    systems = dpdata.MultiSystems(
        *(dpdata.LabeledSystem(one, fmt="ase/structure") for one in frames)
    )
    systems.to(kind, str(tmp_path / "data"))
    for found, wanted in zip(read_frames(tmp_path / "data"), frames, strict=True):
        assert str(found.symbols) == "Si8"
        assert_close(found.get_potential_energy(), wanted.get_potential_energy(), 1e-5)
        assert_close(found.get_forces(), wanted.get_forces(), 1e-5)
        virial = -wanted.get_volume() * wanted.get_stress(voigt=False)
        assert_close(found.info["virial"], virial, 1e-5)
    if kind == "deepmd/npy":
        next(tmp_path.rglob("type_map.raw")).unlink()
        with pytest.raises(GAPError, match="--elements"):
            read_frames(tmp_path / "data")
        assert str(read_frames(tmp_path / "data", elements="Ge")[0].symbols) == "Ge8"


def test_an_abacus_run(tmp_path):
    pytest.importorskip("dpdata")
    (tmp_path / "OUT.ABACUS").mkdir()
    (tmp_path / "INPUT").write_text("INPUT_PARAMETERS\ncalculation scf\n")
    (tmp_path / "STRU").write_text(
        "ATOMIC_SPECIES\nSi 28 Si.upf\n\nLATTICE_CONSTANT\n10\n\nLATTICE_VECTORS\n1 0 0\n0 1 0\n"
        "0 0 1\n\nATOMIC_POSITIONS\nDirect\n\nSi\n0\n2\n0 0 0 1 1 1\n0.4 0 0 1 1 1\n"
    )
    forces = " TOTAL-FORCE (eV/Angstrom)\n----\n Si1 0.5 0.0 0.0\n Si2 -0.5 0.0 0.0\n----\n"
    (log := tmp_path / "OUT.ABACUS" / "running_scf.log").write_text(
        f" final etot is -9.5 eV\n{forces}"
    )
    (atoms,) = read_frames(tmp_path)
    assert (atoms.get_potential_energy(), atoms.get_forces()[0, 0]) == (-9.5, 0.5)
    assert atoms.positions[1, 0] == pytest.approx(4 * units.Bohr, 1e-6)
    log.write_text(" convergence has NOT been achieved!\n")
    with pytest.raises(GAPError, match="may not have finished or converged"):
        read_frames(tmp_path)


def test_without_dpdata_its_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dpdata", None)
    (tmp_path / "type.raw").write_text("0\n")
    with pytest.raises(GAPError, match="deepmd/raw .* extra 'dpdata'"):
        read_frames(tmp_path)


def test_ases_other_formats_go_through_the_decoder(read, tmp_path):
    ase.io.write("POSCAR", silicon())
    found = read((tmp_path / "POSCAR").read_text().encode("utf-16"), "POSCAR")[0]
    assert_close(found.positions, silicon().positions, 1e-9)
    assert read((tmp_path / "POSCAR").read_bytes(), "cell", format="vasp")[0] == found


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="lists open files as Linux does")
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("scf.log", "Some program\nenergy -1\n", "format is not known.*OUTCAR"),
        ("notes", "some words\n", "format is not known.*OUTCAR"),
        ("a.bin", bytes(range(256)), "format is not known"),
        ("POSCAR", "a\nb\n", "not in ASE's format vasp"),
        ("a.cif", "data_x\n_cell_length_a\n", "cif"),
        ("a.traj", "- of UlmASE-Trajectory  and no more", "damaged"),
        ("a.db", "SQLite format 3\0 and no more", "damaged"),
        ("a.json", '{"1": {', "damaged"),
        ("a.xyz", CLEAN.replace("0.25", "x", 1), "not a number"),
        ("a.cfg", CFG, "--elements"),
        ("OUTCAR", OUTCAR.replace("0.25", "****"), "frame 0: .* damaged"),
    ],
    ids=lambda value: value if len(value) < 10 else "",
)
def test_a_failure_names_its_cause_and_leaves_nothing_open(read, name, content, message):
    gc.collect()
    with pytest.raises(GAPError, match=f"{name}: .*{message}") as caught:
        read(content, name)
    assert "Error" not in str(caught.value) and "convert string" not in str(caught.value)
    opened = [os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd")]
    assert os.path.realpath(name) not in opened


TABLE = "1.0 2.0\n2.0 0.5\n3.0 0.1\n4.0 0.0\n"


@pytest.mark.parametrize(
    "content",
    [
        ("r,V\n" + TABLE.replace(" ", ",")).encode(),
        TABLE.replace(" ", "; ").encode("utf-16"),
        TABLE.replace("\n", "D+00\r\n").encode(),
        ("# r (Å) V\n" + TABLE).encode("latin-1"),
    ],
)
def test_a_table_is_the_same_however_it_was_saved(tmp_path, monkeypatch, content):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a").write_text(TABLE)
    (tmp_path / "b").write_bytes(content)
    plain, other = (attach(silicon(), *parse_baselines([f"table Si-Si={name}"])) for name in "ab")
    assert plain.get_potential_energy() == other.get_potential_energy() > 1
    for text, message in (
        (TABLE.replace("\n", " 0\n"), "3 columns"),
        ("1,0;2,5\n", "decimal comma"),
        ("n/a,9\n" + TABLE, "line 1: 'n/a' is not"),
        ("#DIV/0!,9\n" + TABLE, "line 1: '#DIV/0!' is not"),
    ):
        (tmp_path / "b").write_text(text)
        with pytest.raises(GAPError, match=message):
            parse_baselines(["table Si-Si=b"])
