"""The record of a fit that its model keeps, and how to repeat the fit from it."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ase_gap.errors import GAPError
from ase_gap.fitting.automatic import gap_string
from ase_gap.fitting.noise import Noise
from ase_gap.fitting.plan import Plan
from ase_gap.fitting.request import QuipTerms, Request
from ase_gap.model import GAPModel
from ase_gap.potential import PotentialCalculator
from ase_gap.storage.spec import describe, from_description
from ase_gap.term import Term


def settings_of(
    request: Request,
    plan: Plan,
    growths: Sequence[float],
    noise: Noise,
    e0_method: str,
    label_names: Mapping[str, Any],
) -> dict[str, Any]:
    """Return JSON data in which nothing is left to be chosen."""
    terms = [
        term if growth == 1 else replace(term, kernel=term.kernel._scaled(growth))
        for term, growth in zip(plan.requested, growths, strict=True)
    ]
    settings = {
        "terms": [describe(term) for term in terms],
        "element_order": "appearance" if type(request.terms) is not tuple else "atomic number",
        "noise": describe(noise),
        "e0": e0_method,
        "exact": request.exact,
        "jitter": request.jitter,
        "seed": request.seed,
        "labels": label_names,
    }
    if plan.templates:
        settings["gap"] = gap_string(plan.templates, [term._count for term in terms], growths)
    if plan.core:
        settings["core"] = plan.core
    return settings


def chosen_options(settings: Mapping[str, Any]) -> str:
    """Return what was chosen automatically, as options of `ase-gap fit`."""
    words = ["--gap", settings["gap"]] if "gap" in settings else []
    if "core" in settings:
        walls = " ".join(f"{pair}={cutoff:g}" for pair, cutoff in settings["core"].items())
        words += ["--baseline", f"core {walls}"]
    sigmas = [str(settings["noise"][kind]).lower() for kind in ("energy", "force", "virial")]
    scale = settings["noise"]["force_scale"]
    return shlex.join(
        [*words, "--noise", *sigmas, *(["--force-scale", f"{scale:g}"] if scale else [])]
    )


def options_of(model: GAPModel) -> dict[str, Any]:
    """Return the keywords with which GAPTrainer repeats the fit of a model."""
    settings = model.settings
    if "terms" not in settings:
        raise GAPError("this model does not record its fit: it came from QUIP's XML.")
    terms: list[Term] = [from_description(term) for term in settings["terms"]]
    keys = {
        f"{kind}_key": names[0] for kind, names in settings["labels"].items() if len(names) == 1
    }
    return keys | {
        "terms": QuipTerms(terms) if settings.get("element_order") == "appearance" else terms,
        "baseline": model.baseline and PotentialCalculator(model.baseline),
        "noise": from_description(settings["noise"]),
        "e0": dict(model.e0),
        "exact": settings.get("exact", False),
        "jitter": settings["jitter"],
        "seed": settings["seed"],
    }
