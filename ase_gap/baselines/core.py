"""Repulsive cores: tables for each pair of elements that end at a wall."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import symbol, symbols
from ase_gap._support.options import positive
from ase_gap.baselines.pair_table import PairTable, PairTablePotential
from ase_gap.baselines.zbl import screened_coulomb, smooth_switch

_WIDTH = 0.3  # of the cutoff
_KNOTS = 200


@dataclass(frozen=True, eq=False)
class JoinedCore(PairTablePotential, stored_as="joined_core"):
    """The automatic core, which is made to suit one model's terms and rests on no data."""


def knots_up_to(cutoff: float) -> Floats:
    """Return the distances of a core's table, which crowd together where it is steepest."""
    return np.geomspace(0.05, 1, _KNOTS) * cutoff


def repulsive_core(cutoffs: Mapping[str, float]) -> PairTable:
    """Return the baseline ``core Si-Si=1.9``: ZBL, switched off towards each pair's cutoff."""
    tables = {}
    for pair, cutoff in cutoffs.items():
        r = knots_up_to(positive(f"the cutoff of {pair}", cutoff))
        names = symbols("a pair", pair.split("-"), 2)
        first, second = (np.full(_KNOTS, atomic_numbers[symbol(name)]) for name in names)
        switch = smooth_switch(r, cutoff, _WIDTH * cutoff)[0]
        tables[pair] = r, screened_coulomb(first, second, r)[0] * switch
    return PairTable(tables)
