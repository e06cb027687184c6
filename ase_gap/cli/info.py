"""Describe a saved model."""

import argparse
from collections.abc import Mapping
from typing import Any

from ase_gap._support.errors import GAPError
from ase_gap._support.spec import describe
from ase_gap.fitting.compact.summary import record_line
from ase_gap.fitting.report import e0_line, error_table, plain, tabulation_lines, term_table
from ase_gap.formats.model_files import read_model
from ase_gap.model import GAPModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")


def run(arguments: argparse.Namespace) -> None:
    model = read_model(arguments.model)
    try:
        _print_description(model)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise GAPError(
            f"{arguments.model}: its record of the fit is damaged ({error!r})."
        ) from error


def _print_description(model: GAPModel) -> None:
    print(plain(model.summary()))
    print(f"e0: {e0_line(model.e0)}")
    print(f"Baseline: {'none' if model.baseline is None else plain(model.baseline.summary())}")
    print(f"Terms:\n{term_table(model.terms)}")
    for term in model.terms:
        print(f"{plain(term.display_name)}:\n  {_spelt_out(describe(term.descriptor))}")
        if kernel := getattr(term, "kernel", None):
            print(f"  {_spelt_out(describe(kernel))}")
    print("Fit settings:")
    for name, value in model.settings.items():
        if name == "terms":
            value = ", ".join(
                term["sparse_method"] if term["n_sparse"] else "given or none" for term in value
            )
            name = "sparse points"
        print(f"  {plain(name)}: {_spelt_out(value)}")
    print(f"Uncertainties: {'yes' if model.has_deviations else 'no'}")
    print(f"Extrapolation grade: {'yes' if model.has_grades else 'no'}")
    print(f"Fence: {'yes' if model.fence else 'no'}")
    if splines := tabulation_lines(model):
        print(splines)
    if "compaction" in model.errors:
        print(record_line(model.errors["compaction"]))
    if "overall" in model.errors:
        print(f"Errors on the training set:\n{error_table(model.errors)}")
    if "validation" in model.errors:
        print(f"Errors on the held-out frames:\n{error_table(model.errors['validation'])}")


def _spelt_out(value: Any) -> str:
    if isinstance(value, Mapping):
        return " ".join(
            plain(entry) if key == "type" else f"{plain(key)}={_grouped(entry)}"
            for key, entry in value.items()
            if entry is not None and entry != {}
        )
    if isinstance(value, tuple | list):
        return ",".join(map(_grouped, value))
    return f"{value:g}" if isinstance(value, float) else plain(value)


def _grouped(value: Any) -> str:
    return f"{{{_spelt_out(value)}}}" if isinstance(value, Mapping) else _spelt_out(value)
