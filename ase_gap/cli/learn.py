"""Make a training set and its potential, from a structure and a reference calculator."""

import argparse
import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, cast

from ase import Atoms

from ase_gap._support.errors import GAPError, warn
from ase_gap._support.options import whole
from ase_gap.cli import baseline_option, common, export, reference_option
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.labels import NamedFrames
from ase_gap.fitting.request import PRESET_NAMES
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.geometry.copies import geometry_of
from ase_gap.learning import learn
from ase_gap.learning.active.folder import Folder
from ase_gap.learning.active.run import MAX_ATOMS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "structures",
        nargs="+",
        metavar="START",
        help="files of structures to start from, of labelled data, or of a queue's outputs",
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="MODEL",
        help="the file to write; model.h5 keeps its labels and its report in model-learning/",
    )
    parser.add_argument("--reference", metavar="SPEC", help=reference_option.HELP)
    parser.add_argument(
        "--temperature",
        type=float,
        required=True,
        metavar="K",
        help="the highest at which the model is to run",
    )
    parser.add_argument(
        "--pressure",
        type=float,
        nargs="+",
        default=[0.0],
        metavar="GPA",
        help="that at which the model is to run, or the lowest and the highest (default: 0)",
    )
    parser.add_argument(
        "--from-run",
        nargs="+",
        metavar="TRAJECTORY",
        help="spend the rest of the budget on the most informative frames of your own MD",
    )
    parser.add_argument(
        "--budget", type=int, required=True, metavar="N", help="the most calls of the reference"
    )
    parser.add_argument(
        "--max-atoms",
        type=int,
        default=MAX_ATOMS,
        metavar="N",
        help="in one call (default: %(default)s)",
    )
    together = parser.add_mutually_exclusive_group()
    together.add_argument("--jobs", type=int, metavar="N", help="run N calls side by side")
    together.add_argument("--scheduler", metavar="ADDRESS", help="run them on this Dask cluster")
    parser.add_argument(
        "--preset",
        choices=PRESET_NAMES,
        default=GAPTrainer.preset,
        help="the size of the final model",
    )
    parser.add_argument(
        "--charges", action="store_true", help="give the final model charges, for a polar material"
    )
    parser.add_argument("--compact", action="store_true", help="write a compact model, for long MD")
    parser.add_argument("--export", metavar="FILE", help="also write it for LAMMPS, as model.gap")
    parser.add_argument("--baseline", metavar="SPEC", action="append", help="as for `ase-gap fit`")
    common.add_seed(parser)
    common.add_label_keys(parser, USUAL_SOURCES)
    common.add_read_options(parser)
    common.add_threads(parser)
    common.add_quiet(parser)


def run(arguments: argparse.Namespace) -> None:
    inputs = [*arguments.structures, arguments.reference, *(arguments.baseline or ())]
    inputs += arguments.from_run or ()
    outputs = {"model": arguments.output, "exported model": arguments.export}
    common.check_distinct(outputs)
    for output in filter(None, outputs.values()):
        common.check_output(output, inputs)
    if not arguments.reference and (arguments.jobs is not None or arguments.scheduler):
        raise GAPError("--jobs and --scheduler run the calls of a --reference. Give one.")
    if arguments.charges and arguments.export:
        raise GAPError(
            "learnt charges cannot be exported. Leave out --export and give LAMMPS the model "
            "itself, or give fixed charges, as in --baseline coulomb:Li=1,Cl=-1."
        )
    reference = arguments.reference and reference_option.parse_reference(arguments.reference)
    trainer = GAPTrainer(
        baseline=arguments.baseline and baseline_option.parse_baselines(arguments.baseline),
        preset=arguments.preset,
        charges=arguments.charges,
        seed=arguments.seed,
        threads=arguments.threads,
        **{f"{kind}_key": getattr(arguments, f"{kind}_key") for kind in USUAL_SOURCES},
    )
    frames = _read(arguments)
    trajectory = _read_run(arguments, frames) if arguments.from_run else None
    with _executor(arguments) as executor:
        result = learn(
            frames,
            reference or None,
            temperature=arguments.temperature,
            budget=arguments.budget,
            output=arguments.output,
            pressure=arguments.pressure,
            from_run=trajectory,
            compact=arguments.compact,
            max_atoms=arguments.max_atoms,
            trainer=trainer,
            executor=executor,
            verbose=not arguments.quiet,
        )
    if arguments.export and result.model:
        export.write(result.model, arguments.output, arguments.export, quiet=arguments.quiet)


def _read_run(arguments: argparse.Namespace, starts: Sequence[Atoms]) -> Sequence[Atoms]:
    """Read the trajectories, onto disk. For one element, a LAMMPS dump need not name it."""
    options = argparse.Namespace(**vars(arguments))
    if len(elements := {symbol for atoms in starts for symbol in atoms.symbols}) == 1:
        options.elements = options.elements or elements.pop()
    return common.read_files(arguments.from_run, options, geometry_of)[0]


def _read(arguments: argparse.Namespace) -> NamedFrames:
    """Read all of the files. Once a run has begun, a broken one is a job that has failed."""
    has_begun = (Folder.path_for(arguments.output) / "round_001.xyz").exists()
    frames = NamedFrames()
    for path in arguments.structures:
        try:
            found, names = common.read_files([path], arguments, common.without_predictions)
            frames += found
            frames.names += names
        except GAPError as error:
            if not has_begun:
                raise
            warn(f"{error} That file is skipped.")
    return frames


def _executor(arguments: argparse.Namespace) -> Any:
    if arguments.jobs is None:
        return common.dask_client(arguments.scheduler)
    if whole("--jobs", arguments.jobs, 1) == 1:
        return contextlib.nullcontext()
    # A forked child would inherit the locks of this process's threads, but not the threads.
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(arguments.jobs, context, _end_with_the_parent)


def _end_with_the_parent() -> None:
    """After a kill, end a worker and its DFT code, which would share the next run's files."""

    def watch() -> None:
        cast(BaseProcess, multiprocessing.parent_process()).join()
        for program in _descendants(os.getpid()):
            with contextlib.suppress(OSError):
                os.kill(program, signal.SIGTERM)
        os._exit(1)  # noqa: SLF001

    threading.Thread(target=watch, daemon=True).start()


def _descendants(process: int) -> list[int]:
    """Return the ids of the processes that one has started, at any depth, where Linux tells."""
    children: list[int] = []
    with contextlib.suppress(OSError):
        for path in Path(f"/proc/{process}/task").glob("*/children"):
            children += map(int, path.read_text().split())
    return children + [one for child in children for one in _descendants(child)]
