"""What a checkpoint holds of the work: sparse points, and the factors of the frames done."""

from dataclasses import dataclass

import numpy as np

from ase_gap.arrays import Bools, Floats
from ase_gap.errors import GAPError
from ase_gap.fitted_term import FittedTerm
from ase_gap.fitting.solver import Factor
from ase_gap.options import finite_array, whole
from ase_gap.storage.spec import Spec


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
class Progress(Spec):
    """`done` has a flag for each frame."""

    terms: tuple[FittedTerm, ...]
    done: Bools
    factors: tuple[SavedFactor, ...]
