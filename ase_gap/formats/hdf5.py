"""The model file: a tree of Specs in HDF5, as laid out in docs/file-format.md."""

import io
import json
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ase_gap._support.atomic import PathLike, replacing
from ase_gap._support.errors import GAPError, located
from ase_gap._support.spec import Node, Spec, Unreadable, decode, encode
from ase_gap.formats.migrations import upgraded
from ase_gap.version import __version__

FORMAT = "ase_gap"
FORMAT_VERSION = 1
MAX_DEPTH = 100
_MOST_COMPRESSION = 50  # we write none, but a user may repack a file
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_spec(path: PathLike, spec: Spec) -> None:
    """Write a model or a checkpoint, whole or not at all."""
    # Built in memory, so that a full disk is an ordinary OSError rather than HDF5's trouble.
    image = io.BytesIO()
    # From version 1.10 of the layout on, HDF5 checksums all of its own metadata.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        _write_text(file, "format", FORMAT)
        file.attrs["format_version"] = FORMAT_VERSION
        _write_text(file, "written_by", f"ase_gap {__version__}")
        _write_node(file.create_group("model"), encode(spec))
    with replacing(path) as scratch:
        scratch.write_bytes(image.getbuffer())


def read_spec(path: PathLike) -> Any:
    """Read a model or a checkpoint that any release wrote, in today's form."""
    with Path(path).open("rb") as stream, located(str(path)):
        start = stream.read(len(_SIGNATURE))
        if not _SIGNATURE.startswith(start):
            raise Unreadable(
                "not an ase_gap model: it is not an HDF5 file. Give a file written by "
                "GAPModel.save or `ase-gap fit`."
            )
        try:
            with h5py.File(stream, "r") as file:
                version = _checked_version(file)
                node = _read_node(_own_member(file, "model"), set())
            return decode(upgraded(node, version))
        except Unreadable:
            raise
        except Exception as error:  # damage can surface as almost anything
            raise GAPError(
                f"the model file is truncated or damaged ({error}). Copy it again, or refit."
            ) from error


def _checked_version(file: h5py.File) -> int:
    if "format" not in file.attrs or _read_text(file, "format") != FORMAT:
        raise Unreadable(
            "an HDF5 file, but not an ase_gap model. Give a file written by GAPModel.save or "
            "`ase-gap fit`."
        )
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise Unreadable(
            f"written by a newer ase_gap, in format version {version}; this release reads "
            f"versions up to {FORMAT_VERSION}. Upgrade ase_gap."
        )
    if version < 1:
        raise GAPError(f"there is no format version {version}")
    return version


def _write_node(group: h5py.Group, node: Node) -> None:
    if group.name.count("/") > MAX_DEPTH:
        raise GAPError(
            f"the model has too many levels to be saved: about {MAX_DEPTH} is the limit."
        )
    _write_text(group, "type", node.type_name)
    try:
        _write_text(group, "parameters", json.dumps(node.parameters, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise GAPError(
            f"{node.type_name} cannot be saved ({error}). Its fields must be numbers, strings, "
            "tuples of those, or arrays."
        ) from error
    for name, array in node.arrays.items():
        group.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)
    for name, child in node.children.items():
        _write_node(group.create_group(name), child)


def _read_node(group: h5py.Group, seen: set[int], depth: int = 0) -> Node:
    if depth > MAX_DEPTH:
        raise GAPError(f"it is nested more than {MAX_DEPTH} deep")
    node = Node(_read_text(group, "type"), json.loads(_read_text(group, "parameters")))
    for name in group:
        member = _own_member(group, name)
        if (address := h5py.h5o.get_info(member.id).addr) in seen:
            raise GAPError(f"{name} is a link")
        seen.add(address)
        if isinstance(member, h5py.Group):
            node.children[name] = _read_node(member, seen, depth + 1)
        else:
            node.arrays[name] = _read_array(member)
    return node


def _own_member(group: h5py.Group, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise GAPError(f"{name} is missing, or is a link")
    return group[name]


def _read_array(array: h5py.Dataset) -> np.ndarray:
    if array.external or array.is_virtual or array.dtype.kind not in "fiub":
        raise GAPError(f"{array.name} is not a plain array")
    # HDF5 would fill what is missing with zeros.
    stored = min(array.id.get_storage_size(), array.file.id.get_filesize())
    sides = zip(array.shape, array.chunks or (), strict=False)
    chunks = math.prod(-(-length // side) for length, side in sides)
    if array.nbytes > stored * (_MOST_COMPRESSION if array.compression else 1) or (
        array.chunks and array.id.get_num_chunks() != chunks
    ):
        raise GAPError(f"{array.name} declares more data than it holds")
    return array[...]


def _write_text(group: h5py.Group, name: str, text: str) -> None:
    # Fixed-length, because variable-length strings live in a heap that has no checksum.
    group.attrs[name] = np.bytes_(text.encode())


def _read_text(group: h5py.Group, name: str) -> str:
    value = group.attrs[name]
    return value.decode() if isinstance(value, bytes) else str(value)
