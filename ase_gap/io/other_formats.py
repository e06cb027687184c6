"""Formats other than XYZ, which ASE reads. We check that it reached the end."""

import io
import itertools
import os
from collections.abc import Iterator

from ase import Atoms

from ase_gap.errors import GAPError, warn
from ase_gap.io.text import lines_of

#: Text formats by a phrase near their start: the line that opens a frame, and that ends a run.
_OUTPUTS = {
    "vasp-xml": ("<modeling>", "<calculation>", "</modeling>"),
    "espresso-out": ("Program PWSCF", "!    total energy", "JOB DONE"),
    "vasp-out": (" vasp.", "TOTAL-FORCE", "General timing and accounting"),
}
_SIGNATURES = {b"- of UlmASE-Trajectory": "traj", b"SQLite format 3": "db"}


def other_frames(name: str) -> Iterator[Atoms]:
    kind, count = _format(name), 0
    try:
        for atoms in _read(name, kind):
            yield atoms
            count += 1
    except GAPError:
        raise
    except Exception as error:
        raise GAPError(
            f"frame {count}: ASE cannot read it ({type(error).__name__}: {error}). If the file "
            "is whole, convert it to extended XYZ."
        ) from error
    if kind in _OUTPUTS:
        _check_complete(name, kind, count)


def _format(name: str) -> str | None:
    """Go by content where we can, because ASE goes by name first."""
    with open(name, "rb") as stream:
        start = stream.read(32)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    head = "".join(itertools.islice(lines_of(name), 200))
    return next((kind for kind, (phrase, _, _) in _OUTPUTS.items() if phrase in head), None)


def _read(name: str, kind: str | None) -> Iterator[Atoms]:
    import ase.io  # slow to import

    if kind == "db":
        yield from _database_rows(name)
    elif kind in _OUTPUTS:
        text = io.StringIO("".join(lines_of(name)))
        text.name = name  # ASE looks beside it for constraints
        yield from ase.io.iread(text, ":", format=kind, parallel=False)
    else:
        yield from ase.io.iread(name, ":", kind, parallel=False, do_not_split_by_at_sign=True)


def _database_rows(name: str) -> Iterator[Atoms]:
    """ase.io.read would drop the keys and data of each row, and with them many users' labels."""
    from ase.db import connect

    for row in connect(os.path.abspath(name), type="db").select():
        atoms = row.toatoms()
        for key, value in {**row.key_value_pairs, **row.data}.items():
            per_atom = getattr(value, "shape", ())[:1] == (len(atoms),) and "force" in key.lower()
            (atoms.arrays if per_atom else atoms.info)[key] = value
        yield atoms


def _check_complete(name: str, kind: str, count: int) -> None:
    _, opening, ending = _OUTPUTS[kind]
    begun, last, finished = 0, 0, False
    for number, line in enumerate(lines_of(name), start=1):
        if opening in line:
            begun, last = begun + 1, number
        finished = finished or ending in line
        if "convergence NOT achieved" in line:
            warn(f"{name}, line {number}: the calculation did not converge.")
    if begun > count:
        raise GAPError(
            f"frame {count}: line {last}: {begun} frames begin, but only {count} can be read "
            "whole. Finish the run, or remove its last step from the file."
        )
    if not finished:
        warn(f"{name}: the run did not finish. Its {count} frames so far are read.")
