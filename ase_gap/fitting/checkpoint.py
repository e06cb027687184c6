"""A fit's progress on disk: its sparse points, and the factors of the frames done so far."""

import hashlib
import json
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ase_gap.arrays import Bools, Floats
from ase_gap.errors import GAPError
from ase_gap.fitted_term import FittedTerm
from ase_gap.fitting.labels import LABEL_FIELDS
from ase_gap.fitting.rows import Target
from ase_gap.fitting.solver import Factor
from ase_gap.fitting.workers import Factors
from ase_gap.options import finite_array, whole
from ase_gap.storage.atomic import PathLike
from ase_gap.storage.hdf5 import read_spec, write_spec
from ase_gap.storage.spec import Node, Spec, encode

_LEAST_INTERVAL = 2.0  # seconds
_WORK_PER_SAVE = 30  # so that saving takes a thirtieth of the time at most


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedFactor(Spec, name="factor"):
    """`triangle` holds R row by row, each from its diagonal on; it is empty if there is no R."""

    kind: str
    fold: int
    count: int
    triangle: Floats
    loose: Floats

    @classmethod
    def of(cls, key: tuple[str, int], factor: Factor) -> "SavedFactor":
        rows = [row[line:] for panel in factor.panels for line, row in enumerate(panel)]
        return cls(
            kind=key[0],
            fold=key[1],
            count=factor.count,
            triangle=np.concatenate([np.empty(0), *rows]),
            loose=np.concatenate([np.empty((0, factor.width)), *factor.loose]),
        )

    def restored(self) -> Factor:
        loose = np.array(finite_array("loose", self.loose, None, None))
        factor, start = Factor(loose.shape[1]), 0
        factor.count, factor.loose = whole("count", self.count, 0), [loose] * (len(loose) > 0)
        if len(self.triangle):
            if self.triangle.shape != (factor.width * (factor.width + 1) // 2,):
                raise GAPError("the checkpoint is damaged. Delete it to start again.")
            factor.allocate()
        for panel in factor.panels:
            for line, row in enumerate(panel):
                row[line:] = self.triangle[start : (start := start + len(row) - line)]
        return factor


@dataclass(frozen=True, eq=False, kw_only=True)
class Checkpoint(Spec, name="checkpoint"):
    """`data` and `settings` are digests of what was being fitted, and `done` marks frames."""

    data: str
    settings: str
    terms: tuple[FittedTerm, ...]
    done: Bools
    factors: tuple[SavedFactor, ...]


class Keeper:
    """Saves at intervals, and resumes. With no path it does neither."""

    def __init__(self, path: PathLike | None, data: str, settings: str) -> None:
        self._path, self._digests = path, {"data": data, "settings": settings}
        self._interval = _LEAST_INTERVAL

    @property
    def deadline(self) -> float:
        """When work that starts now should pause to be saved."""
        return time.monotonic() + self._interval if self._path else float("inf")

    def resume(self) -> tuple[Sequence[FittedTerm], Bools, Factors] | None:
        if self._path is None or not Path(self._path).exists():
            return None
        saved = read_spec(self._path)
        if not isinstance(saved, Checkpoint):
            raise GAPError(
                f"{self._path} is not a checkpoint, and would be lost. Choose another name."
            )
        for name, digest in self._digests.items():
            if getattr(saved, name) != digest:
                raise GAPError(
                    f"{self._path} is the checkpoint of a fit with other {name}. Repeat that fit "
                    "exactly, or delete the file to start again."
                )
        factors = {(factor.kind, factor.fold): factor.restored() for factor in saved.factors}
        return saved.terms, np.array(saved.done, dtype=bool), factors

    def save(self, terms: Sequence[FittedTerm], done: Bools, factors: Factors) -> None:
        if self._path is not None:
            start = time.monotonic()
            saved = tuple(SavedFactor.of(key, factor) for key, factor in factors.items())
            write_spec(
                self._path,
                Checkpoint(**self._digests, terms=tuple(terms), done=done, factors=saved),
            )
            self._interval = max(_LEAST_INTERVAL, _WORK_PER_SAVE * (time.monotonic() - start))


def digest_of_data(targets: Iterable[Target]) -> str:
    """Digest the frames, their labels as given, and their sigmas."""
    digest = hashlib.sha256()
    for example, sigmas in targets:
        atoms, labels = example.atoms, [getattr(example, name) for name in LABEL_FIELDS]
        digest.update(example.config_type.encode(errors="replace"))
        for part in (
            atoms.numbers,
            atoms.positions,
            atoms.cell.array,
            atoms.pbc,
            example.counted,
            *labels,
        ):
            digest.update(b"-" if part is None else np.asarray(part, dtype="<f8").tobytes())
        for part in sigmas:  # these come of arithmetic, which may differ between machines
            digest.update(b"-" if part is None else np.asarray(part, dtype="<f4").tobytes())
    return digest.hexdigest()


def digest_of_settings(plain: Any, specs: Iterable[Spec]) -> str:
    """Digest JSON data and Specs. Their arrays count to single precision."""
    digest = hashlib.sha256(json.dumps(plain, sort_keys=True).encode())

    def add(node: Node) -> None:
        if node.type_name == "probe":
            digest.update(f"{node.parameters['energy']:.4f}".encode())
            return
        digest.update(json.dumps([node.type_name, node.parameters], sort_keys=True).encode())
        for name in sorted(node.arrays):
            digest.update(node.arrays[name].astype("<f4").tobytes())
        for name in sorted(node.children):
            add(node.children[name])

    for spec in specs:
        add(encode(spec))
    return digest.hexdigest()
