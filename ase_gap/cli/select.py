"""Pick the most informative, mutually different structures from a pool."""

import argparse

from ase_gap.cli import common
from ase_gap.learning import select_frames
from ase_gap.model import GAPModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("pool", nargs="+", metavar="POOL", help="files of structures")
    parser.add_argument("-n", "--count", type=int, required=True, metavar="N")
    parser.add_argument("-o", "--output", metavar="OUT", help="write them as extended XYZ")
    common.add_read_options(parser)
    common.add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.output:
        common.check_xyz_output(arguments.output, [arguments.model, *arguments.pool])
    model = GAPModel.load(arguments.model)
    model.require_energy()
    if len(model.elements) == 1:  # so a LAMMPS dump need not name it
        arguments.elements = arguments.elements or model.elements[0]
    frames, names = common.read_files(arguments.pool, arguments)
    chosen = select_frames(model, frames, arguments.count, threads=arguments.threads)
    print(*(names[index] for index in chosen), sep="\n")
    if arguments.output:
        common.write_xyz(arguments.output, (frames[index] for index in chosen))
