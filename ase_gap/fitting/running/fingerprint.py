"""Recognise a fit's data and settings, on a machine that may round them differently."""

import hashlib
import json
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.spec import UNSAVED, Node, Spec, encode
from ase_gap.data.noise import Target

# Settings come of longer arithmetic, such as the end slope of a table.
_DATA_ROUNDING, _SETTINGS_ROUNDING = 1e-12, 1e-10
#: These count even where a frame lacks them. A later kind does not, so old fingerprints still hold.
_FIRST_KINDS = ("energy", "forces", "virial", "energies")


def order_weights(count: int) -> Floats:
    """Return wₖ = 2 + sin k², with which a sum of numbers depends on their order."""
    return 2 + np.sin(np.arange(count) ** 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fingerprint(Spec, stored_as="fingerprint"):
    """A hash of all that is exact, and Σₖ wₖ xₖ for each real number or array x.

    The wₖ are the `order_weights`. `slack` is how far rounding may move each sum, in proportion to
    Σₖ wₖ |xₖ|.
    """

    digest: str
    sums: Floats
    slack: Floats | float = field(default=0.0, metadata=UNSAVED)

    @classmethod
    def of(cls, parts: Iterable[Any], rounding: float) -> "Fingerprint":
        digest, sums, slack = hashlib.sha256(), array("d"), array("d")
        for part in parts:
            if isinstance(part, float | np.ndarray) and np.asarray(part).dtype.kind == "f":
                weighted = order_weights(np.size(part)) * np.ravel(part)
                sums.append(weighted.sum())
                slack.append(rounding * np.abs(weighted).sum())
                part = {"shape": np.shape(part)}
            digest.update(json.dumps(part, default=lambda exact: exact.tolist()).encode() + b",")
        return cls(digest=digest.hexdigest(), sums=np.array(sums), slack=np.array(slack))

    def matches(self, problem: "Problem", part: str) -> bool:
        """Whether this saved fingerprint is that of a fit's "data" or "settings"."""
        current: Fingerprint = getattr(problem, part)
        return current.digest == self.digest and bool(
            (abs(current.sums - self.sums) <= current.slack).all()
        )


@dataclass(frozen=True)
class Problem:
    """Everything that decides a fit's factors, by which a checkpoint is recognised.

    `options` are JSON data, and `specs` are the terms and the baseline.
    """

    targets: Sequence[Target]
    options: Any
    specs: Sequence[Spec]

    @cached_property
    def data(self) -> Fingerprint:
        return Fingerprint.of(_data(self.targets, self._columns), _DATA_ROUNDING)

    @property
    def _columns(self) -> list[str]:
        readers = (getattr(spec, "descriptor", spec) for spec in self.specs)
        return [name for reader in readers for name in getattr(reader, "columns", ())]

    @cached_property
    def settings(self) -> Fingerprint:
        parts = _leaves([self.options, [encode(spec) for spec in self.specs]])
        return Fingerprint.of(parts, _SETTINGS_ROUNDING)


def _data(targets: Iterable[Target], columns: Sequence[str]) -> Iterator[Any]:
    for example, sigmas in targets:
        atoms = example.atoms
        yield from (example.config_type, atoms.numbers, atoms.pbc, example.counted)
        kinds = dict.fromkeys([*_FIRST_KINDS, *example.labels])
        yield from (atoms.positions, atoms.cell.array, *map(sigmas.get, kinds))
        yield from map(example.labels.get, kinds)
        yield from (part for part in (example.included, example.steps) if part is not None)
        yield from (example.structure(0.0).column(name) for name in columns)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Node) and value.type_name.endswith("probe"):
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
