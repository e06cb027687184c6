"""quippy's two classes, for scripts and workflows in which only an import should change."""

from ase_gap.quippy.descriptor import Descriptor
from ase_gap.quippy.potential import Potential

__all__ = ["Descriptor", "Potential"]
