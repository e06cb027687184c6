"""Write the descriptor vectors of structures, and optionally their Jacobians."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

import numpy as np

from ase_gap._support.atomic import replacing
from ase_gap._support.errors import located
from ase_gap.cli import common
from ase_gap.descriptors.vectors import Vectors
from ase_gap.formats.quip.gap_string import parse_descriptor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("descriptor", metavar="STRING", help="as in 'angle_3b cutoff=4.1'")
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="NumPy arrays if it ends in .npz, else text"
    )
    parser.add_argument("--jacobian", action="store_true", help="add the derivatives")
    common.add_read_options(parser)


def run(arguments: argparse.Namespace) -> None:
    if arguments.output:
        common.check_output(arguments.output, arguments.files)
    descriptor = parse_descriptor(arguments.descriptor)
    frames, names = common.read_files(arguments.files, arguments)

    def described() -> Iterator[Vectors]:
        for atoms, name in zip(frames, names, strict=True):
            with located(name):
                vectors = descriptor.compute(atoms, jacobian=arguments.jacobian)
            yield vectors

    if not arguments.output:
        _write_text(sys.stdout, described())
        return
    with replacing(arguments.output) as scratch:
        if arguments.output.endswith(".npz"):
            np.savez(scratch, **_as_arrays(described()))
        else:
            with scratch.open("w") as stream:
                _write_text(stream, described())


def _as_arrays(described: Iterable[Vectors]) -> dict[str, Any]:
    parts, first = defaultdict[str, list[Any]](list), 0
    for frame, vectors in enumerate(described):
        parts["frames"].append(np.full(len(vectors.values), frame))
        for name in ("values", "weights", "owners"):
            parts[name].append(getattr(vectors, name))
        for name, array in vars(vectors.jacobian).items() if vectors.jacobian else ():
            parts[f"jacobian_{name}"].append(array + first if name == "instances" else array)
        first += len(vectors.values)
    # An average has as many owners as centres, so shorter rows are filled up with -1.
    most = max((owners.shape[1] for owners in parts["owners"]), default=0)
    parts["owners"] = [
        np.pad(owners, [(0, 0), (0, most - owners.shape[1])], constant_values=-1)
        for owners in parts["owners"]
    ]
    return {name: np.concatenate(arrays) for name, arrays in parts.items()}


def _write_text(stream: TextIO, described: Iterable[Vectors]) -> None:
    for frame, vectors in enumerate(described):
        count, owners = vectors.owners.shape
        if frame == 0:
            stream.write(f"# frame, atoms ({owners}), weight, vector ({vectors.values.shape[1]})\n")
            if vectors.jacobian:
                stream.write("# lines marked d: frame, instance, atom, axis, then their slopes\n")
        table = np.c_[np.full(count, frame), vectors.owners, vectors.weights, vectors.values]
        np.savetxt(stream, table, fmt="%.15g")
        if slopes := vectors.jacobian:
            keys = np.c_[np.full(len(slopes.atoms), frame), slopes.instances, slopes.atoms]
            axes = np.tile(range(3), len(keys))
            values = slopes.values.reshape(len(axes), vectors.values.shape[1])
            table = np.c_[keys.repeat(3, axis=0), axes, slopes.weights.ravel(), values]
            np.savetxt(stream, table, fmt="d" + " %.15g" * table.shape[1])
