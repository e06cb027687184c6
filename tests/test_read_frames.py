"""Training files are read whole, or not at all."""

import gzip

import ase.io
import pytest
from support import assert_close

from ase_gap import GAPError, GAPWarning, read_frames

FRAME = """2
Lattice="5 0 0 0 5 0 0 0 5" Properties=species:S:1:pos:R:3:forces:R:3 energy=-1.5 config_type=café
Si 0 0 0 0.25 0 0
Si 2 0 0 -0.25 0 0.125
"""
CLEAN = 3 * FRAME


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("clean.xyz", CLEAN.encode()),
        ("blank.xyz", f"\n{FRAME}\n{FRAME}  \n\n{FRAME}\n".encode()),
        ("bom.xyz", CLEAN.encode("utf-8-sig")),
        ("wide.xyz", CLEAN.encode("utf-16")),
        ("latin.xyz", CLEAN.encode("latin-1")),
        ("crlf.xyz", CLEAN.replace("\n", "\r\n").encode()),
        ("lower.xyz", CLEAN.replace("Lattice", "lattice").replace("Prop", "prop").encode()),
        ("a@300K.xyz", CLEAN.encode()),
        ("OUTCAR.xyz", CLEAN.encode()),
        ("train.dat", CLEAN.encode()),
        ("packed.xyz.gz", gzip.compress(CLEAN.encode(), mtime=0)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_same_frames_however_the_file_was_saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    frames = read_frames(tmp_path / name)
    assert len(frames) == 3
    for atoms in frames:
        assert (atoms.get_potential_energy(), atoms.info["config_type"]) == (-1.5, "café")
        assert atoms.pbc.all() and atoms.get_forces()[1, 2] == 0.125


def test_other_formats_go_through_ase(frames, tmp_path):
    ase.io.write(tmp_path / "set.traj", frames)
    assert_close(read_frames(tmp_path / "set.traj")[-1].get_forces(), frames[-1].get_forces(), 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no frames"),
        (FRAME + FRAME.rpartition("Si 2")[0], "frame 1, from line 5: .*ends after 1"),
        ("1" + CLEAN[1:], "line 4: expected a number of atoms"),
        (FRAME + FRAME.replace("0.125", "*****"), "frame 1"),
        (FRAME.replace("0.125", "0.125 7"), "line 4 has 8 columns"),
    ],
)
def test_faults_name_the_file_and_the_place(tmp_path, text, message):
    (tmp_path / "bad.xyz").write_text(text)
    with pytest.raises(GAPError, match=f"bad.xyz: .*{message}"):
        read_frames(tmp_path / "bad.xyz")


def test_a_missing_last_newline_gets_a_warning(tmp_path):
    (tmp_path / "cut.xyz").write_text(CLEAN[:-2])
    with pytest.warns(GAPWarning, match="cut short"):
        assert len(read_frames(tmp_path / "cut.xyz")) == 3
