"""Models in either format, HDF5 or QUIP's XML."""

import os
from contextlib import suppress
from itertools import islice
from pathlib import Path

import h5py

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError, located
from ase_gap._support.text import open_lines
from ase_gap.descriptors.base import warn_of_round_off
from ase_gap.formats.exported.arrays import is_exported
from ase_gap.formats.hdf5 import read_spec, write_spec
from ase_gap.formats.migrations.first_probes import with_first_probes_renewed
from ase_gap.model import GAPModel
from ase_gap.potential import Potential


def is_xml(path: PathLike) -> bool:
    """Tell by content, since QUIP's files go by many names."""
    with Path(path).open("rb") as stream:
        start = stream.read(256)
    return start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<") or (
        not start and names_xml(path)
    )


def is_model(path: PathLike) -> bool:
    """Whether a file is meant as a model, and not as structures in XML or HDF5 or anything else."""
    if os.path.isdir(path):
        return False
    if is_exported(path):
        return True
    if is_xml(path):
        with open_lines(os.fspath(path)) as lines:
            return not any("<modeling>" in line for line in islice(lines, 20))
    with suppress(OSError), h5py.File(path, locking=False) as file:
        return "format_version" in file.attrs
    return False


def names_xml(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".xml")


def read_model(path: PathLike) -> GAPModel:
    """Read a model for inspection. It refuses to run while a baseline is missing."""
    if is_xml(path):
        from ase_gap.formats.quip.read_model import read_xml_model  # most runs never need it

        return read_xml_model(path)
    if is_exported(path):
        raise GAPError(
            f"{path} is an exported model, which only LAMMPS and libgap run. Give the HDF5 file "
            "that it was exported from."
        )
    model = read_spec(path)
    if getattr(model, "type_name", None) == "incremental_fit":
        raise GAPError(f"{path} is a saved fit. `ase-gap add {path} -o MODEL` writes its model.")
    if not isinstance(model, GAPModel):
        raise GAPError(f"{path}: the file is damaged, and holds no model. Copy it again, or refit.")
    with located(str(path)):
        return checked(model)


def checked(model: GAPModel) -> GAPModel:
    """Return a model that has just been read, once any user's code in it has passed its probes."""
    warn_of_round_off(term.descriptor for level in model.levels() for term in level.terms)
    return model.with_each_gap(with_first_probes_renewed).with_each_gap(_with_code_checked)


def read_any_potential(path: PathLike, init_args: str) -> Potential:
    """Read what QUIP's `init_args` select from XML, or else the model of an HDF5 file."""
    if init_args.startswith("IP ZBL") or is_xml(path):
        from ase_gap.formats.quip.read_model import read_potential

        return read_potential(path, init_args)
    if init_args.split() not in ([], ["IP", "GAP"]):
        raise GAPError("init_args selects within QUIP's XML. Omit it for an HDF5 model.")
    return read_model(path)


def _with_code_checked(level: GAPModel) -> GAPModel:
    """Refuse a model if a user's class no longer gives what its probes recorded."""
    if mismatch := level.probe_mismatch():
        raise GAPError(
            f"a descriptor or kernel of your own has changed since the fit: {mismatch}. Restore "
            "its code, or refit."
        )
    return level


def write_model(path: PathLike, model: GAPModel) -> None:
    """Write QUIP's XML if the name ends in .xml, and else HDF5."""
    if names_xml(path):
        from ase_gap.formats.quip.write_model import write_xml

        write_xml(path, model)
    else:
        write_spec(path, model)
