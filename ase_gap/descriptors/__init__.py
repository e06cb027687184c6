"""Descriptors: invariant vectors that stand for pairs, triplets and environments."""

from ase_gap.descriptors.angle_3b import Angle3b
from ase_gap.descriptors.distance_2b import Distance2b
from ase_gap.descriptors.soap import SOAP

__all__ = ["SOAP", "Angle3b", "Distance2b"]
