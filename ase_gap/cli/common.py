"""Options and steps that several commands share."""

import argparse
import os
from collections.abc import Iterable

from ase import Atoms

from ase_gap.errors import GAPError
from ase_gap.fitting.label_names import STANDARD_NAMES
from ase_gap.io.frames import read_frames
from ase_gap.storage.atomic import check_writable


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads", type=int, metavar="N", help="default: OMP_NUM_THREADS, else all usable cores"
    )


def add_label_keys(parser: argparse.ArgumentParser) -> None:
    for kind in STANDARD_NAMES:
        parser.add_argument(
            f"--{kind}-key",
            metavar="NAME",
            help=f"the name of the {kind} label, if it is ambiguous",
        )


def label_keys(arguments: argparse.Namespace) -> dict[str, str | None]:
    return {kind: getattr(arguments, f"{kind}_key") for kind in STANDARD_NAMES}


def read_files(paths: Iterable[str]) -> tuple[list[Atoms], list[str]]:
    """Return the frames of all files, and how messages should name each."""
    frames, names = [], []
    for path in paths:
        for index, atoms in enumerate(read_frames(path)):
            frames.append(atoms)
            names.append(f"{path}, frame {index}")
    return frames, names


def check_output(output: str, inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    for path in inputs:
        if (
            path
            and os.path.exists(path)
            and os.path.exists(output)
            and os.path.samefile(path, output)
        ):
            raise GAPError(f"{output} is also an input, and would be lost. Choose another name.")
    check_writable(output)
