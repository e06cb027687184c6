"""The one table of formats, and how a file's is told from its content."""

import itertools
import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ase_gap._support.errors import GAPError
from ase_gap._support.text import open_lines
from ase_gap.data.readers import cp2k, dft_outputs
from ase_gap.data.readers.ase_formats import ase_format_of, ase_frames, is_ase_format, lammps_frames
from ase_gap.data.readers.ml_ab import ml_ab_frames
from ase_gap.data.readers.mtp import mtp_frames
from ase_gap.data.readers.n2p2 import n2p2_frames
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.readers.through_dpdata import dpdata_frames, folder_frames
from ase_gap.data.readers.xyz import xyz_frames

_KNOWN = (
    "These are known by their content: extended XYZ; ASE's .traj, .db and .json; VASP's OUTCAR, "
    "vasprun.xml and ML_AB; the output of Quantum ESPRESSO; CP2K's -pos- and -frc- files; n2p2's "
    "input.data; MTP's .cfg; LAMMPS's dumps; folders of DeePMD and ABACUS. Name any other format "
    "of ASE or dpdata with --format, or format= in read_frames."
)
_XYZ_NAME = re.compile(r"\.(ext)?xyz(\.(gz|xz|bz2))?$", re.IGNORECASE)
_BINARY = {b"- of UlmASE-Trajectory": "traj", b"SQLite format 3": "db", b"\x89HDF": "deepmd/hdf5"}
_HEAD_LINES = 200


class Format(NamedTuple):
    """How one format is read.

    Attributes
    ----------
    sign : a pattern for what its first lines hold.
    fixed_units : whether its units are certain, so that those a user states are not for it.
    """

    frames: Callable[[str, ReadOptions], Any]
    sign: str = ""
    fixed_units: bool = False


_FORMATS = {
    "extxyz": Format(lambda name, options: xyz_frames(name)),
    "cp2k": Format(cp2k.cp2k_frames),
    "vasp-xml": Format(dft_outputs.VASPRUN.frames, "<modeling>", True),
    "espresso-out": Format(dft_outputs.ESPRESSO.frames, "Program PWSCF", True),
    "vasp-out": Format(dft_outputs.OUTCAR.frames, r" vasp\.", True),
    "vasp-mlab": Format(ml_ab_frames, r"(?i)^\s*The\s+number\s+of\s+configurations\s*$", True),
    "mtp": Format(mtp_frames, r"(?i)^\s*BEGIN_CFG\b"),
    "n2p2": Format(n2p2_frames, r"(?i)^\s*begin\b.*\n(\s*(#|comment\b).*\n)*\s*(lattice|atom)\s"),
    "lammps-dump-text": Format(
        partial(lammps_frames, "lammps-dump-text"), r"\AITEM: (TIMESTEP|TIME|UNITS)\s*$"
    ),
    "lammps-dump-binary": Format(partial(lammps_frames, "lammps-dump-binary")),
    "lammps-data": Format(partial(lammps_frames, "lammps-data")),
    "folder": Format(folder_frames),
}
_OTHER_NAMES = {"xyz": "extxyz", "runnerdata": "n2p2"}
_SIGNS_FOR_OTHERS = {"json": r'\A\s*\{\s*"\d+"\s*:', "cp2k/output": r"^ CP2K\| "}


def reader_of(kind: str) -> Format:
    """Return our own reader for a format, or else ASE's, or else dpdata's."""
    if kind in _FORMATS:
        return _FORMATS[kind]
    if is_ase_format(kind):
        return Format(lambda name, options: ase_frames(name, kind, _KNOWN))
    return Format(lambda name, options: dpdata_frames(name, kind, options))


def format_of(name: str, given: str | None = None) -> str:
    """Tell the format by content where that is possible, because ASE goes by name first."""
    os.stat(name)  # a missing file is no fault of any format
    kind = given or ("folder" if os.path.isdir(name) else _by_content(name) or ase_format_of(name))
    if not kind:
        raise GAPError(f"its format is not known. {_KNOWN}")
    return _OTHER_NAMES.get(kind, kind)


def _by_content(name: str) -> str | None:
    with open(name, "rb") as stream:
        start = stream.read(32)
    for signature, kind in _BINARY.items():
        if start.startswith(signature):
            return kind
    with open_lines(name) as lines:
        head = list(itertools.islice(itertools.dropwhile(str.isspace, lines), _HEAD_LINES))
    count, comment, first_atom = (*head, "", "", "")[:3]
    if not count or (count.strip().isdecimal() and len(first_atom.split()) > 3):
        return "cp2k" if cp2k.HEADER.match(comment) else "extxyz"
    signs = {kind: entry.sign for kind, entry in _FORMATS.items() if entry.sign} | _SIGNS_FOR_OTHERS
    for kind, sign in signs.items():
        if re.search(sign, "".join(head), re.MULTILINE):
            return kind
    return "extxyz" if _XYZ_NAME.search(name) else None
