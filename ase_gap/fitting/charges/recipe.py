"""What a fit chooses for its charges: their network, their partner, and how long both train."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ase_gap._support.errors import GAPError
from ase_gap.data.labels import Example
from ase_gap.data.spool import subset
from ase_gap.data.spreads import is_isolated_atom
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting.automatic import survey, usual_cutoff
from ase_gap.fitting.deep.recipe import FEWEST_FRAMES, blank_network, count_distinct, steps_to_train
from ase_gap.geometry.total_charge import total_charge

_WIDTHS_IN_A_CUTOFF = 5.0  # so that from there on, Gaussians and points differ by 0.04%
_BONDS_IN_A_CUTOFF, _BONDS_IN_A_SHELL = 2.25, 1.7
_LEAST_CUTOFF = 3.4  # Å
_SHARE_OF_STEPS = 0.5  # of a deep fit's


class Lengths(NamedTuple):
    """The Gaussians' `width`, and the `cutoff` of all short-range parts as charges are learnt.

    Among molecules that cutoff is shorter than the terms' own. Otherwise a short-range model could
    learn the whole pull between two near ions by heart, and their charges would never be found.
    `cutoff_factor` gives it to automatic terms. A cheap network of charges sees only the
    `first_shell` of neighbours. The lengths are in Å.
    """

    width: float
    cutoff: float
    cutoff_factor: float
    first_shell: float

    @classmethod
    def of(cls, examples: Sequence[Example], of_terms: float) -> Self:
        """Choose them for these frames, and for terms with this cutoff."""
        bond = survey(examples).bond
        cutoff = round(min(of_terms, max(_BONDS_IN_A_CUTOFF * bond, _LEAST_CUTOFF)), 1)
        first_shell = round(min(cutoff, max(_BONDS_IN_A_SHELL * bond, _LEAST_CUTOFF)), 1)
        width = round(of_terms / _WIDTHS_IN_A_CUTOFF, 2)
        return cls(width, cutoff, cutoff / usual_cutoff(bond), first_shell)


def networks_for(
    elements: Sequence[str], lengths: Lengths, is_large: bool
) -> tuple[DeepDescriptor, DeepDescriptor]:
    """Return the networks of the charges and of their short-range partner, both yet to be learnt.

    The partner has one round, so that whatever reaches beyond the cutoff is left to the charges.
    Their own network is tiny, since every step of MD pays for it. It `is_large` for
    ionisation energies and reference charges, which need a better view of the surroundings.
    """
    full = blank_network(lengths.cutoff, elements)
    partner = replace(full.architecture, l_max=(3,), hidden=32, features=16)
    tiny = replace(partner, l_max=(1,), channels=8, hidden=16, features=8, intervals=16)
    cheap = replace(full, architecture=tiny, cutoff=lengths.first_shell)
    full = replace(full, architecture=partner)
    return full if is_large else cheap, full


def steps_for_charges(examples: Sequence[Example]) -> int:
    n_atoms = sum(len(example.atoms) for example in examples)
    return max(int(_SHARE_OF_STEPS * steps_to_train(n_atoms, len(examples))), 1000)


def check_enough_for_charges(examples: Sequence[Example]) -> None:
    if (distinct := count_distinct(examples)) < FEWEST_FRAMES:
        raise GAPError(
            f"learning charges needs at least {FEWEST_FRAMES} distinct frames, and there are "
            f"{distinct}. Give fixed ones instead, as in --baseline coulomb:Li=1,Cl=-1."
        )


def without_lone_ions(examples: Sequence[Example]) -> Sequence[Example]:
    """Leave out the charged atoms that stand alone, which must not be taken for e0."""
    is_ion = [is_isolated_atom(one.atoms) and total_charge(one.atoms) != 0 for one in examples]
    return subset(examples, np.flatnonzero(np.logical_not(is_ion))) if any(is_ion) else examples
