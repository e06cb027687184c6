"""Gaussian Approximation Potentials for ASE.

docs/api.md lists what is public. Everything else may change.
"""

from ase_gap._support.errors import GAPError, GAPWarning
from ase_gap._support.spec import restore  # noqa: F401  (pickles call it by this path)
from ase_gap.calculator import GAPCalculator
from ase_gap.data.noise import Noise
from ase_gap.data.readers.frames import read_frames
from ase_gap.fitting import saved_fit  # noqa: F401  (any reader of files must know its types)
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.formats.migrations.old_pickles import answer_to_old_names
from ase_gap.model import GAPModel, Term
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

answer_to_old_names()
