"""Older files and pickles, so that the rest of the package meets only today's forms."""

from collections.abc import Callable

from ase_gap._support.spec import Node
from ase_gap.formats.migrations.glue_ends import refuse_fits_over_misread_glue
from ase_gap.formats.migrations.hashed_checkpoint import as_current_checkpoint

#: Each step with the last format version whose files may need it, in the order of application.
#: A step is given every node of a file, children first, and changes it in place.
STEPS: list[tuple[int, Callable[[Node], None]]] = [
    (1, refuse_fits_over_misread_glue),
    (1, as_current_checkpoint),
]


def upgraded(node: Node, version: int) -> Node:
    """Bring the tree of a file in this format version up to the current one."""
    for last_version, step in STEPS:
        for part in node.walk() if version <= last_version else ():
            step(part)
    return node
