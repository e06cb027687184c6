"""Predict energies, forces and stresses for a file, and score them against its labels."""

import argparse
import copy

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import get_compression
from ase.stress import voigt_6_to_full_3x3_stress

from ase_gap.cli import common
from ase_gap.errors import GAPError, located
from ase_gap.fitting.label_names import USUAL_KINDS
from ase_gap.fitting.labels import Example, read_examples
from ase_gap.fitting.report import error_table, label_table, plain
from ase_gap.fitting.scores import score, subtract, wanted_for
from ase_gap.model import GAPModel
from ase_gap.potential import predict
from ase_gap.storage.atomic import replacing
from ase_gap.tally import Prediction
from ase_gap.threads import map_sharing_threads, thread_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL")
    parser.add_argument("file", metavar="FILE", help="structures, with or without labels")
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="write the frames as extended XYZ, adding gap_energy, gap_forces and gap_stress",
    )
    parser.add_argument(
        "--split", action="store_true", help="print each frame's energy by level and by term"
    )
    common.add_label_keys(parser)
    common.add_threads(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.output:
        common.check_output(arguments.output, [arguments.model, arguments.file])
        if get_compression(arguments.output)[0].endswith((".traj", ".db", ".h5")):
            raise GAPError(f"the output is extended XYZ, so name it .xyz, not {arguments.output}.")
    model = GAPModel.load(arguments.model)
    frames, names = common.read_files([arguments.file])
    for atoms in frames:  # predictions from an earlier run are not labels
        for name in ("gap_energy", "gap_forces", "gap_stress"):
            atoms.info.pop(name, None)
            atoms.arrays.pop(name, None)
    keys = {k: key for k, key in common.label_keys(arguments).items() if key or k in USUAL_KINDS}
    examples, choices = read_examples(frames, keys, names)

    def evaluate(example: Example, threads: int) -> Prediction:
        with located(example.place):
            wanted = wanted_for(example) + (["stress"] if example.atoms.cell.rank == 3 else [])
            return predict(model, example.atoms, wanted, threads)

    predictions = list(map_sharing_threads(evaluate, examples, thread_count(arguments.threads)))
    if choices:
        print(label_table(examples, choices, keys))
        print(f"Errors:\n{error_table(score(map(subtract, examples, predictions)))}")
    else:
        print(f"{'frame':>7}{'atoms':>8}{'energy (eV)':>20}{'max force (eV/Å)':>20}")
        for index, prediction in enumerate(predictions):
            largest = np.linalg.norm(prediction.forces, axis=1).max()
            print(f"{index:7}{len(prediction.forces):8}{prediction.energy:20.8f}{largest:20.6f}")
    for index, atoms in enumerate(frames) if arguments.split else ():
        print(f"Frame {index}:")
        for level, name, energy in model.split_energy(atoms):
            print(f"  level {level}  {plain(name):<32}{energy:18.8f} eV")
    if arguments.output:
        with replacing(arguments.output) as scratch:
            annotated = list(map(_annotated, frames, predictions))
            ase.io.write(scratch, annotated, format="extxyz", parallel=False)
        print(f"Wrote {arguments.output}")


def _annotated(original: Atoms, prediction: Prediction) -> Atoms:
    atoms = copy.deepcopy(original)
    atoms.info["gap_energy"] = prediction.energy
    atoms.arrays["gap_forces"] = prediction.forces
    if prediction.virial is not None and atoms.cell.rank == 3:
        stress = -prediction.virial / atoms.get_volume()
        atoms.info["gap_stress"] = voigt_6_to_full_3x3_stress(stress)
    return atoms
