"""Descriptors: invariant vectors that stand for pairs, triplets, environments and molecules."""

from ase_gap.descriptors.angle_3b import Angle3b
from ase_gap.descriptors.base import Descriptor, Instances, Jacobian
from ase_gap.descriptors.compression import Compression
from ase_gap.descriptors.deep.descriptor import DeepDescriptor  # noqa: F401  (files name it)
from ase_gap.descriptors.distance_2b import Distance2b
from ase_gap.descriptors.eam_density import EAMDensity
from ase_gap.descriptors.mixed_soap import MixedSOAP  # noqa: F401  (files name it)
from ase_gap.descriptors.molecular import Molecules, WaterDimer, WaterMonomer
from ase_gap.descriptors.overbonding import Overbonding  # noqa: F401  (files name it)
from ase_gap.descriptors.soap import SOAP
from ase_gap.descriptors.soap_turbo import SOAPTurbo
from ase_gap.geometry.neighbours import Neighbours

__all__ = [
    "SOAP",
    "Angle3b",
    "Compression",
    "Descriptor",
    "Distance2b",
    "EAMDensity",
    "Instances",
    "Jacobian",
    "Molecules",
    "Neighbours",
    "SOAPTurbo",
    "WaterDimer",
    "WaterMonomer",
]
