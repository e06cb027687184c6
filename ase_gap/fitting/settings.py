"""The record of a fit that its model keeps, and how to repeat the fit from it."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ase import Atoms

from ase_gap._support.errors import GAPError, located, warn
from ase_gap._support.spec import describe, from_description
from ase_gap.baselines.adapters import as_potential, is_stored_as
from ase_gap.baselines.ase_potential import ASEPotential
from ase_gap.baselines.learnt_charges import without_learnt_charges
from ase_gap.baselines.total import sum_of
from ase_gap.data.label_kinds import OPTIONAL_KINDS
from ase_gap.data.noise import Noise
from ase_gap.fitting.automatic import gap_string
from ase_gap.fitting.deep.recipe import DEEP
from ase_gap.fitting.e0 import E0, FoundE0
from ase_gap.fitting.joined_core import AUTOMATIC_CORE
from ase_gap.fitting.plan import Plan
from ase_gap.fitting.request import QuipTerms, Request
from ase_gap.model import GAPModel
from ase_gap.potential import Potential, PotentialCalculator, predict


def settings_of(
    request: Request,
    plan: Plan,
    delta_factors: Sequence[float],
    noise: Noise,
    e0_method: str,
    label_names: Mapping[str, Any],
) -> dict[str, Any]:
    """Return JSON data in which nothing is left to be chosen."""
    terms = [
        term if delta_factor == 1 else replace(term, kernel=term.kernel.scaled(delta_factor))
        for term, delta_factor in zip(plan.requested, delta_factors, strict=True)
    ]
    settings = {
        "terms": [describe(term) for term in terms],
        "element_order": "appearance" if type(request.terms) is not tuple else "atomic number",
        "noise": describe(noise),
        "noise_tuned": plan.tunes_noise,
        "e0": e0_method,
        "exact": request.exact,
        "fence": request.wants_fence,
        "jitter": request.jitter,
        "seed": request.seed,
        "labels": label_names,
    }
    if plan.tunes_noise and request.noise:
        settings["noise_asked"] = describe(request.noise)
    if plan.templates:
        settings["gap"] = gap_string(plan.templates, terms)
    if request.preset == DEEP:
        settings["preset"] = DEEP
    if request.charges:
        keys = {name: getattr(request, name) for name in ("dipole_key", "charges_key")}
        settings["charges"] = {name: key for name, key in keys.items() if key is not None}
    return settings


def chosen_options(settings: Mapping[str, Any]) -> str:
    """Return what was chosen automatically, as options of `ase-gap fit`."""
    words = ["--gap", settings["gap"]] if "gap" in settings else []
    words += ["--preset", settings["preset"]] if "preset" in settings else []
    words += ["--baseline", AUTOMATIC_CORE] * ("core" in settings)
    words += ["--charges"] * ("charges" in settings)
    words += ["--fence"] * settings.get("fence", False)
    noise = settings["noise"]
    if "local_property" not in settings:
        words += ["--noise", *(str(noise[kind]).lower() for kind in ("energy", "force", "virial"))]
    for kind in OPTIONAL_KINDS:
        words += [kind.noise_option, str(noise[kind.noise])] if noise.get(kind.noise) else []
    if noise["force_scale"]:
        words += ["--force-scale", f"{noise['force_scale']:g}"]
    return shlex.join(words)


def options_of(model: GAPModel, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords with which GAPTrainer repeats the fit of a model, with some changes."""
    options, settings, changes = _as_recorded(model, changes), model.settings, dict(changes)
    was_automatic = "gap" in settings or "preset" in settings
    chooses_terms = changes.get("terms") is None and (was_automatic or "terms" in changes)
    if "start_from" in changes:
        changes.setdefault("preset", DEEP)
    if "preset" in changes and chooses_terms:
        options["terms"] = None
    elif "preset" in changes and "terms" not in changes:
        warn(f"preset={changes.pop('preset')!r} has no effect: this model's terms were given.")
    if "terms" in changes and options["fence"] == was_automatic:
        options["fence"] = None  # it had only followed from the old terms
    tuned = settings.get("noise_tuned", "gap" in settings)
    if tuned and (options["terms"] is None or changes.get("energy_weight", 1) != 1):
        asked = settings.get("noise_asked")
        options["noise"] = asked and from_description(asked)
    if "baseline" in changes and "e0" not in changes:
        options["e0"] = _e0_over(changes["baseline"], model)
    elif "e0" not in changes and (changes.get("charges") or "charges" in settings):
        options["e0"] = _e0_over(options["baseline"], model)  # since the charges are learnt anew
    return options | changes


def _as_recorded(model: GAPModel, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that repeat the fit. Terms that `changes` replace are not read."""
    settings = model.settings
    if "terms" not in settings:
        raise GAPError(
            "this model does not record its fit: it came from QUIP's XML, "
            "or from compacting a hierarchy."
        )
    terms = [] if "terms" in changes else [from_description(term) for term in settings["terms"]]
    keys = {
        f"{kind}_key": names[0] for kind, names in settings["labels"].items() if len(names) == 1
    }
    if "local_property" not in settings:  # it was fitted along with energies
        keys.pop("local_property_key", None)
    if (learns_charges := "charges" in settings) and changes.get("charges", True):
        keys |= {"charges": True, **settings["charges"]}
    baseline = model.baseline
    if model.joined_core:
        baseline = sum_of(getattr(baseline, "members", [baseline])[:-1])
    return keys | {
        "terms": QuipTerms(terms) if settings.get("element_order") == "appearance" else terms,
        "baseline": baseline_option(baseline, bool(model.joined_core), learns_charges),
        "noise": from_description(settings["noise"]),
        "e0": FoundE0(model.e0, settings["e0"]),
        "exact": settings.get("exact", False),
        "fence": settings.get("fence"),
        "jitter": settings["jitter"],
        "seed": settings["seed"],
    }


def baseline_option(baseline: Potential | None, core: bool, learns_charges: bool) -> Any:
    """Return the option `baseline` that repeats a fit whose model holds this besides any core."""
    if baseline := without_learnt_charges(baseline) if learns_charges else baseline:
        return (
            [PotentialCalculator(baseline), AUTOMATIC_CORE]
            if core
            else PotentialCalculator(baseline)
        )
    return AUTOMATIC_CORE if core else None


def _e0_over(baseline: Any, model: GAPModel) -> E0:
    """Return the model's e0 for another baseline, since e0 is net of the baseline.

    One that was found is found again. One that was given keeps its sum with the baseline's own
    energy for a lone atom.
    """
    method = model.settings["e0"]
    given = Request(baseline=baseline).given_baselines
    new = as_potential(given, ()) if given else None
    if new is not None and is_stored_as(model.baseline, given):
        return FoundE0(model.e0, method)
    if method != "given":
        return method if method in ("fit", "average") else None
    return {
        element: e0 + _constant_of(model.baseline, element) - _constant_of(new, element)
        for element, e0 in model.e0.items()
    }


def _constant_of(baseline: Potential | None, element: str) -> float:
    """Return the energy that a baseline gives each atom regardless of its neighbours."""
    if baseline is None:
        return 0.0
    parts, stored = baseline.walk(), [level.e0.get(element, 0.0) for level in baseline.levels()]
    with located("to carry e0 over to the new baseline (or give e0=)"):
        lone = [predict(part, Atoms(element)) for part in parts if isinstance(part, ASEPotential)]
    return sum(stored) + sum(found.energy for found in lone)
