"""Frames with their labels under the standard names, as any program can read them."""

import re
from collections.abc import Iterable, Mapping

from ase import Atoms
from ase.calculators.calculator import all_properties
from ase.stress import voigt_6_to_full_3x3_stress

from ase_gap._support.atomic import PathLike, replacing
from ase_gap.data.conversion import PENDING
from ase_gap.data.frame_keys import usual_spelling
from ase_gap.data.label_kinds import SOURCES, STANDARD_NAMES, USUAL_SOURCES, WEIGHTS
from ase_gap.data.label_names import Choice
from ase_gap.data.labels import Example
from ase_gap.data.readers.records import labelled
from ase_gap.geometry.copies import detached


def clean_frame(example: Example, choices: Mapping[str, Choice]) -> Atoms:
    """Return a copy with `energy`, `forces` and `stress`, and all that is no label as it was."""
    atoms, labels = example.atoms.copy(), example.labels
    atoms.constraints = []
    results = dict(getattr(example.atoms.calc, "results", {}))
    replaced = {name for choice in choices.values() for name in choice.names}
    standard = {name for source in USUAL_SOURCES for name in STANDARD_NAMES[source]}
    for entries in (atoms.info, atoms.arrays, results):
        for name in list(entries):
            respelt = usual_spelling(name) not in (None, name) and usual_spelling(name) in entries
            if name in replaced or str(name).lower() in standard or respelt:
                del entries[name]
    # Whichever of the stress and the virial was read, its weight follows it to its new form.
    weights = {source: atoms.info.pop(WEIGHTS[source], None) for source in ("stress", "virial")}
    weight = weights["virial" if example.given_stress is None else "stress"]
    if (weight := 0 if example.weights.get("virial") == 0 else weight) is not None:
        atoms.info[WEIGHTS["stress" if atoms.cell.rank == 3 else "virial"]] = weight
    pending = atoms.info.pop(PENDING, {})
    if left := {name: pending[name] for name in pending if name in {*atoms.info, *atoms.arrays}}:
        atoms.info[PENDING] = left
    for name, value in atoms.info.items():
        if isinstance(value, str):
            atoms.info[name] = " ".join(value.splitlines())
    if "virial" in labels and atoms.cell.rank == 3:
        results["stress"] = -labels["virial"] / atoms.get_volume()
    elif "virial" in labels:
        atoms.info["virial"] = voigt_6_to_full_3x3_stress(labels["virial"])
    results = {name: value for name, value in results.items() if name in all_properties}
    return labelled(atoms, **results, energy=labels.get("energy"), forces=labels.get("forces"))


def with_standard_names(example: Example, choices: Mapping[str, Choice]) -> Atoms:
    """Return a copy in which each label whose name was guessed has its standard name.

    Unlike a `clean_frame`, it keeps every label in the form and the place in which it was given.
    """
    atoms = detached(example.atoms)
    results = getattr(atoms.calc, "results", {})
    for source, name in [
        (key, chosen.names[0]) for key, chosen in choices.items() if chosen.is_guessed
    ]:
        pattern = re.escape(name)
        if SOURCES[source].per_direction:  # a list of curvatures is n_NAME, with NAME1 and so on
            pattern = rf"(n_)?{pattern}\d*"
        # Under its standard name, a virial would displace the stress that was preferred to it.
        is_used = source != "virial" or example.given_stress is None
        for entries in (atoms.info, atoms.arrays, results, atoms.info.get(PENDING, {})):
            for old in [key for key in entries if re.fullmatch(pattern, str(key))]:
                value = entries.pop(old)
                if is_used:
                    entries[old.replace(name, STANDARD_NAMES[source][0])] = value
    return atoms


def write_xyz(path: PathLike, frames: Iterable[Atoms]) -> None:
    """Write extended XYZ, whole or not at all."""
    import ase.io  # slow to import

    with replacing(path) as scratch:
        ase.io.write(scratch, frames, format="extxyz", parallel=False)  # type: ignore[arg-type]
