"""Compiled potentials to fit on top of. Each is an ASE calculator, stored whole in a model."""

from ase_gap.baselines import embedding  # noqa: F401  (it defines a type that files may name)
from ase_gap.baselines.pair_table import PairTable
from ase_gap.baselines.stillinger_weber import StillingerWeber
from ase_gap.baselines.zbl import ZBL

__all__ = ["ZBL", "PairTable", "StillingerWeber"]
