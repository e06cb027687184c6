"""Pair potentials given as tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.elements import check_known, symbol, symbols, type_table
from ase_gap._support.errors import GAPError, located, warn
from ase_gap._support.splines import Spline, SplineSet, last_knot, spline_at
from ase_gap.baselines.pair_potential import PairPotential
from ase_gap.potential import PotentialCalculator

_NEGLIGIBLE_JUMP = 1e-4  # eV


class PairTable(PotentialCalculator):
    """A pair potential, as a cubic spline through a table for each pair of elements.

    V is zero from the last distance on, where the spline arrives with no slope, and
    continues as a straight line below the first.

    Parameters
    ----------
    tables : ``{"Si-C": (distances, energies), …}`` in Å and eV; a key may also be a tuple.
        Every pair of the named elements needs an entry. None means no interaction.
    """

    def __init__(self, tables: Mapping[Any, Any]) -> None:
        if not isinstance(tables, Mapping) or not tables:
            raise GAPError("PairTable takes a dictionary such as {'Si-Si': (distances, energies)}.")
        splines: dict[tuple[str, ...], Spline] = {}
        for key, table in tables.items():
            with located(f"the table of {key}"):
                names = symbols("a key", key.split("-") if isinstance(key, str) else key, 2)
                pair = tuple(sorted(map(symbol, names)))
                if pair in splines:
                    raise GAPError("it is given twice, in two orders. Keep one.")
                splines[pair] = NO_INTERACTION if table is None else _spline(key, table)
        elements = sorted({element for pair in splines for element in pair})
        pairs = list(combinations_with_replacement(elements, 2))
        if missing := ["-".join(pair) for pair in pairs if pair not in splines]:
            raise GAPError(f"PairTable has no table for {', '.join(missing)}. Add one, or None.")
        super().__init__(PairTablePotential(elements, tuple(splines[pair] for pair in pairs)))


NO_INTERACTION = Spline(np.array([0.0, 0.1]), np.zeros(2), 0.0, 0.0)


def _spline(key: Any, table: Any) -> Spline:
    from scipy.interpolate import CubicSpline  # slow to import

    if not isinstance(table, Sequence | np.ndarray) or len(table) != 2:
        raise GAPError("give two arrays, (distances, energies).")
    checked = Spline(*table)
    if checked.x[0] < 0:
        raise GAPError("distances cannot be negative. Give (distances, energies), in that order.")
    if abs(checked.y[-1]) > _NEGLIGIBLE_JUMP:
        warn(
            f"the table of {key} ends at {checked.y[-1]:g} eV, so the energy jumps at "
            f"{checked.x[-1]:g} Å. Shift or taper it to zero."
        )
    first_slope = CubicSpline(checked.x, checked.y, bc_type=("not-a-knot", (1, 0)))(checked.x[0], 1)
    return Spline(checked.x, checked.y, float(first_slope), 0.0)


@dataclass(frozen=True, eq=False)
class PairTablePotential(PairPotential, stored_as="pair_table"):
    """A pair potential with one spline for each pair of elements.

    For elements A, B, C the splines are in the order AA, AB, AC, BB, BC, CC.
    """

    elements: Sequence[str]
    splines: tuple[Spline, ...]

    def __post_init__(self) -> None:
        self._settle(elements=tuple(map(symbol, self.elements)))
        count = len(self.elements) * (len(self.elements) + 1) // 2
        if [type(spline) for spline in self.splines] != [Spline] * count:
            raise GAPError("a pair table needs one spline for each pair of its elements.")

    def summary(self) -> str:
        return f"PairTable({' '.join(self.elements)})"

    def reach_among(self, numbers: Ints) -> float:
        return self._reach

    def check_elements(self, numbers: Ints) -> None:
        check_known(numbers, self._types, "this PairTable", self.elements)

    def curve(self, first: Ints, second: Ints, r: Floats) -> tuple[Floats, Floats]:
        return cut_splines(self._set, self._indices[self._types[first], self._types[second]], r)

    def kinks(self, first: int, second: int) -> Floats:
        return self.splines[self._indices[self._types[first], self._types[second]]].x

    @cached_property
    def _reach(self) -> float:
        return max(float(spline.x[-1]) for spline in self.splines)

    @cached_property
    def _types(self) -> Ints:
        return type_table(self.elements)

    @cached_property
    def _indices(self) -> Ints:
        indices = np.zeros((len(self.elements),) * 2, dtype=np.int64)
        rows, columns = np.triu_indices(len(indices))
        indices[rows, columns] = indices[columns, rows] = range(len(rows))
        return indices

    @cached_property
    def _set(self) -> SplineSet:
        return SplineSet.of(self.splines)


@compiled
def cut_splines(splines: SplineSet, indices: Ints, r: Floats) -> tuple[Floats, Floats]:
    """Return the value and slope of one spline for each r, or zeros from its last knot on."""
    values, slopes = np.zeros(len(r)), np.zeros(len(r))
    for p in range(len(r)):
        if r[p] < last_knot(splines, indices[p]):
            values[p], slopes[p] = spline_at(splines, indices[p], r[p])
    return values, slopes
