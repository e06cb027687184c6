"""Models in either format, HDF5 or QUIP's XML."""

import os
from pathlib import Path

import ase_gap.baselines.embedding  # noqa: F401
import ase_gap.exact_term  # noqa: F401  (these define the types that a file may name)
import ase_gap.tabulation.terms  # noqa: F401
from ase_gap.errors import GAPError, located
from ase_gap.model import GAPModel
from ase_gap.own_descriptors import with_descriptors_checked
from ase_gap.storage.atomic import PathLike
from ase_gap.storage.hdf5 import read_spec, write_spec


def is_xml(path: PathLike) -> bool:
    """Tell by content, since QUIP's files go by many names."""
    with Path(path).open("rb") as stream:
        start = stream.read(256)
    return start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<") or (
        not start and names_xml(path)
    )


def names_xml(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".xml")


def read_model(path: PathLike) -> GAPModel:
    """Read a model for inspection. It refuses to run while a baseline is missing."""
    if is_xml(path):
        from ase_gap.quip.read_model import read_xml_model  # most runs never need it

        return read_xml_model(path)
    model = read_spec(path)
    if not isinstance(model, GAPModel):
        raise GAPError(f"{path}: the file is damaged, and holds no model. Copy it again, or refit.")
    with located(str(path)):
        return model._with_each_gap(with_descriptors_checked)


def write_model(path: PathLike, model: GAPModel) -> None:
    if names_xml(path):
        from ase_gap.quip.write_model import write_xml

        write_xml(path, model)
    else:
        write_spec(path, model)
