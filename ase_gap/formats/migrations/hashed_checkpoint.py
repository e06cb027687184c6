"""Read the checkpoints that know their fit by hashes alone. No more of them are written."""

import hashlib
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.spec import Node, Spec, encode

_KINDS = ("energy", "forces", "virial", "energies")
# a - (b c + d e), as OpenBLAS rounds it with AVX2, AVX-512 and AVX.
_ROUNDINGS: tuple[Callable[..., float], ...] = (
    lambda a, b, c, d, e: a - (b * c + d * e),
    lambda a, b, c, d, e: a - float(Fraction(b * c) + Fraction(d) * Fraction(e)),
    lambda a, b, c, d, e: a - b * c - d * e,
)


def as_current_checkpoint(node: Node) -> None:
    """Turn the two hashes into objects that answer as a checkpoint's fingerprints do."""
    if node.type_name == "checkpoint":
        node.type_name = "checkpoint_2"
        for part in ("data", "settings"):
            node.children[part] = encode(ExactHash(node.parameters.pop(part)))


@dataclass(frozen=True)
class ExactHash(Spec, stored_as="exact_hash"):
    """A SHA-256 of a fit's data or settings, which allows for no rounding."""

    digest: str

    def matches(self, problem: Any, part: str) -> bool:
        """Whether it is the hash of a fit's "data" or "settings"."""
        if part == "settings":
            return _hash_of_settings(problem) == self.digest
        # The hash of a virial depends on the last bit of the volume, and so on the processor.
        volumes: list[Callable[[Atoms], float]] = [Atoms.get_volume]
        volumes += [partial(_volume, last) for last in _ROUNDINGS]
        return any(_hash_of_data(problem.targets, volume) == self.digest for volume in volumes)


def _volume(last: Callable[..., float], atoms: Atoms) -> float:
    """Return NumPy's determinant to the bit: an LU with pivoting, multiplied as logarithms."""
    top, *below = sorted(atoms.cell.array.tolist(), key=lambda row: -abs(row[0]))
    below = [(ratio := x * (1 / top[0]), y - ratio * top[1], z) for x, y, z in below]
    middle, bottom = sorted(below, key=lambda row: -abs(row[1]))
    right = middle[2] - middle[0] * top[2]
    corner = last(bottom[2], bottom[0], top[2], bottom[1] * (1 / middle[1]), right)
    return math.exp(math.log(abs(top[0])) + math.log(abs(middle[1])) + math.log(abs(corner)))


def _hash_of_data(targets: Iterable[Any], volume: Callable[[Atoms], float]) -> str:
    digest = hashlib.sha256()
    for example, sigmas in targets:
        atoms, labels = example.atoms, {name: example.labels.get(name) for name in _KINDS}
        if "virial" in example.labels and example.given_stress is not None:
            labels["virial"] = -volume(atoms) * example.given_stress
        digest.update(example.config_type.encode(errors="replace"))
        geometry = atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc
        for parts, kind in (
            ((*geometry, example.counted, *labels.values()), "<f8"),
            (map(sigmas.get, _KINDS), "<f4"),
        ):
            for part in parts:
                digest.update(b"-" if part is None else np.asarray(part, dtype=kind).tobytes())
    return digest.hexdigest()


def _hash_of_settings(problem: Any) -> str:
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
