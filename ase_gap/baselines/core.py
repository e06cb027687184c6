"""A repulsive wall for each pair of elements, just inside the distances that a fit has seen."""

from collections.abc import Mapping

import numpy as np
from ase.data import atomic_numbers

from ase_gap.baselines.pair_table import PairTable
from ase_gap.baselines.zbl import screened_coulomb, smooth_switch
from ase_gap.elements import symbol, symbols
from ase_gap.options import positive

_WIDTH = 0.3  # of the cutoff
_KNOTS = 200


def repulsive_core(cutoffs: Mapping[str, float]) -> PairTable:
    """Return ZBL, switched off towards each pair's cutoff, as a table that QUIP can hold too."""
    tables = {}
    for pair, cutoff in cutoffs.items():
        r = np.geomspace(0.05, 1, _KNOTS) * positive(f"the cutoff of {pair}", cutoff)
        names = symbols("a pair", pair.split("-"), 2)
        first, second = (np.full(_KNOTS, atomic_numbers[symbol(name)]) for name in names)
        switch = smooth_switch(r, cutoff, _WIDTH * cutoff)[0]
        tables[pair] = r, screened_coulomb(first, second, r)[0] * switch
    return PairTable(tables)
