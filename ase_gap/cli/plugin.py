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
        help="by default gap-plugin with --lmp, and else the user's cache",
    )


def run(arguments: argparse.Namespace) -> None:
    from ase_gap.lammps.building import plugin_for_program, plugin_for_wheel  # few commands need it

    if arguments.lmp:
        folder = arguments.output or Path("gap-plugin")
        plugin_for_program(arguments.lmp, arguments.headers, folder)
    elif arguments.headers:
        raise GAPError("--headers belongs with --lmp. Name the LAMMPS program too.")
    else:
        folder = plugin_for_wheel(arguments.output)
    print(folder.resolve())
