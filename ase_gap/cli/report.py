"""Write one self-contained HTML page on whether a model can be trusted, and why."""

import argparse
from pathlib import Path

from ase_gap._support.threads import thread_count
from ase_gap.cli import common
from ase_gap.data.label_kinds import USUAL_SOURCES
from ase_gap.data.labels import check_labelled
from ase_gap.model import GAPModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("data", nargs="+", metavar="DATA", help="files of labelled structures")
    parser.add_argument(
        "-o", "--output", default="report.html", metavar="PAGE", help="default: %(default)s"
    )
    common.add_probe_options(parser)
    common.add_label_keys(parser)
    common.add_read_options(parser)
    common.add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    from ase_gap.validation.assessment import assess  # these are slow to import
    from ase_gap.validation.report import page
    from ase_gap.validation.verdict import in_brief

    threads = thread_count(arguments.threads)
    common.check_probe_options(arguments)
    common.check_output(arguments.output, [arguments.model, *arguments.data])
    model = GAPModel.load(arguments.model)
    model.require_energy()
    examples = common.read_labelled(arguments.data, arguments, model)
    check_labelled(examples, USUAL_SOURCES)
    title = f"{Path(arguments.model).name} on {', '.join(Path(x).name for x in arguments.data)}"
    print(f"Scoring the model, and probing it for about {arguments.seconds:g} s…", flush=True)
    found = assess(model, examples, arguments.temperature, arguments.seconds, threads)
    page.write(arguments.output, title, found)
    print(in_brief(found))
    print(f"Wrote {arguments.output}")
