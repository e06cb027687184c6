"""A file holds only the name and fields of a user's descriptor, whose code may have changed."""

from dataclasses import replace

from ase_gap.baselines.probe import ModelProbe
from ase_gap.descriptors import SOAP
from ase_gap.errors import GAPError, warn
from ase_gap.model import GAPModel

_SPLINE_SLACK = 0.02  # eV per atom and eV/Å, twenty times the usual tolerance


def with_descriptors_checked(level: GAPModel) -> GAPModel:
    """Refuse one level of a model unless its terms still give what its probes recorded."""
    if not level.probes:
        return level
    if not isinstance(level.probes[0], ModelProbe):
        _check_first_probes(level)
        return level._probed_on(level.probes)
    _refuse(_mismatch(level))
    return level


def _check_first_probes(level: GAPModel) -> None:
    """Allow for the ways in which the probes of release 0.1 could be wrong or out of date."""
    slack = _SPLINE_SLACK if "tabulation" in level.errors else 0.0
    descriptors = [term.descriptor for term in level.terms]
    forces_wrong = any(isinstance(own, SOAP) and not own._built_in() for own in descriptors)
    mismatch = _mismatch(level, slack, float("inf") if forces_wrong else slack)
    if "overall" in level.errors:
        _refuse(mismatch)
    elif mismatch:  # frames were added after the probes were taken
        warn(
            "an earlier ase_gap added frames to this model and kept its old probes, so it cannot "
            "tell whether your descriptor's code has changed. If it has not, save the model again."
        )


def _mismatch(level: GAPModel, *slack: float) -> str | None:
    own = replace(level, baseline=None)
    return next(filter(None, (probe.mismatch(own, *slack) for probe in level.probes)), None)


def _refuse(mismatch: str | None) -> None:
    if mismatch:
        raise GAPError(
            f"a descriptor of your own has changed since the fit: {mismatch}. Restore its code, "
            "or refit."
        )
