"""How far an energy reaches, which decides how a structure may be divided among workers."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np


class Range(NamedTuple):
    """What must be known of a structure to get the energies and forces of some of its atoms.

    There are three cases. A *local* energy is a sum over atoms of what their own pairs give, so a
    neighbour list is enough. Another may need a *halo*: all atoms within some width of those that
    are wanted. The rest need the *whole system*.

    Attributes
    ----------
    span : how far from an atom another can be and still change its energy, in Å.
    halo : how far it can be and still change the force on it, in Å.
    why_whole : if it needs the whole system, sentences that give the cause and the remedy.
    """

    is_local: bool
    span: float
    halo: float
    why_whole: str = ""

    @classmethod
    def local(cls, cutoff: float) -> Self:
        """Two atoms interact through any third that neighbours both, so the halo is two cutoffs."""
        return cls(True, cutoff, 2 * cutoff)

    @classmethod
    def whole_system(cls, why: str) -> Self:
        return cls(False, np.inf, np.inf, why)

    @classmethod
    def of_sum(cls, parts: Iterable["Range"]) -> Self:
        """Return the range of a sum of energies, which is the widest of theirs."""
        is_local, spans, halos, reasons = zip(Range.local(0.0), *parts, strict=True)
        return cls(all(is_local), max(spans), max(halos), next(filter(None, reasons), ""))
