"""Release 0.1 took Glue's mark for a natural end to be a slope."""

from ase_gap._support.spec import Node, Unreadable
from ase_gap._support.splines import STEEPEST_END


def refuse_fits_over_misread_glue(node: Node) -> None:
    """Refuse a model whose coefficients make up for the wrong curve.

    One that was only converted needs nothing, since `Spline` reads the mark rightly.
    """
    if node.type_name != "gap" or "terms" not in node.parameters.get("settings", ()):
        return
    splines = [part.parameters for part in node.walk() if part.type_name == "spline"]
    slopes = [ends.get(name) or 0 for ends in splines for name in ("first_slope", "last_slope")]
    if max(slopes, default=0) > STEEPEST_END:
        raise Unreadable(
            "this model was fitted over a Glue table whose natural end (a slope of 1e50) was "
            "misread, so its coefficients are wrong. Repeat the fit."
        )
