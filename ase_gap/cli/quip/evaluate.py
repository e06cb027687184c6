"""Evaluate a model or a descriptor with the arguments of QUIP's quip program."""

import argparse
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np
from ase import Atoms, units
from ase.stress import voigt_6_to_full_3x3_stress

from ase_gap._support.atomic import replacing
from ase_gap._support.errors import GAPError, located
from ase_gap._support.threads import thread_count
from ase_gap.cli.common import check_output
from ase_gap.cli.quip.command_line import joined
from ase_gap.data.readers.frames import read_frames
from ase_gap.formats.model_files import read_any_potential
from ase_gap.formats.quip.syntax import Options, split_options, to_logical
from ase_gap.potential import predict
from ase_gap.quippy import Descriptor
from ase_gap.quippy.calc_args import CalcArgs

_ALIASES = {
    "at_file": "atoms_filename",
    "param_file": "param_filename",
    "energy": "E",
    "forces": "F",
    "virial": "V",
    "local": "L",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("words", nargs="+", metavar="KEY=VALUE")


def run(arguments: argparse.Namespace) -> None:
    options = Options(split_options(joined(arguments.words)), _ALIASES)
    source = options.take("atoms_filename", str, "stdin")
    parameters = options.take("param_filename", str, "quip_params.xml")
    init_args = options.take("init_args", str, "")
    wanted = {flag for flag in "EFVL" if options.take(flag, to_logical, False)}
    descriptor = options.take("descriptor_str", Descriptor, None)
    real_format = options.take("real_format", _real_format, "%16.8f")
    output = options.take("output_file", str, "stdout")
    options.take("verbosity", str, None)
    calc_args = options.take("calc_args", str, "")
    options.refuse_the_rest()
    if not wanted - {"L"} and descriptor is None:
        raise GAPError("nothing to calculate. Add E, F, V or descriptor_str={…}.")

    asked = CalcArgs(calc_args, read_any_potential(parameters, init_args)) if wanted else None
    with _opened(output, [source, parameters]) as stream:
        for index, atoms in enumerate(_frames(source)):
            with located(f"{source}, frame {index}"):
                lines = [] if asked is None else list(_evaluate(asked, atoms, wanted))
                lines += [] if descriptor is None else _describe(descriptor, atoms)
            lines += [f"AT {line}" for line in _as_xyz(atoms, real_format)]
            print(*lines, sep="\n", file=stream)


@contextmanager
def _opened(output: str, inputs: list[str]) -> Iterator[TextIO]:
    if output in ("stdout", "-"):
        yield sys.stdout
        return
    check_output(output, inputs)
    with replacing(output) as scratch, scratch.open("w", encoding="utf-8") as stream:
        yield stream


def _real_format(text: str) -> str:
    if not re.fullmatch(r"%\d{0,2}\.\d{1,2}[feEg]", text):
        raise ValueError("a format such as %16.8f")
    return text


def _frames(source: str) -> list[Atoms]:
    if source not in ("stdin", "-"):
        return read_frames(source)
    with tempfile.NamedTemporaryFile(prefix="stdin", suffix=".xyz") as copy:
        shutil.copyfileobj(sys.stdin.buffer, copy)
        copy.flush()
        return read_frames(copy.name)


def _evaluate(asked: CalcArgs, atoms: Atoms, wanted: set[str]) -> Iterator[str]:
    """Yield what is printed, and store the results in the frame."""
    needs = {"energies": {"L", "E"}, "stress": {"V"}, "stresses": {"L", "V"}}
    properties = [name for name in needs if needs[name] <= wanted]
    result = predict(asked.potential, atoms, properties, thread_count(None))
    for name in result.unavailable.keys() & set(properties):
        raise GAPError(f"cannot give {name}: {result.unavailable[name]}.")
    labels, extras = getattr(atoms.calc, "results", {}), asked.extra_results(atoms)
    atoms.info.update(extras["config"])
    atoms.arrays.update(extras["atoms"])
    if "E" in wanted:
        labels.pop("energy", None)
        atoms.info["energy"] = result.energy
        yield f"Energy={result.energy:.12f}"
    if "F" in wanted:
        atoms.arrays["force"] = result.forces
    if "V" in wanted:
        virial = atoms.info["virial"] = voigt_6_to_full_3x3_stress(result.virial)
        yield from (f"Virial {_row(row)}" for row in virial)
        for row in virial / atoms.get_volume() if atoms.cell.rank == 3 else ():
            yield f"Pressure eV/A^3 {_row(row)}   GPa {_row(row / units.GPa)}"
    if "energies" in properties:
        atoms.arrays["local_energy"] = np.asarray(result.energies)
    if "stresses" in properties:
        atoms.arrays["local_virial"] = voigt_6_to_full_3x3_stress(result.virials).reshape(-1, 9)


def _describe(descriptor: Descriptor, atoms: Atoms) -> list[str]:
    return [f"DESC {_row(vector)}" for vector in descriptor.calc_descriptor(atoms) if len(vector)]


def _row(numbers: Any) -> str:
    return " ".join(f"{number:.12E}" for number in numbers)


def _as_xyz(atoms: Atoms, real_format: str) -> Iterator[str]:
    from ase.io.extxyz import key_val_dict_to_str  # slow to import

    info: dict[str, Any] = dict(atoms.info)
    columns = {"species": np.array(atoms.symbols), "pos": atoms.positions}
    columns |= {k: v for k, v in atoms.arrays.items() if k not in ("numbers", "positions")}
    for name, value in getattr(atoms.calc, "results", {}).items():
        per_atom = name in ("forces", "energies", "stresses", "charges", "magmoms")
        full = voigt_6_to_full_3x3_stress(value) if name == "stress" else value
        (columns if per_atom else info)[name] = full
    declared, texts = [], []
    for name, column in columns.items():
        table = column.reshape(len(atoms), -1)
        kind = {"f": "R", "i": "I", "u": "I", "b": "L"}.get(table.dtype.kind, "S")
        declared.append(f"{name}:{kind}:{table.shape[1]}")
        layout = real_format if kind == "R" else "%s"
        texts.append(np.where(table, "T", "F") if kind == "L" else np.char.mod(layout, table))
    if atoms.cell.any():
        info["Lattice"] = atoms.cell.array.T
    yield str(len(atoms))
    yield f"{key_val_dict_to_str(info | {'pbc': atoms.pbc})} Properties={':'.join(declared)}"
    yield from map(" ".join, np.hstack(texts))
