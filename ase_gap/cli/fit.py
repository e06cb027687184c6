"""Fit a model to labelled structures."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from ase import Atoms

from ase_gap._support.elements import symbols_of
from ase_gap._support.errors import GAPError
from ase_gap._support.options import positive
from ase_gap._support.threads import thread_count
from ase_gap.cli import baseline_option, common
from ase_gap.cli.compact import add_tolerance
from ase_gap.cli.model_output import check_fits_xml, rescuing
from ase_gap.data.checks import check_held_out
from ase_gap.data.label_kinds import OPTIONAL_KINDS
from ase_gap.data.labels import Example, check_labelled, read_examples
from ase_gap.data.noise import Noise
from ase_gap.fitting.compact.compaction import Compaction
from ase_gap.fitting.compact.teacher import environments_among
from ase_gap.fitting.e0 import METHODS
from ase_gap.fitting.finishing import judged
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.request import PRESET_NAMES
from ase_gap.fitting.time_estimate import describe_plan
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.formats.model_files import names_xml, read_model
from ase_gap.formats.quip.syntax import to_number
from ase_gap.learning import IncrementalFit
from ase_gap.model import GAPModel

_SIGMA_HELP = {"local_property": "the sigma of a per-atom property (default: automatic)"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("train", nargs="+", metavar="TRAIN", help="files of labelled structures")
    parser.add_argument("-o", "--output", required=True, metavar="MODEL", help="the file to write")
    parser.add_argument(
        "--gap",
        metavar="STRING",
        action="append",
        help="terms, in QUIP's syntax; repeat it for more (default: automatic)",
    )
    parser.add_argument(
        "--preset",
        choices=PRESET_NAMES,
        default=GAPTrainer.preset,
        help="the size of automatic terms; deep learns a message-passing network first",
    )
    parser.add_argument(
        "--charges",
        action="store_true",
        help="also learn atomic charges, for long-range forces and for frames of any total charge",
    )
    for name, what in (("dipole", "dipoles, in e Å"), ("charges", "reference charges, in e")):
        text = f"with --charges, the name of the {what}; '' for none (default: found)"
        parser.add_argument(f"--{name}-key", metavar="NAME", help=text)
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="MINUTES",
        help="of a deep fit (default: it stops by itself)",
    )
    parser.add_argument(
        "--from",
        dest="start_from",
        metavar="MODEL",
        help="go on training this deep model, on these frames",
    )
    parser.add_argument(
        "--energy-weight",
        type=float,
        default=GAPTrainer.energy_weight,
        metavar="W",
        help="above 1 the automatic noise favours energies, below 1 forces",
    )
    parser.add_argument("--baseline", metavar="SPEC", action="append", help=baseline_option.HELP)
    parser.add_argument(
        "--e0",
        type=_e0,
        help="a number, values by element (Si=-0.79,C=-1.2), isolated, average or fit "
        "(default: isolated where the data allow, else fit)",
    )
    parser.add_argument(
        "--noise",
        nargs=3,
        type=_sigma,
        metavar=("E", "F", "V"),
        help="sigmas of energies, forces and virials; 'none' switches one off (default: automatic)",
    )
    for kind in OPTIONAL_KINDS:
        each = " of each atom" * kind.per_atom
        usual = f"fit the {kind.name}{each} too, with this sigma in {kind.unit}"
        text = _SIGMA_HELP.get(kind.name, usual)
        parser.add_argument(kind.noise_option, type=_sigma, metavar="SIGMA", help=text)
    parser.add_argument(
        "--force-scale",
        type=float,
        metavar="F0",
        help="widen the sigmas of frames whose forces exceed this, in eV/Å "
        "(default: their typical force, or never with --noise)",
    )
    parser.add_argument("--exact", action="store_true", help="use no sparse points (small sets)")
    parser.add_argument(
        "--fence",
        action=argparse.BooleanOptionalAction,
        help="raise the energy far from the data, to keep MD out of holes "
        "(default: only with automatic terms)",
    )
    parser.add_argument(
        "--compact",
        action="store_true",
        help="go on to compact the model, which makes it faster and a little less accurate",
    )
    add_tolerance(parser)
    parser.add_argument("--test", metavar="FILE", help="held-out structures to score the model on")
    parser.add_argument(
        "--validate",
        type=float,
        metavar="FRACTION",
        help="leave this share of the frames out of the fit, such as 0.1, and score on them",
    )
    parser.add_argument("--jitter", type=float, help="default: 1e-8, and more for a delta above 1")
    common.add_seed(parser)
    parser.add_argument("--no-uncertainty", action="store_true", help="keep no posterior")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="keep progress here, and resume from it"
    )
    parser.add_argument(
        "--save-fit", metavar="FIT", help="also keep the whole fit here, for `ase-gap add`"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster")
    parser.add_argument(
        "--dry-run", action="store_true", help="print the plan, its time and its memory, and stop"
    )
    common.add_label_keys(parser)
    common.add_read_options(parser)
    common.add_threads(parser)
    common.add_quiet(parser)


def run(arguments: argparse.Namespace) -> None:
    inputs = [*arguments.train, arguments.test, arguments.start_from, *(arguments.baseline or ())]
    common.check_output(arguments.output, inputs)
    common.check_distinct(
        {
            "checkpoint": arguments.checkpoint,
            "saved fit": arguments.save_fit,
            "model": arguments.output,
        }
    )
    if arguments.save_fit:
        common.check_output(arguments.save_fit, inputs)
        if arguments.exact:
            raise GAPError("an exact fit can take no more frames. Leave out --save-fit or --exact.")
    if arguments.tolerance is not None:
        positive("--tolerance", arguments.tolerance)
        if not arguments.compact:
            raise GAPError("--tolerance is that of the compaction. Add --compact, or leave it out.")
    with common.dask_client(arguments.scheduler) as client:
        _fit(arguments, client)


def _fit(arguments: argparse.Namespace, client: Any) -> None:
    """Check all that can be checked beforehand, and then fit, compact, score and write."""
    keys = common.label_keys(arguments)
    sigmas = dict(zip(("energy", "force", "virial"), arguments.noise or (), strict=False))
    for kind in OPTIONAL_KINDS:
        if (sigma := getattr(arguments, f"{kind.noise}_noise")) is not None:
            sigmas[kind.noise] = sigma
    if arguments.force_scale is not None:
        sigmas["force_scale"] = arguments.force_scale
    trainer = GAPTrainer(
        arguments.gap and " : ".join(arguments.gap),
        baseline=arguments.baseline and baseline_option.parse_baselines(arguments.baseline),
        noise=Noise(**sigmas, tune=not arguments.noise) if sigmas else None,
        e0=arguments.e0,
        preset=arguments.preset,
        charges=arguments.charges,
        dipole_key=arguments.dipole_key,
        charges_key=arguments.charges_key,
        energy_weight=arguments.energy_weight,
        exact=arguments.exact,
        uncertainty=not arguments.no_uncertainty,
        fence=arguments.fence,
        validate=arguments.validate,
        time_limit=arguments.time_limit,
        start_from=arguments.start_from and read_model(arguments.start_from),
        checkpoint=arguments.checkpoint,
        client=client,
        jitter=arguments.jitter,
        seed=arguments.seed,
        threads=arguments.threads,
        verbose=not arguments.quiet,
        **{f"{kind}_key": key for kind, key in keys.items()},
    )
    frames, names = common.read_files(arguments.train, arguments, common.without_predictions)
    report, threads = Reporter(not arguments.quiet), thread_count(arguments.threads)
    test = arguments.test and _read_test_set(arguments, trainer, frames)

    fit = Fit(trainer, frames, names)
    if names_xml(arguments.output):
        check_fits_xml(fit, arguments.output)
    if arguments.compact and fit.property_name:
        raise GAPError("only a potential can be compacted. Leave out --compact.")
    if arguments.compact:
        environments_among([term.descriptor for term in fit.plan.terms])
    if arguments.dry_run:
        print(describe_plan(fit.choices, fit.threads))
        if arguments.compact:
            print("The compaction adds a minute or two.")
        return
    model = fit.run()
    if arguments.save_fit:
        with rescuing(model, arguments.save_fit):
            IncrementalFit.after(fit, model).save(arguments.save_fit)
        report.say(f"Wrote {arguments.save_fit}")
    if arguments.compact:
        model = _compacted(model, fit, arguments)
    with rescuing(model, arguments.output):
        model.save(arguments.output)
    report.say(f"Wrote {arguments.output}")
    if test:
        judged(model, "the test set", test, report, threads)


def _compacted(full: GAPModel, fit: Fit, arguments: argparse.Namespace) -> GAPModel:
    """Compact the model. Meanwhile the full one stands in its place, so that no kill loses it."""
    with rescuing(full, arguments.output):
        if not names_xml(arguments.output):
            full.save(arguments.output)
        fit.report.say("Compacting…")
        options = arguments.tolerance, arguments.seed, arguments.threads, not arguments.quiet
        compaction = Compaction(full, fit.data.examples, *options)
        return compaction.run(fit.held_out, fenced=arguments.fence is not False)


def _read_test_set(
    arguments: argparse.Namespace, trainer: GAPTrainer, training: Sequence[Atoms]
) -> Sequence[Example]:
    """Read it before the fit, so that a fault in it costs no time."""
    frames, names = common.read_files([arguments.test], arguments, common.without_predictions)
    known = {element for atoms in training for element in atoms.symbols}
    for atoms, name in zip(frames, names, strict=True):
        if unknown := [element for element in symbols_of(atoms.numbers) if element not in known]:
            raise GAPError(
                f"{name} holds {', '.join(unknown)}, which the training set lacks. Leave it out."
            )
    keys = trainer.label_keys()
    examples, _ = read_examples(frames, keys, names)
    check_labelled(examples, keys)
    check_held_out(training, examples)
    return examples


def _sigma(word: str) -> float | None:
    try:
        return None if word.lower() == "none" else to_number(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is neither a number nor 'none'") from None


def _e0(text: str) -> Any:
    if text in METHODS:
        return text
    words = re.split(r"[\s:=,]+", text.strip("{} "))
    try:
        if len(words) == 1:
            return to_number(words[0])
        by_element = dict(zip(words[::2], map(to_number, words[1::2]), strict=True))
        if 2 * len(by_element) == len(words):
            return by_element
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"cannot read {text!r}. Give a number, each element once as in Si=-0.79,C=-1.2, or one "
        f"of {', '.join(METHODS)}"
    )
