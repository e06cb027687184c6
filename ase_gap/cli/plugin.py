"""Build pair_style gap for LAMMPS, and print the folder to put in LAMMPS_PLUGIN_PATH."""

import argparse
from pathlib import Path

from ase_gap._support.errors import GAPError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--lmp", metavar="PROGRAM", help="your own LAMMPS; by default the one that pip installed")
    add("--headers", type=Path, metavar="FOLDER", help="where its pair.h is, if not near it")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="by default gap-plugin with --lmp or --single, and else the user's cache",
    )
    add("--single", action="store_true", help="run exported models in single precision")
    add(
        "--source-tree",
        type=Path,
        metavar="FOLDER",
        help="build nothing, but add the pair style for exported models to this LAMMPS source",
    )


def run(arguments: argparse.Namespace) -> None:
    from ase_gap.lammps import building  # few commands need it

    flags = ["-DGAP_SINGLE_PRECISION"] * arguments.single
    folder = arguments.output or Path("gap-plugin")
    if arguments.source_tree:
        if arguments.lmp or arguments.headers or arguments.output or arguments.single:
            raise GAPError("--source-tree builds nothing. Leave out the other options.")
        folder = building.add_to_source_tree(arguments.source_tree)
    elif arguments.lmp:
        building.plugin_for_program(arguments.lmp, arguments.headers, folder, flags)
    elif arguments.headers:
        raise GAPError("--headers belongs with --lmp. Name the LAMMPS program too.")
    else:
        folder = building.plugin_for_wheel(folder if arguments.output or flags else None, flags)
    print(folder.resolve())
