"""Potentials to fit on top of. Each is an ASE calculator, stored whole in a model."""

from ase_gap.baselines import embedding  # noqa: F401  (it defines a type that files may name)
from ase_gap.baselines.coulomb import Coulomb
from ase_gap.baselines.d3 import D3
from ase_gap.baselines.pair_table import PairTable
from ase_gap.baselines.stillinger_weber import StillingerWeber
from ase_gap.baselines.zbl import ZBL

__all__ = ["D3", "ZBL", "Coulomb", "PairTable", "StillingerWeber"]
