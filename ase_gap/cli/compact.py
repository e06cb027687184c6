"""Turn a SOAP model or a deep one into nearly the same potential, but smaller and faster."""

import argparse
from collections.abc import Sequence

from ase_gap._support.errors import located
from ase_gap._support.threads import thread_count
from ase_gap.cli import common
from ase_gap.cli.model_output import rescuing
from ase_gap.data.labels import Example, check_labelled
from ase_gap.fitting.compact.compaction import Compaction
from ase_gap.fitting.compact.summary import error_rows
from ase_gap.fitting.report import Reporter, aligned, plain
from ase_gap.model import GAPModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument(
        "train", nargs="+", metavar="TRAIN", help="the training structures; labels are not needed"
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="XML if it ends in .xml, else HDF5"
    )
    add_tolerance(parser)
    parser.add_argument(
        "--test", metavar="FILE", help="labelled structures to score both models on"
    )
    common.add_seed(parser)
    common.add_label_keys(parser)
    common.add_read_options(parser)
    common.add_threads(parser)
    common.add_quiet(parser)


def add_tolerance(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="F",
        help="by how much the compact model's forces may differ, in eV/Å; more is faster "
        "(default: about half of the full model's error)",
    )


def run(arguments: argparse.Namespace) -> None:
    common.check_output(arguments.output, [arguments.model, *arguments.train, arguments.test])
    full, report = GAPModel.load(arguments.model), Reporter(not arguments.quiet)
    examples = common.read_labelled(arguments.train, arguments, full)
    test: Sequence[Example] = ()
    if arguments.test:
        test = common.read_labelled([arguments.test], arguments, full)
        check_labelled(test, common.label_keys(arguments))
    compaction = Compaction(
        full, examples, arguments.tolerance, arguments.seed, arguments.threads, report.verbose
    )
    for example in test:  # before the work, so that a fault in it costs no time
        with located(example.place):
            compaction.check_elements(example.atoms.numbers)
    report.say(plain(f"Compacting a {full.summary()}, around {len(examples)} frames."))
    model = compaction.run()
    with rescuing(model, arguments.output):
        model.save(arguments.output)
    report.say(f"Wrote {arguments.output}")
    if test:
        rows = error_rows("the test set", (full, model), test, thread_count(arguments.threads))
        report.say(aligned([["", "full", "compact"], *rows]))
