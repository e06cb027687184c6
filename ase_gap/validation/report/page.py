"""The report's sections, from the verdict down."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from ase.symbols import symbols2numbers

from ase_gap._support.arrays import Floats
from ase_gap._support.atomic import PathLike, replacing
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.labels import Example
from ase_gap.data.scores import comparable, coverage
from ase_gap.data.spreads import energies_beyond_composition
from ase_gap.fitting.report import e0_line, error_cells, worst_types
from ase_gap.validation.assessment import Assessment
from ase_gap.validation.crystals import Crystal
from ase_gap.validation.probes import wording
from ase_gap.validation.probes.kinds import DIMER
from ase_gap.validation.report import figures
from ase_gap.validation.report.markup import around, image, page, table, tag
from ase_gap.validation.spot_checks import PHONON
from ase_gap.validation.verdict import verdict_on

_WORST_FRAMES, _MOST_DIMERS = 8, 12

_UNCONVERGED = (
    "The model reaches further than the phonons' supercell, so their curves are approximate. "
)


def write(path: PathLike, title: str, found: Assessment, curve: bytes | None = None) -> None:
    with replacing(path) as scratch:
        scratch.write_text(render(title, found, curve), "utf-8", errors="backslashreplace")


def render(title: str, found: Assessment, curve: bytes | None = None) -> str:
    """Return the whole report as one page of HTML, with any picture of a learning `curve` too."""
    model = found.model
    parts = [tag("title", title), tag("h1", title), _verdict(found)]
    parts.append(tag("p", f"{model.summary()}. e0: {e0_line(model.e0)}."))
    for heading, section in (
        ("Errors", _errors),
        ("Model against labels", _parity),
        ("Does it know when it is wrong?", _deviations),
        ("Probes for holes", _probes),
        ("Dimer curves", _dimers),
        ("Crystals", _crystals),
        ("Worst frames", _worst_frames),
    ):
        parts += [tag("h2", heading), *section(found)]
    if found.comparisons:
        parts += [tag("h2", "Against the reference"), *_comparisons(found)]
    if curve:
        caption = (
            "Each round's frames test the quick model that picked them for being hard, so those "
            "errors are high. The held-out frames are drawn at random, and test the final fit."
        )
        parts += [tag("h2", "Learning curve"), tag("p", caption), image(curve, "learning curve")]
    return page(parts)


def _verdict(found: Assessment) -> str:
    verdict, reasons = verdict_on(found)
    items = (
        around(
            "li", [tag("strong", f"{grade.name.title()}: "), tag("span", text)], grade.name.lower()
        )
        for grade, text in reasons
    )
    parts = tag("h2", f"Verdict: {verdict.text}"), around("ul", items)
    return around("section", parts, f"verdict {verdict.grade.name.lower()}")


def _errors(found: Assessment) -> Iterator[str]:
    if found.is_held_out:
        yield tag("p", "These frames were held out and scored, and only then added to the fit.")
    if (worst := worst_types(found.errors)) is not found.errors:
        yield tag("p", "The config_types with the largest errors:")
    yield _error_table(worst)
    if worst is not found.errors:
        yield around("details", [tag("summary", "All config_types"), _error_table(found.errors)])
    if found.shares:
        yield tag(
            "p",
            "The RMSE as a share of the labels' own spread, where predicting their mean would give "
            "100%. The spread of the energies leaves out what composition explains.",
        )
        yield table(["label", "share"], [[k, f"{share:.1%}"] for k, share in found.shares.items()])
    rows = [
        [element, f"{errors['atoms']:.0f}", f"{errors['mae']:.4f}", f"{errors['rmse']:.4f}"]
        + ["-" if np.isnan(errors["share"]) else f"{errors['share']:.1%}"]
        for element, errors in found.by_element.items()
    ]
    if rows:
        header = ["force MAE (eV/Å)", "force RMSE (eV/Å)", "share of its forces"]
        yield table(["element", "atoms", *header], rows)
    if "validation" in found.model.errors and not found.is_held_out:
        yield tag("p", "The errors on the frames that its fit held out:")
        yield _error_table(worst_types(found.model.errors["validation"]))


def _error_table(errors: Mapping[str, Any]) -> str:
    headings, rows = error_cells(errors)
    measures = (f"{measure}, {heading}" for heading in headings for measure in ("MAE", "RMSE"))
    return table(["config_type", "frames", *measures], rows)


def _parity(found: Assessment) -> Iterator[str]:
    labels, errors = _joined(found.examples), _joined(found.misses)
    if "energy" in labels:
        beyond = energies_beyond_composition(found.examples)
        if (bound := np.isfinite(beyond)).any():
            labels["energy"], errors["energy"] = beyond[bound], errors["energy"][bound]
            yield tag(
                "p",
                "One constant for each element is taken from the energies, and isolated atoms are "
                "left out, so that composition does not hide the errors.",
            )
    if labels:
        yield image(figures.parity(labels, errors), "parity plots")


def _joined(examples: Iterable[Example]) -> dict[str, Floats]:
    parts = defaultdict(list)
    for example in examples:
        for kind, values in comparable(example).items():
            parts[kind].append(values)
    return {kind: np.concatenate(parts[kind]) for kind in KINDS if kind in parts}


def _deviations(found: Assessment) -> Iterator[str]:
    if not found.deviations:
        yield tag("p", "This model gives no uncertainties, or no label can test them.")
        return
    shares = [
        f"{coverage(pairs):.1%} of the errors of the {k}" for k, pairs in found.deviations.items()
    ]
    yield tag(
        "p",
        f"Within two predicted deviations lie {' and '.join(shares)}. The aim is 95%. Where the "
        "red line follows the grey one, a deviation tells the size of the error.",
    )
    yield image(figures.deviations(found.deviations), "errors against deviations")


def _probes(found: Assessment) -> Iterator[str]:
    yield tag(
        "p",
        "A hole is a region that the data do not cover, where the energy is wrongly low. The floor "
        "is the lowest energy that these frames suggest for a composition. Red marks a hole.",
    )
    by_kind = {kind: list(group) for kind, group in groupby(found.outcomes, lambda one: one.kind)}
    by_kind.pop(DIMER)
    ran = {kind: [one for one in group if one.progress] for kind, group in by_kind.items()}
    if ran := {kind: group for kind, group in ran.items() if group}:
        yield image(figures.probes(ran), "energies along the probes")
    is_fenced = bool(found.model.fence)
    for kind, outcomes in by_kind.items():
        rows = [
            [one.title, wording.finding(one), wording.leaning(one, is_fenced)] for one in outcomes
        ]
        header = [wording.heading(kind, found.temperature), "What it found", "How far out it went"]
        yield table(header, rows, "words")


def _dimers(found: Assessment) -> Iterator[str]:
    dimers = [outcome for outcome in found.outcomes if outcome.kind == DIMER and outcome.progress]
    if not dimers:
        yield tag("p", "There are none: the model cannot describe two lone atoms.")
        return
    pairs: dict[str, Any] = {
        one.title: tuple(symbols2numbers(one.title.split("-"))) for one in dimers
    }
    seen = {name: found.landmarks.distances.get(pair, np.empty(0)) for name, pair in pairs.items()}
    shown = sorted(dimers, key=lambda one: (not one.hole, -len(seen[one.title])))[:_MOST_DIMERS]
    yield tag(
        "p",
        "The energy of two lone atoms, over the distances in these data (grey, on a log scale). A "
        "curve that falls to the left of the data is a hole that hot MD can find.",
    )
    yield image(figures.dimers(shown, [seen[one.title] for one in shown]), "dimer curves")
    if holes := [[one.title, wording.finding(one)] for one in dimers if one.hole]:
        yield table(["Dimer", "What it found"], holes, "words")


def _crystals(found: Assessment) -> Iterator[str]:
    if not found.crystals:
        yield tag("p", "None of the lowest frames relaxes to a crystal with a small unit cell.")
    for crystal in found.crystals:
        lengths = " × ".join(f"{length:.4f}" for length in crystal.cell.cell.lengths())
        modulus = f"The bulk modulus from its equation of state is {crystal.bulk_modulus:.1f} GPa. "
        yield tag("h3", crystal.name)
        yield tag(
            "p",
            f"The model relaxes it to a cell of {lengths} Å. "
            + modulus * bool(np.isfinite(crystal.bulk_modulus))
            + "That cell leans on the fence, so these figures are biased. " * crystal.is_fenced
            + _UNCONVERGED * (not crystal.is_converged)
            + "The grey points are all the frames of this composition, whatever their structure, "
            "so none should lie below the curve near its minimum. Imaginary phonons are negative.",
        )
        yield _elastic_constants(crystal)
        points = _volumes_and_energies(found.examples, crystal)
        yield image(figures.crystal(crystal, *points), "equation of state and phonons")


def _comparisons(found: Assessment) -> Iterator[str]:
    yield tag(
        "p",
        "These come from a few calls that the model was never fitted to. Elastic constants and "
        "phonons are both taken at the lattice that an earlier model found. The phonons are those "
        "of one supercell, and their errors are shares of the highest frequency.",
    )
    header, rows = ["crystal", "property", "model", "reference", "error"], defaultdict(list)
    for crystal, kind, name, unit, *values, error in found.comparisons:
        cells = [crystal, f"{name} ({unit})", *(f"{value:.4g}" for value in values), f"{error:.2%}"]
        rows[kind == PHONON].append(cells)
    if rows[False]:
        yield table(header, rows[False])
    if rows[True]:
        yield around("details", [tag("summary", "Phonons"), table(header, rows[True])])


def _elastic_constants(crystal: Crystal) -> str:
    if crystal.is_cubic:
        constants = crystal.stiffness[[0, 0, 3], [0, 1, 3]]
        row = ["GPa", *(f"{value:.1f}" for value in constants)]
        return table(["elastic constants", "C11", "C12", "C44"], [row])
    rounded = crystal.stiffness.round(1) + 0.0  # the sum turns -0.0 into 0.0
    rows = [[index + 1, *row] for index, row in enumerate(rounded.tolist())]
    return table(["elastic constants (GPa)", *"123456"], rows)


def _volumes_and_energies(examples: Sequence[Example], crystal: Crystal) -> Floats:
    """Return the volumes and energies per atom, (2, n), of the frames of its composition."""
    formula = crystal.cell.get_chemical_formula(empirical=True)
    points = [
        np.array([one.atoms.get_volume(), one.labels["energy"]]) / len(one.atoms)
        for one in examples
        if "energy" in one.labels and one.atoms.pbc.all()
        if one.atoms.get_chemical_formula(empirical=True) == formula
    ]
    return np.reshape(points, (-1, 2)).T


def _worst_frames(found: Assessment) -> Iterator[str]:
    errors = [comparable(example) for example in found.misses]
    for name in ("energy", "forces"):
        largest = {
            n: np.abs(of_frame[name]).max() for n, of_frame in enumerate(errors) if name in of_frame
        }
        kind, rows = KINDS[name], []
        for index in sorted(largest, key=lambda n: -largest[n])[:_WORST_FRAMES]:
            frame, error = found.misses[index], f"{largest[index] * kind.scale:.{kind.digits}f}"
            rows.append([frame.place, frame.config_type, frame.atoms.get_chemical_formula(), error])
        if rows:
            yield table(["frame", "config_type", "formula", f"largest error, {kind.heading}"], rows)
