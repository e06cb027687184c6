"""Formats other than XYZ, which ASE reads. We check that it reached the end."""

import io
import itertools
import os
from collections.abc import Iterator
from typing import NamedTuple

from ase import Atoms

from ase_gap._support.errors import GAPError, warn
from ase_gap._support.text import lines_of


class _Output(NamedTuple):
    """The phrases by which a DFT program's output is known."""

    start: str
    opens_frame: str
    closes_frame: str  # as far as ASE would not notice that it is missing
    ends_run: str


_OUTPUTS = {
    "vasp-xml": _Output("<modeling>", "<calculation>", "</calculation>", "</modeling>"),
    "espresso-out": _Output("Program PWSCF", "!    total energy", "!    total energy", "JOB DONE"),
    "vasp-out": _Output(" vasp.", "TOTAL-FORCE", "TOTAL-FORCE", "General timing and accounting"),
}
_SIGNATURES = {b"- of UlmASE-Trajectory": "traj", b"SQLite format 3": "db"}


def other_frames(name: str) -> Iterator[Atoms]:
    """Yield the frames that ASE reads, and refuse a DFT output that was cut short."""
    kind, labels = _format(name), []
    try:
        for atoms in _read(name, kind):
            yield atoms
            labels.append(_whole_labels(atoms) if kind in _OUTPUTS else 0)
    except GAPError:
        raise
    except Exception as error:
        if kind in _OUTPUTS and not _finished(name, _OUTPUTS[kind]):  # which is the likely cause
            _check_frames(name, _OUTPUTS[kind], len(labels))
        raise GAPError(
            f"frame {len(labels)}: ASE cannot read it ({type(error).__name__}: {error}). If the "
            "file is whole, convert it to extended XYZ."
        ) from error
    if kind in _OUTPUTS:
        _check_run(name, _OUTPUTS[kind], labels)


def _format(name: str) -> str | None:
    """Tell the format by content where that is possible, because ASE goes by name first."""
    with open(name, "rb") as stream:
        start = stream.read(32)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    head = "".join(itertools.islice(lines_of(name), 200))
    return next((kind for kind, output in _OUTPUTS.items() if output.start in head), None)


def _read(name: str, kind: str | None) -> Iterator[Atoms]:
    import ase.io  # slow to import

    if kind == "db":
        yield from _database_rows(name)
    elif kind in _OUTPUTS:
        # A last line with no end may stop within a number, which ASE would take as it is.
        ending = _OUTPUTS[kind].ends_run
        text = io.StringIO("".join(x for x in lines_of(name) if x[-1:] == "\n" or ending in x))
        text.name = name  # ASE looks beside it for constraints
        yield from ase.io.iread(text, ":", format=kind, parallel=False)
    else:
        yield from ase.io.iread(name, ":", kind, parallel=False, do_not_split_by_at_sign=True)


def _database_rows(name: str) -> Iterator[Atoms]:
    """Yield a database's rows with their keys and data, which ase.io.read would drop."""
    from ase.db import connect

    # Unless it is serial, ASE reads on one MPI rank and hands those rows to all the others.
    for row in connect(os.path.abspath(name), type="db", serial=True).select():
        atoms = row.toatoms()
        for key, value in {**row.key_value_pairs, **row.data}.items():
            per_atom = getattr(value, "shape", ())[:1] == (len(atoms),) and "force" in key.lower()
            (atoms.arrays if per_atom else atoms.info)[key] = value
        yield atoms


def _whole_labels(atoms: Atoms) -> int:
    """Count a frame's energy, forces and stress. Forces on only some atoms spoil it: -1."""
    results = getattr(atoms.calc, "results", {})
    if len(results.get("forces", atoms)) != len(atoms):
        return -1
    return sum(name in results for name in ("energy", "forces", "stress"))


def _finished(name: str, output: _Output) -> bool:
    return any(output.ends_run in line for line in lines_of(name))


def _check_run(name: str, output: _Output, labels: list[int]) -> None:
    """Refuse a run whose last frame is torn. `labels` holds `_whole_labels` of each frame."""
    finished = _finished(name, output)
    torn = not finished and bool(labels) and labels[-1] < max([1, *labels[-2:-1]])
    _check_frames(name, output, len(labels) - torn)
    if torn:  # ASE offers the starting structure of a run in which no step began
        raise GAPError("the run stopped before its first step. Finish it, or leave the file out.")
    if not finished:
        warn(f"{name}: the run did not finish. Its {len(labels)} frames so far are read.")


def _check_frames(name: str, output: _Output, count: int) -> None:
    begun = closed = last = 0
    for number, line in enumerate(lines_of(name), start=1):
        if output.opens_frame in line:
            begun, last = begun + 1, number
        closed += output.closes_frame in line
        if "convergence NOT achieved" in line:
            warn(f"{name}, line {number}: the calculation did not converge.")
    if begun > (whole := min(count, closed)):
        raise GAPError(
            f"frame {whole}: line {last}: {begun} frames begin, but only {whole} can be read "
            "whole. Finish the run, or remove its last step from the file."
        )
