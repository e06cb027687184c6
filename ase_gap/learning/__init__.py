"""Growing a training set: from nothing, during a run, or by choosing and adding frames."""

from ase_gap.learning.active.run import LearningResult, learn
from ase_gap.learning.calculator import LearningCalculator
from ase_gap.learning.incremental import IncrementalFit
from ase_gap.learning.selection import select_frames

__all__ = ["IncrementalFit", "LearningCalculator", "LearningResult", "learn", "select_frames"]
