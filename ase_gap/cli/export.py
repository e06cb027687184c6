"""Write a model as one file that LAMMPS, C and Fortran run with no Python."""

import argparse
import shlex

from ase_gap._support.atomic import replacing
from ase_gap._support.errors import located
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.cli import common
from ase_gap.fitting.report import Reporter
from ase_gap.formats.exported.model import elements_to_export, exported
from ase_gap.formats.model_files import read_model
from ase_gap.model import GAPModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="HDF5, or QUIP's XML")
    add("-o", "--output", required=True, metavar="OUT", help="such as model.gap")
    add("--elements", nargs="+", metavar="SYMBOL", help="those to keep; by default all")


def run(arguments: argparse.Namespace) -> None:
    common.check_output(arguments.output, [arguments.model])
    write(read_model(arguments.model), arguments.model, arguments.output, arguments.elements)


def write(
    model: GAPModel, name: str, output: str, chosen: list[str] | None = None, quiet: bool = False
) -> None:
    """Export the model of the file `name` for the `chosen` elements, and say how to use it."""
    with located(f"cannot export {name}"):
        elements = elements_to_export(model, chosen)
        content = exported(model, elements)
    with replacing(output) as scratch:
        scratch.write_bytes(content)
    coefficients = f"{shlex.quote(output)} {' '.join(elements)}"
    lines = ["pair_style gap", f"pair_coeff * * {coefficients}"]
    if (charges := charges_in(model)) and not charges.width:
        lines = ["pair_style hybrid/overlay gap coul/long 10", f"pair_coeff * * gap {coefficients}"]
        lines.append("pair_coeff * * coul/long")
    if charges:
        lines = ["atom_style charge", *lines, "kspace_style pppm 1e-6"]
    heading = f"Wrote {output}. In LAMMPS, with an element for each atom type, use:"
    Reporter(not quiet).say("\n  ".join([heading, *lines]))
