"""Run the example of Bartók and Csányi's paper: learn Stillinger-Weber silicon from clusters."""

import argparse
from pathlib import Path

from ase_gap.cli import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", default="gap-demo", metavar="DIR", help="default: %(default)s"
    )
    common.add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    from ase_gap.cli.demo.run import run_demo  # matplotlib and ASE's dynamics are slow to import

    run_demo(Path(arguments.output), arguments.threads)
