"""Growing a training set: adding frames to a fit, choosing them, and learning during a run."""

from ase_gap.learning.calculator import LearningCalculator
from ase_gap.learning.incremental import IncrementalFit
from ase_gap.learning.selection import select_frames

__all__ = ["IncrementalFit", "LearningCalculator", "select_frames"]
