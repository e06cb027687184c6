"""Convert a model between HDF5 and QUIP's XML, or training data to extended XYZ."""

import argparse
import os

from ase_gap._support.errors import GAPError
from ase_gap.cli import common
from ase_gap.data.clean_frames import clean_frame
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.label_names import NOT_FREE
from ase_gap.data.labels import read_examples
from ase_gap.data.readers.formats import format_of
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.spool import Mapped
from ase_gap.fitting.cross_check.check import cross_check
from ase_gap.fitting.report import label_table, tabulation_lines
from ase_gap.formats.model_files import is_model, read_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="IN", help="a model, or files of structures")
    parser.add_argument(
        "output",
        metavar="OUT",
        help="for a model, XML if it ends in .xml and else HDF5; for structures, a name in .xyz",
    )
    parser.add_argument(
        "--tabulate", action="store_true", help="turn 2- and 3-body terms into splines"
    )
    parser.add_argument(
        "--no-uncertainty", action="store_true", help="leave the posterior out of the file"
    )
    common.add_label_keys(parser)
    common.add_read_options(parser)


def run(arguments: argparse.Namespace) -> None:
    common.check_output(arguments.output, arguments.inputs)
    as_xyz = arguments.output.lower().endswith((".xyz", ".extxyz"))
    if as_xyz and not is_model(arguments.inputs[0]):
        _convert_frames(arguments)
    elif len(arguments.inputs) > 1 or _holds_frames(arguments.inputs[0]):
        raise GAPError("give one model, or else files of structures and an output named .xyz.")
    else:
        _convert_model(arguments)


def _holds_frames(path: str) -> bool:
    try:
        return not is_model(path) and format_of(path) != "deepmd/hdf5" and os.path.getsize(path) > 0
    except GAPError:
        return False


def _convert_model(arguments: argparse.Namespace) -> None:
    names_labels = any(common.label_keys(arguments).values())
    if common.read_options(arguments) != ReadOptions() or names_labels:
        raise GAPError(
            "the options for reading structures do not apply to a model. Leave them out."
        )
    model = read_model(arguments.inputs[0])
    if arguments.tabulate:
        exact, model = model, model.tabulate()
        print("There is no term to tabulate." if model is exact else tabulation_lines(model))
    model.save(arguments.output, uncertainty=not arguments.no_uncertainty)
    print(f"Wrote {arguments.output}")


def _convert_frames(arguments: argparse.Namespace) -> None:
    if arguments.tabulate or arguments.no_uncertainty:
        raise GAPError("--tabulate and --no-uncertainty are for a model. Leave them out.")
    # After a pattern such as *.xyz, a forgotten output would be the last of the user's files.
    if os.path.isfile(output := arguments.output) and (
        arguments.inputs[1:] or format_of(output) == "cp2k"
    ):
        raise GAPError(f"{output} exists, and may be meant as an input. Name a new file last.")
    frames, names = common.read_files(arguments.inputs, arguments, common.without_predictions)
    given = common.label_keys(arguments)
    keys = {kind: given[kind] for kind in USUAL_SOURCES}
    keys["energy"] = keys["energy"] or NOT_FREE  # both energies are written, and a fit chooses
    examples, choices = read_examples(frames, keys, names)
    print(label_table(examples, choices, keys))
    cross_check(examples)
    common.write_xyz(arguments.output, Mapped(lambda one: clean_frame(one, choices), examples))
