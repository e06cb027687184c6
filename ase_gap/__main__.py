"""``python -m ase_gap`` is ``ase-gap``."""

import sys

from ase_gap.cli import script

sys.exit(script())
