"""The fitted model: its terms, their evaluation, its posterior and its tabulation."""

from ase_gap.model.boundary import Boundary
from ase_gap.model.exact_term import ExactTerm
from ase_gap.model.fence import BoundingFence, FenceTerm, FlooredFence
from ase_gap.model.fitted_term import FittedTerm
from ase_gap.model.gap_model import GAPModel
from ase_gap.model.term_request import Term
from ase_gap.model.terms import ModelTerm

__all__ = [
    "Boundary",
    "BoundingFence",
    "ExactTerm",
    "FenceTerm",
    "FittedTerm",
    "FlooredFence",
    "GAPModel",
    "ModelTerm",
    "Term",
]
