"""Recognise a fit's data and settings, on a machine that may round them differently."""

import hashlib
import json
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ase_gap.arrays import Floats
from ase_gap.fitting.labels import LABEL_FIELDS
from ase_gap.fitting.rows import Target
from ase_gap.storage.spec import Node, Spec, encode

# Settings come of longer arithmetic, such as the end slope of a table.
_ROUNDING = {"data": 1e-12, "settings": 1e-10}


class Problem(NamedTuple):
    """All that decides a fit's factors. `options` are JSON data."""

    targets: Sequence[Target]
    options: Any
    specs: Sequence[Spec]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fingerprint(Spec, name="fingerprint"):
    """A hash of all that is exact, and Σₖ wₖ xₖ for each real number or array x.

    The weights wₖ = 2 + sin k² make the order count. `sizes` are the sums Σₖ wₖ |xₖ|, which
    rounding errors are in proportion to.
    """

    digest: str
    sums: Floats
    sizes: Floats

    @classmethod
    def of(cls, parts: Iterable[Any]) -> "Fingerprint":
        digest, sums, sizes = hashlib.sha256(), array("d"), array("d")
        for part in parts:
            if isinstance(part, float | np.ndarray) and np.asarray(part).dtype.kind == "f":
                weighted = (2 + np.sin(np.arange(np.size(part)) ** 2)) * np.ravel(part)
                sums.append(weighted.sum())
                sizes.append(np.abs(weighted).sum())
                part = {"shape": np.shape(part)}
            digest.update(json.dumps(part, default=lambda exact: exact.tolist()).encode() + b",")
        return cls(digest=digest.hexdigest(), sums=np.array(sums), sizes=np.array(sizes))

    def matches(self, other: "Fingerprint", kind: str) -> bool:
        return self.digest == other.digest and bool(
            (np.abs(self.sums - other.sums) <= _ROUNDING[kind] * self.sizes).all()
        )


def fingerprints(problem: Problem) -> dict[str, Fingerprint]:
    settings = _leaves([problem.options, [encode(spec) for spec in problem.specs]])
    return {"data": Fingerprint.of(_data(problem.targets)), "settings": Fingerprint.of(settings)}


def _data(targets: Iterable[Target]) -> Iterator[Any]:
    for example, sigmas in targets:
        atoms = example.atoms
        yield from (example.config_type, atoms.numbers, atoms.pbc, example.counted)
        yield from (atoms.positions, atoms.cell.array, *sigmas)
        yield from (getattr(example, name) for name in LABEL_FIELDS)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Node) and value.type_name == "probe":
        yield f"{value.parameters['energy']:.4f}"  # a user's calculator may be far noisier
    elif isinstance(value, Node):
        yield from _leaves([value.type_name, value.parameters, value.arrays, value.children])
    elif isinstance(value, Mapping):
        yield from _leaves(sorted(value.items()))
    elif isinstance(value, list | tuple):
        yield len(value)
        for item in value:
            yield from _leaves(item)
    else:
        yield value
