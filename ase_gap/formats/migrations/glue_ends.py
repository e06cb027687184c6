"""Release 0.1 took Glue's mark for a natural end to be a slope."""

import re
from itertools import product
from xml.etree.ElementTree import Element

from ase_gap._support.errors import GAPError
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


def refuse_miswritten_xml(block: Element) -> None:
    """Refuse a table that release 0.1 wrote after taking a natural end for a slope.

    Rounding spoilt the slope at its other end, and a fit over it is wrong too. The sign is the
    mark of a natural end in our spelling and under our label, since we write only real slopes.
    """
    if not re.fullmatch(r"GAP_[0-9a-f]{12}_[abc]_", block.get("label", "")):
        return
    for table, name in product(block.iter(), ("y1", "yn", "density_y1", "density_yn")):
        if re.fullmatch(r"\d(\.\d+)?e\+([3-9]\d|\d{3})", table.get(name, "")):  # 1e+30 or more
            raise GAPError(
                "an earlier ase_gap wrote this file from a Glue table whose natural end (a slope "
                "of 1e50) it misread. Convert the original again, or repeat the fit."
            )
