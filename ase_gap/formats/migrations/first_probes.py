"""The probes of release 0.1 could be wrong, or older than the model that held them."""

from ase_gap._support.errors import warn
from ase_gap.baselines.probe import ModelProbe
from ase_gap.descriptors import SOAP
from ase_gap.model import GAPModel

_SPLINE_SLACK = 0.02  # eV per atom and eV/Å, twenty times the usual tolerance


def with_first_probes_renewed(level: GAPModel) -> GAPModel:
    """Take such probes anew, unless they show that a user's code has changed."""
    if not level.probes or isinstance(level.probes[0], ModelProbe):
        return level
    slack = _SPLINE_SLACK if "tabulation" in level.errors else 0.0
    descriptors = [term.descriptor for term in level.terms]
    forces_wrong = any(isinstance(one, SOAP) and not one.is_built_in for one in descriptors)
    if level.probe_mismatch(slack, float("inf") if forces_wrong else slack):
        if "overall" in level.errors:
            return level
        warn(  # frames were added after the probes were taken
            "an earlier ase_gap added frames to this model and kept its old probes, so it cannot "
            "tell whether your descriptor's code has changed. If it has not, save the model again."
        )
    return level.probed_on(level.probes)
