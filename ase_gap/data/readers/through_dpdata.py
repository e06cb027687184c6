"""DeePMD's folders, ABACUS and the other formats that the optional package dpdata reads."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError, located, warn
from ase_gap._support.text import text_of
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.readers.records import labelled

_ABACUS = {"md": "abacus/md", "relax": "abacus/relax", "cell-relax": "abacus/relax"}


def folder_frames(name: str, options: ReadOptions) -> Iterator[Atoms]:
    """Yield the frames of every DeePMD system and every ABACUS run in a folder or below it."""
    root = Path(name)
    marked = [
        *root.rglob("type.raw"),
        *(file for file in root.rglob("INPUT") if any(file.parent.glob("OUT.*"))),
    ]
    if not marked:
        raise GAPError(
            "it is a folder, with neither DeePMD's type.raw nor ABACUS's INPUT and OUT in it. Give "
            "the files themselves."
        )
    for mark in sorted(marked):
        with located(mark.parent):
            yield from dpdata_frames(str(mark.parent), _format_of(mark), options)


def _format_of(mark: Path) -> str:
    if mark.name == "INPUT":
        task = re.search(r"^\s*calculation\s+(\S+)", text_of(mark), re.MULTILINE)
        return _ABACUS.get(task[1] if task else "", "abacus/scf")
    if any(mark.parent.glob("set.*/real_atom_types.npy")):
        return "deepmd/npy/mixed"
    return "deepmd/npy" if any(mark.parent.glob("set.*")) else "deepmd/raw"


def dpdata_frames(name: str, kind: str, options: ReadOptions) -> Iterator[Atoms]:
    """Yield the frames of a file or folder that dpdata knows by the format `kind`."""
    count = 0
    for data in _systems(name, kind):
        symbols = [_element(data["atom_names"][index], options) for index in data["atom_types"]]
        periodic = not data.get("nopbc", False)
        for index, positions in enumerate(data["coords"]):
            cell = data["cells"][index] if periodic else None
            atoms = Atoms(symbols, positions, cell=cell, pbc=periodic)
            of_frame = {
                key: data[key][index]
                for key in ("energies", "forces", "virials")
                if len(data.get(key, ()))
            }
            if "virials" in of_frame:
                atoms.info["virial"] = of_frame["virials"].astype(float)
            energy = float(of_frame["energies"]) if "energies" in of_frame else None
            yield labelled(atoms, energy=energy, forces=of_frame.get("forces"))
            count += 1
    if count == 0:
        raise GAPError(
            f"dpdata finds no frame in it as {kind}. The run may not have finished or converged."
        )


def _systems(name: str, kind: str) -> list[Any]:
    """Return dpdata's arrays for each system, with its errors and warnings turned into ours."""
    try:
        import dpdata
    except ImportError:
        raise GAPError(
            f"the format {kind} is not built in, and needs the package dpdata. Install ase_gap "
            "with its extra 'dpdata'."
        ) from None
    if kind.lower() not in (known := dpdata.format.Format.get_formats()):
        raise GAPError(
            f"no reader knows the format {kind!r}. dpdata has {', '.join(sorted(known))}."
        )
    systems: Any
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if kind == "deepmd/hdf5":
                systems = dpdata.MultiSystems.from_file(name, fmt=kind).systems.values()
            elif kind == "deepmd/npy/mixed":
                systems = (
                    dpdata.MultiSystems().load_systems_from_file(name, fmt=kind).systems.values()
                )
            else:
                systems = [dpdata.LabeledSystem(name, fmt=kind)]
        except Exception as error:
            raise GAPError(
                f"dpdata cannot read it as {kind}. Check that it is whole, and has energies."
            ) from error
    for warning in (one for one in caught if one.category is UserWarning):
        warn(f"{name}: dpdata says: {warning.message}")
    return [system.data for system in systems]


def _element(name: str, options: ReadOptions) -> str:
    """dpdata calls a type Type_0 and so on where the data do not name it."""
    if match := re.fullmatch(r"Type_(\d+)", name):
        return options.element_of(int(match[1]))
    return symbol(re.sub(r"[\d_].*", "", name) or name)
