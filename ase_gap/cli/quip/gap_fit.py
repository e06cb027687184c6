"""Fit with the arguments of QUIP's gap_fit. gp_file may end in .xml or .h5."""

import argparse
from pathlib import Path

from ase_gap._support.elements import symbols_of
from ase_gap._support.errors import warn
from ase_gap._support.text import lines_of
from ase_gap.cli import common
from ase_gap.cli.model_output import check_fits_xml, rescuing
from ase_gap.cli.quip.command_line import joined, with_config_file
from ase_gap.cli.quip.gap_fit_labels import has, standardised
from ase_gap.cli.quip.gap_fit_options import parse_gap_fit
from ase_gap.data.label_kinds import SOURCES
from ase_gap.data.readers.formats import format_of
from ase_gap.data.readers.frames import frames_as_written
from ase_gap.data.spool import Spool
from ase_gap.fitting.fit import Fit
from ase_gap.fitting.time_estimate import describe_plan
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.formats.quip.read_model import read_potential
from ase_gap.formats.quip.write_model import write_xml
from ase_gap.potential import PotentialCalculator

#: The paper's teach_sparse line names no output, and its eval line reads gp.xml.
_DEFAULT_OUTPUT = {"gap_fit": "gap_new.xml", "teach_sparse": "gp.xml"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("words", nargs="+", metavar="KEY=VALUE")


def run(arguments: argparse.Namespace) -> None:
    text = with_config_file(joined(arguments.words))
    request = parse_gap_fit(text, _DEFAULT_OUTPUT[arguments.command])
    inputs = [request.at_file, request.core_ip_args and request.core_param_file]
    common.check_output(request.gp_file, inputs)
    as_xml = Path(request.gp_file).suffix.lower() not in (".h5", ".hdf5")

    columns = [name for term in request.terms for name in term.descriptor.columns]
    frames = Spool(standardised(frames_as_written(request.at_file), request.names, columns))
    elements = symbols_of([number for atoms in frames for number in set(atoms.numbers)])
    if bare := sum(not any(has(atoms, name) for name in SOURCES) for atoms in frames):
        warn(f"{bare} frames have no labels, and serve only as candidates for sparse points.")
    baseline = None
    if request.core_ip_args:
        baseline = read_potential(request.core_param_file, request.core_ip_args)
    trainer = GAPTrainer(
        request.terms,
        baseline=baseline and PotentialCalculator(baseline),
        verbose=True,
        uncertainty=not as_xml,
        **request.trainer_options(frames, elements),
    )
    names = [f"{request.at_file}, frame {index}" for index in range(len(frames))]
    fit = Fit(trainer, frames, names, allow_bare=True)
    if as_xml:
        check_fits_xml(fit, request.gp_file)
    if request.dry_run:
        print(describe_plan(fit.choices, fit.threads))
        return

    model = fit.run()
    with rescuing(model, request.gp_file):
        if as_xml:
            notes = {"command_line": text}
            if request.copy_frames and format_of(request.at_file) == "extxyz":
                notes["XYZ_data"] = "\n" + "".join(lines_of(request.at_file))
            write_xml(request.gp_file, model, side_files=request.side_files, notes=notes)
        else:
            model.save(request.gp_file)
    print(f"Wrote {request.gp_file}")
