"""Training files are read whole, or not at all."""

import gzip
import lzma
import re
from contextlib import suppress

import ase.db
import ase.io
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_gap import GAPError, GAPWarning, read_frames
from ase_gap.cli import main
from tests.support import PAIR_STRING, assert_close, silicon_set

NINE = '"1 0.6 0.5 0.6 2 0.4 0.5 0.4 3"'
FRAME = f"""2
Lattice="5 0 0 1 5 0 0 0 5" Properties=species:S:1:pos:R:3:forces:R:3 energy=-15.0 \
stress={NINE} virial={NINE} config_type=café
Si 0 0 0 0.25 0 -0.125
Si 2 0 0 -0.25 0 0.125
"""
CLEAN = 3 * FRAME
RESPELT = {
    "blank lines": lambda text: "\n" + text.replace("125\n2", "125\n \n\n2") + "\n",
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "lower case": lambda text: text.replace("Lattice", "lattice").replace("Prop", "prop"),
    "fortran": lambda text: (
        text.replace("-15.0", "-1.5D+01")
        .replace("0.25", "2.5d-1")
        .replace("5 0 0 1", "0.5D1 0 0 1")
    ),
    "integer energy": lambda text: text.replace("-15.0", "-15"),
    "six numbers": lambda text: text.replace(NINE, '"1 2 3 0.4 0.5 0.6"'),
    "matrices": lambda text: text.replace(NINE, "[[1, 0.6, 0.5], [0.6, 2, 0.4], [0.5, 0.4, 3]]"),
    "braces": lambda text: text.replace(NINE, f"{{{NINE[1:-1]}}}"),
    "an apostrophe": lambda text: text.replace("energy=", "by=O'Neil energy="),
    "spaced": lambda text: text.replace("energy=", "energy = "),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"]


def assert_clean(path):
    frames = read_frames(path)
    assert len(frames) == 3
    for atoms in frames:
        assert (
            repr(float(atoms.calc.results["energy"]))
            == str(atoms.calc.results["energy"])
            == "-15.0"
        )
        assert atoms.info["config_type"] == "café" and atoms.pbc.all()
        assert atoms.cell[:2].tolist() == [[5, 0, 0], [1, 5, 0]]
        assert atoms.get_forces().tolist() == [[0.25, 0, -0.125], [-0.25, 0, 0.125]]
        assert atoms.get_stress().tolist() == [1, 2, 3, 0.4, 0.5, 0.6]
        assert np.array_equal(atoms.info["virial"], atoms.get_stress(voigt=False))


@pytest.mark.parametrize("name", RESPELT)
def test_each_spelling(tmp_path, name):
    (tmp_path / "a.xyz").write_bytes(RESPELT[name](CLEAN).encode())
    assert_clean(tmp_path / "a.xyz")


@settings(max_examples=100)
@given(
    st.lists(st.sampled_from(list(RESPELT)), unique=True),
    st.sampled_from(ENCODINGS),
    st.sampled_from([bytes, gzip.compress, lzma.compress]),
    st.sampled_from(["a.xyz", "a@300K.xyz", "OUTCAR.xyz", "POSCAR_train", "train.dat", "a.xyz.gz"]),
)
def test_any_mixture_of_spellings(tmp_path_factory, changes, encoding, pack, name):
    text, path = CLEAN, tmp_path_factory.mktemp("read") / name
    for change in sorted(changes, key=lambda change: change in ("crlf", "tabs")):
        text = RESPELT[change](text)
    path.write_bytes(pack(text.encode(encoding)))
    assert_clean(path)


@settings(max_examples=150)
@given(st.integers(1, len(CLEAN) - 1))
def test_a_cut_is_never_silent(tmp_path_factory, length):
    path = tmp_path_factory.mktemp("cut") / "a.xyz"
    path.write_text(CLEAN[:length])
    if length % len(FRAME) == 0:
        assert len(read_frames(path)) == length // len(FRAME)
    else:
        with pytest.raises((GAPError, GAPWarning), match="a.xyz: "):
            read_frames(path)


def test_names_stay_text_and_logicals_are_strict(tmp_path):
    masked = FRAME.replace("R:3 en", "R:3:force_mask:L:1 en").replace("125\n", "125 .true.\n")
    (tmp_path / "a.xyz").write_text(masked.replace("café", "007") + FRAME.replace("café", "F"))
    first, second = read_frames(tmp_path / "a.xyz")
    assert (first.info["config_type"], second.info["config_type"]) == ("007", "F")
    assert first.arrays["force_mask"].all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Si 2 0 0 -0.25 0 0.125\n", "", "line 7: the file ends after 1 of the frame's 2 atoms"),
        ("2\nL", "1\nL", "line 8: expected a number of atoms"),
        ("0.125\n", "0.125\nSi 1 1 1 0 0 0\n", "line 9: expected a number of atoms"),
        ("-15.0", "*****", r"line 6: energy=\*+ is not a number"),
        ("-15.0", "NaN", "line 6: energy holds NaN"),
        ("-15.0", "-15,0", "line 6: .*decimal commas"),
        ("0.6 2", "0,6 2", "line 6: .*decimal commas"),
        ("0.6 2", "2", "line 6: stress has 8 numbers"),
        ("energy=", "energy=1 energy=", "line 6: energy is given twice"),
        ("café", '"café', "line 6: .*never closed"),
        ("pos:R:3", "pos:R", "line 6: cannot use Properties"),
        ("-0.25", "*******", "line 8: '\\*+' in the column forces is not a number"),
        ("-0.25", "nan", "line 8: the column forces holds NaN"),
        ("-0.25", "-0,25", "line 8: '-0,25' has a decimal comma"),
        (" 0.125", " 0.125 7", "line 8: it has 8 columns, but Properties declares 7"),
        ("Si 2", "Qq 2", "line 8: 'Qq' .*not an element"),
    ],
)
def test_faults_name_file_frame_line_and_cause(tmp_path, capsys, old, new, message):
    (tmp_path / "bad.xyz").write_text(FRAME + FRAME.replace(old, new, 1))
    assert main(["fit", str(tmp_path / "bad.xyz"), "-o", str(tmp_path / "out.h5")]) == 1
    assert re.fullmatch(
        f"ase-gap: error: .*bad.xyz: frame [12]: {message}.*\n", capsys.readouterr().err
    )


def test_too_large_an_atom_count(tmp_path):
    (tmp_path / "bad.xyz").write_text("3" + CLEAN[1:])
    with pytest.raises(GAPError, match="frame 0: line 5: another frame starts here"):
        read_frames(tmp_path / "bad.xyz")


@pytest.mark.parametrize("content", [b"", b"\n\n", gzip.compress(CLEAN.encode())[:-20]])
def test_empty_and_half_packed_files(tmp_path, content):
    (tmp_path / "bad.xyz").write_bytes(content)
    with pytest.raises(GAPError, match="bad.xyz: .*(empty|cut short)"):
        read_frames(tmp_path / "bad.xyz")


def test_a_missing_last_newline_gets_a_warning(tmp_path):
    (tmp_path / "cut.xyz").write_text(CLEAN[:-2])
    with pytest.warns(GAPWarning, match="cut short"):
        assert len(read_frames(tmp_path / "cut.xyz")) == 3


OUTCAR_HEAD = """ vasp.6.3.0
 POTCAR:    PAW_PBE Si 05Jan2001
 POTCAR:    PAW_PBE Si 05Jan2001
   ions per type =               2
"""
OUTCAR_STEP = """ ---- Iteration 1(1) ----
      direct lattice vectors                 reciprocal lattice vectors
     5.0 0.0 0.0  0.2 0.0 0.0
     0.0 5.0 0.0  0.0 0.2 0.0
     0.0 0.0 5.0  0.0 0.0 0.2
 POSITION                                       TOTAL-FORCE (eV/Angst)
 ----
      0.0 0.0 0.0   0.25 0.0 0.0
      2.3 0.0 0.0  -0.25 0.0 0.0
 ----
  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)
  ----
  free  energy   TOTEN  =        -9.5 eV

  energy  without entropy=       -9.3  energy(sigma->0) =       -9.4

"""
ESPRESSO = """     Program PWSCF v.7.2 starts
     lattice parameter (alat)  =      10.0000  a.u.
     number of atoms/cell      =            2
     number of atomic types    =            1
     celldm(1)=  10.000000  celldm(2)=   0.000000  celldm(3)=   0.000000
     crystal axes: (cart. coord. in units of alat)
               a(1) = (   1.000000   0.000000   0.000000 )
               a(2) = (   0.000000   1.000000   0.000000 )
               a(3) = (   0.000000   0.000000   1.000000 )
     site n.     atom                  positions (alat units)
         1           Si  tau(   1) = (   0.0000000   0.0000000   0.0000000  )
         2           Si  tau(   2) = (   0.4400000   0.0000000   0.0000000  )
!    total energy              =      -1.00000000 Ry
     Forces acting on atoms (cartesian axes, Ry/au):

     atom    1 type  1   force =     0.01000000    0.00000000    0.00000000
     atom    2 type  1   force =    -0.01000000    0.00000000    0.00000000

   JOB DONE.
"""
OUTCAR = OUTCAR_HEAD + 2 * OUTCAR_STEP + " General timing and accounting informations\n"


def test_every_kind_of_file_at_once_through_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames = silicon_set(6)
    with ase.io.Trajectory("set@1.traj", "w") as trajectory:
        for atoms in frames[:2]:
            trajectory.write(atoms)
    for atoms in frames[2:5]:
        ase.db.connect("set.db").write(atoms, config_type="stored")
    ase.io.write("set.xyz.xz", frames[5])
    (tmp_path / "run1.gz").write_bytes(gzip.compress(OUTCAR.encode()))
    (tmp_path / "scf.log").write_text(ESPRESSO)
    names = ["set@1.traj", "set.db", "set.xyz.xz", "run1.gz", "scf.log"]

    read = read_frames(names)
    assert_close([a.get_forces() for a in read[:6]], [a.get_forces() for a in frames], 1e-8)
    assert read[2].info["config_type"] == "stored"
    assert [atoms.get_potential_energy() for atoms in read[6:]] == pytest.approx(
        [-9.4, -9.4, -13.6057], 1e-5
    )
    assert read[-1].get_forces()[0, 0] == pytest.approx(0.25711, 1e-4)
    assert main(["fit", *names, "-o", "model.h5", "--gap", PAIR_STRING]) == 0
    assert "forces   9 frames" in capsys.readouterr().out


VASPRUN_CELL = """<crystal>
<varray name="basis"><v>4 0 0</v><v>0 4 0</v><v>0 0 4</v></varray></crystal>
<varray name="positions"><v>0 0 0</v><v>0.5 0.25 0</v></varray>"""
VASPRUN_HEAD = f"""<?xml version="1.0" encoding="ISO-8859-1"?>
<modeling>
<kpoints><varray name="kpointlist"><v>0 0 0</v></varray><varray name="weights"><v>1</v></varray>
</kpoints>
<atominfo><array name="atoms"><set><rc><c>Si</c></rc><rc><c>C </c></rc></set></array></atominfo>
<structure name="initialpos">{VASPRUN_CELL}</structure>
"""
VASPRUN_ENERGY = '<energy><i name="e_fr_energy">-9.5</i><i name="e_0_energy">-9.4</i></energy>'
VASPRUN_STEP = f"""<calculation>
<scstep>{VASPRUN_ENERGY}</scstep>
<structure>{VASPRUN_CELL}</structure>
<varray name="forces"><v>0.3 0.1 0</v><v>-0.3 -0.1 0</v></varray>
<varray name="stress"><v>10 0 0</v><v>0 10 0</v><v>0 0 10</v></varray>
{VASPRUN_ENERGY}
</calculation>
"""


def test_vasprun_whole_unfinished_and_torn(tmp_path):
    path, two_steps = tmp_path / "run", VASPRUN_HEAD + 2 * VASPRUN_STEP
    path.write_text(two_steps + "</modeling>\n")
    _, last = read_frames(path)
    assert last.get_chemical_symbols() == ["Si", "C"] and last.positions[1].tolist() == [2, 1, 0]
    assert last.get_potential_energy(force_consistent=True) == -9.5
    assert last.get_forces()[0].tolist() == [0.3, 0.1, 0]
    assert last.get_stress()[0] == pytest.approx(-ase.units.GPa)  # 10 kbar of compression

    path.write_text(two_steps)
    with pytest.warns(GAPWarning, match="did not finish"):
        assert len(read_frames(path)) == 2
    for cut_at in ("<scstep>", '<varray name="forces">', "-0.1 0</v>", '<varray name="stress">'):
        path.write_text(two_steps + VASPRUN_STEP.partition(cut_at)[0])
        with pytest.raises(GAPError, match="frame 2: .*3 frames begin"):
            read_frames(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text", [VASPRUN_HEAD + 2 * VASPRUN_STEP + "</modeling>", OUTCAR, ESPRESSO], ids=range(3)
)
@pytest.mark.filterwarnings("ignore:.*did not finish")
def test_a_dft_output_cut_anywhere_gives_no_wrong_label(tmp_path, text):
    (path := tmp_path / "run").write_text(text)
    whole, read = read_frames(path), 0
    for length in range(len(text)):
        path.write_text(text[:length])
        with suppress(GAPError):
            for found, expected in zip(read_frames(path), whole, strict=False):
                read += 1
                assert "energy" in found.calc.results
                for name, value in found.calc.results.items():
                    assert np.array_equal(value, expected.calc.results[name]), (length, name)
    assert read


def test_an_unfinished_run(tmp_path):
    (tmp_path / "OUTCAR").write_text(OUTCAR_HEAD + 2 * OUTCAR_STEP)
    with pytest.warns(GAPWarning, match="did not finish"):
        assert len(read_frames(tmp_path / "OUTCAR")) == 2
    (tmp_path / "OUTCAR").write_text(OUTCAR_HEAD + OUTCAR_STEP + OUTCAR_STEP.partition("  FREE")[0])
    with pytest.raises(GAPError, match="OUTCAR: frame 1: line 26: 2 frames begin"):
        read_frames(tmp_path / "OUTCAR")


@pytest.mark.parametrize("extra", [{}, {"tags": range(8)}, {"initial_magmoms": np.ones(8)}])
def test_clean_files_read_as_ase_reads_them(tmp_path, extra):
    frames = silicon_set(2)
    frames[0].info.update(
        n=3, hot=True, flags=[True, False], where="a b", REF_virial=np.arange(9) / 7
    )
    frames[0].arrays.update(
        REF_forces=np.ones((8, 3)), **{k: np.array(v) for k, v in extra.items()}
    )
    frames[1].cell, frames[1].pbc, frames[1].calc = None, False, None
    ase.io.write(tmp_path / "a.xyz", frames)
    for ours, theirs in zip(
        read_frames(tmp_path / "a.xyz"), ase.io.read(tmp_path / "a.xyz", ":"), strict=True
    ):
        assert ours == theirs
        np.testing.assert_equal(
            *([x.info, x.arrays, getattr(x.calc, "results", {})] for x in (ours, theirs))
        )
