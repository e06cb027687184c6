"""Hunt for holes in a model, with hot MD, random cells and more. Exit with 3 if there is one."""

import argparse
import time

from ase_gap._support.threads import thread_count
from ase_gap.cli import common
from ase_gap.data.labels import read_examples
from ase_gap.fitting.report import plain
from ase_gap.model import GAPModel
from ase_gap.validation.probes import wording
from ase_gap.validation.probes.hunt import hunt, most_doubtful
from ase_gap.validation.probes.landmarks import Landmarks

FOUND_A_HOLE = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument(
        "data", nargs="+", metavar="DATA", help="the training structures; labels are not needed"
    )
    parser.add_argument(
        "-o",
        "--output",
        default="doubtful.xyz",
        metavar="OUT",
        help="where to write the structures most worth labelling (default: %(default)s)",
    )
    common.add_probe_options(parser)
    common.add_read_options(parser)
    common.add_threads(parser)


def run(arguments: argparse.Namespace) -> int:
    deadline, threads = time.monotonic() + arguments.seconds, thread_count(arguments.threads)
    common.check_probe_options(arguments)
    common.check_xyz_output(arguments.output, [arguments.model, *arguments.data])
    model = GAPModel.load(arguments.model)
    model.require_energy()
    frames, names = common.read_files(arguments.data, arguments)
    print(plain(f"Probing a {model.summary()}, around {len(frames)} frames."), flush=True)
    landmarks = Landmarks(model, read_examples(frames, {}, names)[0], threads)
    temperature, is_fenced = arguments.temperature or landmarks.hot, bool(model.fence)
    print("The floor is the lowest energy that those frames suggest for a composition.")
    outcomes: list = []
    for outcome in hunt(landmarks, temperature, deadline, threads):
        if not outcomes or outcomes[-1].kind != outcome.kind:
            print(f"\n{wording.heading(outcome.kind, temperature)}:")
        line = f"{outcome.title}: {wording.finding(outcome)} {wording.leaning(outcome, is_fenced)}"
        print(f"  {plain(line).strip()}", flush=True)
        outcomes.append(outcome)
    print(f"\n{wording.conclusion(outcomes, is_fenced)}")
    if strayed := wording.straying(outcomes):
        print(strayed)
    if doubtful := most_doubtful(outcomes):
        common.write_xyz(arguments.output, doubtful)
    return FOUND_A_HOLE if any(outcome.hole for outcome in outcomes) else 0
