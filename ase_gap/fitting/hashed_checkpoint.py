"""Read the checkpoints that know their fit by hashes alone. No more of them are written."""

import hashlib
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import numpy as np
from ase import Atoms

from ase_gap.fitting.fingerprint import Problem
from ase_gap.fitting.labels import LABEL_FIELDS
from ase_gap.fitting.progress import Progress
from ase_gap.fitting.rows import Target
from ase_gap.storage.spec import Node, encode

# a - (b c + d e), as OpenBLAS rounds it with AVX2, AVX-512 and AVX.
_ROUNDINGS: tuple[Callable[..., float], ...] = (
    lambda a, b, c, d, e: a - (b * c + d * e),
    lambda a, b, c, d, e: a - float(Fraction(b * c) + Fraction(d) * Fraction(e)),
    lambda a, b, c, d, e: a - b * c - d * e,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class HashedCheckpoint(Progress, name="checkpoint"):
    data: str
    settings: str

    def differs_in(self, problem: Problem) -> str | None:
        # The hash of a virial depends on the last bit of the volume, and so on the processor.
        volumes: list[Callable[[Atoms], float]] = [Atoms.get_volume]
        volumes += [partial(_volume, last) for last in _ROUNDINGS]
        if all(_hash_of_data(problem.targets, volume) != self.data for volume in volumes):
            return "data"
        return None if _hash_of_settings(problem) == self.settings else "settings"


def _volume(last: Callable[..., float], atoms: Atoms) -> float:
    """Return NumPy's determinant to the bit: an LU with pivoting, multiplied as logarithms."""
    top, *below = sorted(atoms.cell.array.tolist(), key=lambda row: -abs(row[0]))
    below = [(ratio := x * (1 / top[0]), y - ratio * top[1], z) for x, y, z in below]
    middle, bottom = sorted(below, key=lambda row: -abs(row[1]))
    right = middle[2] - middle[0] * top[2]
    corner = last(bottom[2], bottom[0], top[2], bottom[1] * (1 / middle[1]), right)
    return math.exp(math.log(abs(top[0])) + math.log(abs(middle[1])) + math.log(abs(corner)))


def _hash_of_data(targets: Iterable[Target], volume: Callable[[Atoms], float]) -> str:
    digest = hashlib.sha256()
    for example, sigmas in targets:
        atoms, labels = example.atoms, {name: getattr(example, name) for name in LABEL_FIELDS}
        if example.virial is not None and example.given_stress is not None:
            labels["virial"] = -volume(atoms) * example.given_stress
        digest.update(example.config_type.encode(errors="replace"))
        geometry = atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc
        for parts, kind in (
            ((*geometry, example.counted, *labels.values()), "<f8"),
            (sigmas, "<f4"),
        ):
            for part in parts:
                digest.update(b"-" if part is None else np.asarray(part, dtype=kind).tobytes())
    return digest.hexdigest()


def _hash_of_settings(problem: Problem) -> str:
    digest = hashlib.sha256(json.dumps(problem.options, sort_keys=True).encode())

    def add(node: Node) -> None:
        if node.type_name.endswith("probe"):
            digest.update(f"{node.parameters['energy']:.4f}".encode())
            return
        digest.update(json.dumps([node.type_name, node.parameters], sort_keys=True).encode())
        for name in sorted(node.arrays):
            digest.update(node.arrays[name].astype("<f4").tobytes())
        for name in sorted(node.children):
            add(node.children[name])

    for spec in problem.specs:
        add(encode(spec))
    return digest.hexdigest()
