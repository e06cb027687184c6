"""Make links named gap_fit, teach_sparse and quip, for tools that run QUIP's programs by name."""

import argparse
import os
import shlex
import shutil
import sysconfig
from pathlib import Path

from ase_gap._support.errors import GAPError

PROGRAMS = "gap_fit", "teach_sparse", "quip"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="FOLDER", help="best a new one, to put in PATH"
    )


def run(arguments: argparse.Namespace) -> None:
    folder, target = arguments.folder.absolute(), _own_program()
    links = [folder / name for name in PROGRAMS]
    for link in links:
        if os.path.lexists(link) and link.resolve() != target.resolve():
            raise GAPError(
                f"{link} exists and may be QUIP's own, so no link is made. Choose another folder, "
                "and put it first in PATH."
            )
    folder.mkdir(parents=True, exist_ok=True)
    for link in links:
        if not link.exists():
            link.symlink_to(target)
    print(f"{', '.join(PROGRAMS)} in {folder} now run ase-gap.")
    if any(shutil.which(link.name) != str(link) for link in links):
        print(f'To use them:  export PATH={shlex.quote(str(folder))}:"$PATH"')


def _own_program() -> Path:
    beside_python = shutil.which("ase-gap", path=sysconfig.get_path("scripts"))
    if not (found := beside_python or shutil.which("ase-gap")):
        raise GAPError("the program ase-gap is not installed. Install the package with pip.")
    return Path(found).absolute()
