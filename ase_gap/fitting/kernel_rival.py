"""Whether kernel terms should join a network that has overfitted.

Where frames are few and forces noisy, a kernel generalises as well as a network does, and the two
together do better than either. A `fast` fit to the network's own frames shows whether that is so.
"""

import time
import warnings
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ase_gap._support.errors import GAPError, GAPWarning
from ase_gap.data.scores import remainders, score
from ase_gap.data.spool import Mapped, subset
from ase_gap.fitting.automatic import suits_mixing
from ase_gap.fitting.charges.refinement import QuickFit
from ase_gap.fitting.deep.recipe import DEEP
from ase_gap.fitting.network_stage import LearntNetwork
from ase_gap.fitting.plan import Plan, with_kernel_terms
from ase_gap.fitting.report import Reporter
from ase_gap.fitting.resuming import Choices
from ase_gap.fitting.time_estimate import fit_seconds
from ase_gap.potential import PotentialCalculator

_RIVALRY = 1.15  # the most that the kernel model's error may be, over the network's


def plan_beside(
    network: LearntNetwork, choices: Choices, fit: QuickFit, threads: int, began: float
) -> Plan:
    """Return the plan, with the terms of the preset "default" added if they rival the network.

    The time limit counts from `began`, by `time.monotonic`.
    """
    request, plan, _, baseline, data, _ = choices
    if request.preset != DEEP or suits_mixing(data) or not network.overfits:
        return plan
    try:
        joint = with_kernel_terms(plan, request, data, threads)
        if request.time_limit:
            trained = replace(joint, terms=network.put_into(joint.terms))
            needed = fit_seconds(request, trained, choices.targets, baseline, threads)
            if time.monotonic() - began + needed > 60 * request.time_limit:
                raise GAPError("the time limit leaves no room to try kernel terms beside it.")
        return joint if _kernels_rival(network, choices, fit, threads) else plan
    except GAPError as error:  # the trained network must not be lost
        Reporter(request.verbose).say(f"The network stands alone, since {error}")
        return plan


def _kernels_rival(network: LearntNetwork, choices: Choices, fit: QuickFit, threads: int) -> bool:
    """Say and return whether a quick `fit` comes near the network on its validation frames."""
    request, baseline = choices.request, choices.baseline
    examples = Mapped(attrgetter("example"), choices.targets)
    quick = replace(request, preset="fast", time_limit=None, start_from=None, validate=None)
    quick = replace(quick, fence=False, uncertainty=False, checkpoint=None, verbose=False)
    if request.charges and baseline:  # they have been learnt, and are part of the baseline
        below = PotentialCalculator(baseline)
        quick = replace(quick, baseline=below, charges=False, dipole_key=None, charges_key=None)
    seen = np.setdiff1d(np.arange(len(examples)), network.unseen)
    with warnings.catch_warnings(action="ignore", category=GAPWarning):  # all said already
        rival = fit(quick, Mapped(attrgetter("atoms"), subset(examples, seen)))[1]
    missed = score(remainders(rival, subset(examples, network.unseen), threads))
    error = missed["overall"]["forces"]["rmse"]
    is_rival = bool(error < _RIVALRY * network.validation.forces)
    outcome = "kernel terms join the network" if is_rival else "the network stands alone"
    Reporter(request.verbose).say(
        f"A quick kernel model has {1000 * error:.1f} meV/Å there, so {outcome}."
    )
    return is_rival
