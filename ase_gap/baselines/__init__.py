"""Compiled potentials to fit on top of. Each is an ASE calculator, stored whole in a model."""

from ase_gap.baselines.stillinger_weber import StillingerWeber

__all__ = ["StillingerWeber"]
