"""Convert a model between HDF5 and QUIP's XML, by the output's extension."""

import argparse

from ase_gap.cli import common
from ase_gap.fitting.report import tabulation_lines
from ase_gap.formats.model_files import read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN")
    parser.add_argument("output", metavar="OUT", help="XML if it ends in .xml, else HDF5")
    parser.add_argument(
        "--tabulate", action="store_true", help="turn 2- and 3-body terms into splines"
    )
    parser.add_argument(
        "--no-uncertainty", action="store_true", help="leave the posterior out of the file"
    )


def run(arguments: argparse.Namespace) -> None:
    common.check_output(arguments.output, [arguments.input])
    model = read_model(arguments.input)
    if arguments.tabulate:
        exact, model = model, model.tabulate()
        print("There is no term to tabulate." if model is exact else tabulation_lines(model))
    model.save(arguments.output, uncertainty=not arguments.no_uncertainty)
    print(f"Wrote {arguments.output}")
