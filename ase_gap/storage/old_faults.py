"""Files that an earlier release wrote with wrong numbers in them."""

from ase_gap.splines import STEEPEST_END
from ase_gap.storage.spec import Node


def uncorrectable_fault(node: Node, under_fit: bool = False) -> str | None:
    """Say why a stored model cannot give right energies, if that is so.

    Release 0.1 took Glue's mark for a natural end to be a slope. `Spline` now reads the mark
    rightly, which mends a model that was only converted. But the coefficients of one that was
    fitted over such a table make up for the wrong curve.
    """
    if node.type_name == "spline" and under_fit:
        slopes = (node.parameters.get(name) or 0 for name in ("first_slope", "last_slope"))
        if max(slopes) > STEEPEST_END:
            return (
                "this model was fitted over a Glue table whose natural end (a slope of 1e50) was "
                "misread, so its coefficients are wrong. Repeat the fit."
            )
    under_fit |= node.type_name == "gap" and "terms" in node.parameters.get("settings", ())
    faults = (uncorrectable_fault(child, under_fit) for child in node.children.values())
    return next(filter(None, faults), None)
