"""Gaussian Approximation Potentials for ASE.

The public surface is the `__all__` of this module, of `ase_gap.descriptors`, of
`ase_gap.kernels` and of `ase_gap.baselines`. Everything else may change.
"""

from ase_gap.calculator import GAPCalculator
from ase_gap.errors import GAPError, GAPWarning
from ase_gap.fitting.noise import Noise
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.io.frames import read_frames
from ase_gap.model import GAPModel
from ase_gap.term import Term
from ase_gap.version import __version__

__all__ = [
    "GAPCalculator",
    "GAPError",
    "GAPModel",
    "GAPTrainer",
    "GAPWarning",
    "Noise",
    "Term",
    "__version__",
    "read_frames",
]
