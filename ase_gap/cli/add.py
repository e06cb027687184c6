"""Add labelled structures to a saved fit, and write its new model."""

import argparse

from ase_gap._support.errors import abridge, warn
from ase_gap.cli import common
from ase_gap.cli.model_output import rescuing
from ase_gap.data.labels import NamedFrames
from ase_gap.data.spool import subset
from ase_gap.fitting.report import Reporter
from ase_gap.formats.hdf5 import read_spec
from ase_gap.learning import IncrementalFit
from ase_gap.learning.active.folder import Folder
from ase_gap.learning.active.run import add_to_run
from ase_gap.model import GAPModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "fit",
        metavar="FIT",
        help="from `fit --save-fit`, or a model from `learn`; it is brought up to date",
    )
    parser.add_argument("new", nargs="*", metavar="NEW", help="files of labelled structures")
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the file to write")
    parser.add_argument(
        "--restart", action="store_true", help="fit all frames afresh, with new sparse points"
    )
    common.add_read_options(parser)
    common.add_threads(parser)
    common.add_quiet(parser)


def run(arguments: argparse.Namespace) -> None:
    has_folder = (Folder.path_for(arguments.fit) / "notes.json").exists()
    if has_folder and isinstance(read_spec(arguments.fit), GAPModel):
        return _add_to_learnt(arguments)
    common.check_output(arguments.output, [arguments.fit, *arguments.new])
    fit = IncrementalFit.load(arguments.fit, threads=arguments.threads)
    common.check_output(arguments.fit, arguments.new)
    report, before, restarts = Reporter(not arguments.quiet), fit.n_frames, fit.n_restarts
    if arguments.new:
        frames, names = common.read_files(arguments.new, arguments, common.without_predictions)
        new = [index for index, is_held in enumerate(fit.holds(frames)) if not is_held]
        if repeated := sorted(set(range(len(frames))) - set(new)):
            listed = abridge([names[index] for index in repeated], 3)
            warn(f"the fit has these structures already, and keeps their first labels: {listed}.")
        if new:
            fit.learn(subset(frames, new), subset(names, new))
    if arguments.restart and fit.n_restarts == restarts:
        fit.relearn()
    how = "All were fitted afresh." if fit.n_restarts > restarts else "Its points are as they were."
    report.say(f"The fit has gone from {before} to {fit.n_frames} frames. {how}")
    model = fit.model
    assert model is not None
    with rescuing(model, arguments.output):
        fit.save(arguments.fit)
        model.save(arguments.output)
    report.say(f"Wrote {arguments.fit} and {arguments.output}")


def _add_to_learnt(arguments: argparse.Namespace) -> None:
    """The folder beside the model holds all of its frames, so the model may be written over."""
    common.check_output(arguments.output, arguments.new)
    frames = NamedFrames()
    if arguments.new:
        found, frames.names = common.read_files(
            arguments.new, arguments, common.without_predictions
        )
        frames += found
    add_to_run(frames, arguments.fit, arguments.output, arguments.threads, not arguments.quiet)
