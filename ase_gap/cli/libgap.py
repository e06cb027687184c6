"""Print the folder of libgap's source, which CMake builds for use from C, C++ and Fortran."""

import argparse

from ase_gap_plugin.compiler import LIBGAP


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has no options."""


def run(arguments: argparse.Namespace) -> None:
    print(LIBGAP)
