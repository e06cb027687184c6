"""Predict energies, forces and stresses for a file, and score them against its labels."""

import argparse
import copy
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import abridge, warn
from ase_gap._support.threads import thread_count
from ase_gap.baselines.charge_potential import doubt_about_charge
from ase_gap.cli import common
from ase_gap.data.label_names import places
from ase_gap.data.labels import Example, read_examples
from ase_gap.data.scores import coverage, errors_and_deviations, predictions_for, score, subtract
from ase_gap.fitting.report import error_table, label_table, plain
from ase_gap.model import GAPModel
from ase_gap.model.fence import leans
from ase_gap.potential import DEVIATIONS, GRADE, Prediction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="structures, with or without labels"
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="write the frames as extended XYZ, adding gap_energy, gap_forces and gap_stress",
    )
    parser.add_argument(
        "--split", action="store_true", help="print each frame's energy by level and by term"
    )
    parser.add_argument(
        "--uncertainty",
        action="store_true",
        help="add standard deviations and grades, and check them",
    )
    common.add_label_keys(parser)
    common.add_read_options(parser)
    common.add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.output:
        common.check_xyz_output(arguments.output, [arguments.model, *arguments.files])
    model = GAPModel.load(arguments.model)
    deviations = DEVIATIONS if arguments.uncertainty else ()
    if deviations:
        model.require_deviations()
    frames, names = common.read_files(arguments.files, arguments, common.without_predictions)
    if model.local_property:
        _evaluate_property(model, frames, names, arguments)
        return
    keys = common.given_or_usual_keys(arguments, model)
    examples, choices = read_examples(frames, keys, names)
    threads = thread_count(arguments.threads)
    wanted = ["stress", *deviations, *[GRADE] * (arguments.uncertainty and model.has_grades)]
    predictions = predictions_for(model, wanted, examples, threads)
    if choices:
        _print_errors(label_table(examples, choices, keys), examples, predictions)
    else:
        print(f"{'frame':>7}{'atoms':>8}{'energy (eV)':>20}{'max force (eV/Å)':>20}")
        for index, prediction in enumerate(predictions):
            largest = np.linalg.norm(prediction.forces, axis=1).max()
            print(f"{index:7}{len(prediction.forces):8}{prediction.energy:20.8f}{largest:20.6f}")
    if doubt := next(filter(None, (doubt_about_charge(model, atoms) for atoms in frames)), ""):
        warn(doubt)
    if leaning := [e.place for e, p in zip(examples, predictions, strict=True) if leans(p)]:
        print(plain(f"The model's fence adds its bias to {abridge(leaning, 3)}."))
    if deviations:
        _print_deviations(examples, predictions)
    for index, atoms in enumerate(frames) if arguments.split else ():
        print(f"Frame {index}:")
        for level, name, energy in model.split_energy(atoms):
            print(f"  level {level}  {plain(name):<32}{energy:18.8f} eV")
    if arguments.output:
        common.write_xyz(arguments.output, map(_annotated, frames, predictions))


def _evaluate_property(
    model: GAPModel, frames: Sequence[Atoms], names: list[str], arguments: argparse.Namespace
) -> None:
    """Score a model of a per-atom property where the frames hold that, and else list its values."""
    name = str(model.local_property)
    is_there = any(
        name in entries for atoms in frames for _, entries in places(atoms, "local_property")
    )
    key = arguments.local_property_key or (name if is_there else None)
    examples, choices = read_examples(frames, {"local_property": key} if key else {}, names)
    predictions = predictions_for(model, (), examples, thread_count(arguments.threads))
    values = [np.asarray(prediction.energies) for prediction in predictions]
    if choices:
        _print_errors(label_table(examples, choices, choices), examples, predictions)
    else:
        print(f"{'frame':>7}{'atoms':>8}{'least':>16}{'mean':>16}{'greatest':>16}")
        for index, column in enumerate(values):
            print(
                f"{index:7}{len(column):8}{column.min():16.8f}{column.mean():16.8f}{column.max():16.8f}"
            )

    def annotated(original: Atoms, column: Floats) -> Atoms:
        atoms = copy.deepcopy(original)
        atoms.arrays[f"gap_{name}"] = column
        return atoms

    if arguments.output:
        common.write_xyz(arguments.output, map(annotated, frames, values))


def _print_errors(labels: str, examples: Sequence[Example], predictions: list[Prediction]) -> None:
    print(labels)
    print(f"Errors:\n{error_table(score(map(subtract, examples, predictions)))}")


def _print_deviations(examples: Sequence[Example], predictions: list[Prediction]) -> None:
    print(
        f"Standard deviations:\n{'frame':>7}{'energy (meV/atom)':>20}{'largest force (eV/Å)':>24}"
    )
    for index, prediction in enumerate(predictions):
        energy, forces = (prediction.deviations[name] for name in ("energy_std", "forces_std"))
        print(f"{index:7}{1000 * energy / len(forces):20.3f}{forces.max():24.4f}")
    if peaks := [one.grades.max() for one in predictions if one.grades is not None]:
        print(f"The highest extrapolation grade is {max(peaks):.2f}, in frame {np.argmax(peaks)}.")
    for kind, found in errors_and_deviations(examples, predictions).items():
        print(f"Errors of the {kind} within two deviations: {coverage(found):.1%}")


def _annotated(original: Atoms, prediction: Prediction) -> Atoms:
    atoms = copy.deepcopy(original)
    atoms.info["gap_energy"] = prediction.energy
    atoms.arrays["gap_forces"] = prediction.forces
    for name, values in (prediction.deviations | prediction.extras).items():
        is_per_atom = np.ndim(values) and name != "dipole"
        (atoms.arrays if is_per_atom else atoms.info)[f"gap_{name}"] = values
    if prediction.grades is not None:
        atoms.arrays[f"gap_{GRADE}"] = prediction.grades
    if prediction.virial is not None and atoms.cell.rank == 3:
        stress = -prediction.virial / atoms.get_volume()
        atoms.info["gap_stress"] = voigt_6_to_full_3x3_stress(stress)
    return atoms
