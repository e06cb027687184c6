"""The exported file as a container: a first line, a run of named arrays, and a checksum.

An array is the line ``NAME KIND LENGTH...``, its little-endian numbers by rows, and a line feed.
libgap reads the arrays in the order in which they are written here.
"""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError

_OPENING, _FORMAT = b"ase_gap exported model, format ", 1
_LARGEST = 1e30  # which a build in single precision can still hold


def reals(name: str, values: Any) -> bytes:
    values = np.asarray(values, dtype="<f8")
    if not (np.abs(values) <= _LARGEST).all():
        raise GAPError(f"the model's {name} exceed {_LARGEST:g}. Use its HDF5 file, or refit it.")
    return _array(name, "f8", values.shape, values.tobytes())


def integers(name: str, values: Any) -> bytes:
    values = np.asarray(values, dtype="<i4")
    return _array(name, "i4", values.shape, values.tobytes())


def text(name: str, words: str) -> bytes:
    encoded = words.encode(errors="backslashreplace")
    return _array(name, "utf8", [len(encoded)], encoded)


def counted(name: str, parts: Sequence[bytes]) -> bytes:
    """Return how many parts there are, and then the parts."""
    return integers(name, len(parts)) + b"".join(parts)


def distinct(name: str, parts: Sequence[bytes | None], shape: Sequence[int]) -> bytes:
    """Return each different part once, and then a table of which stands in each place, or -1."""
    indices = {part: n for n, part in enumerate(dict.fromkeys(filter(None, parts)))}
    table = [-1 if part is None else indices[part] for part in parts]
    return counted("sets", list(indices)) + integers(name, np.reshape(table, shape))


def sealed(arrays: bytes) -> bytes:
    """Return the file that holds these arrays. Its last four bytes are the CRC-32 of the rest."""
    body = b"%s%d\n%s" % (_OPENING, _FORMAT, arrays)
    return body + zlib.crc32(body).to_bytes(4, "little")


def is_exported(path: PathLike) -> bool:
    with Path(path).open("rb") as stream:
        return stream.read(len(_OPENING)) == _OPENING


def _array(name: str, kind: str, shape: Sequence[int], content: bytes) -> bytes:
    return " ".join([name, kind, *map(str, shape)]).encode() + b"\n" + content + b"\n"
