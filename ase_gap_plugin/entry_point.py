"""What PyPI's LAMMPS calls, as ``lmp`` or ``import lammps``, to learn where the plugin is."""

import os
import re
import sys
from itertools import pairwise
from pathlib import Path

_RANK_VARIABLES = "PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID"
#: A script that has none of these words, and reads no other, does not use the pair style.
_SIGNS_OF_USE = re.compile(rb"\b(gap|quip|include|jump|read_restart)\b")


def plugin_folder() -> str:
    """Return the plugin's folder. Nothing that goes wrong here may stop LAMMPS."""
    try:
        from ase_gap_plugin.wheel import cached_plugin

        return str(cached_plugin())
    except Exception as error:
        is_first_rank = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
        if is_first_rank and _may_use_the_pair_style(sys.argv[1:]):
            print(f"ase_gap: pair_style gap is not available: {error}", file=sys.stderr, flush=True)
        return os.devnull


def _may_use_the_pair_style(arguments: list[str]) -> bool:
    if "ase_gap.lammps" in sys.modules:  # which does without the plugin, or asks for it itself
        return False
    scripts = [Path(name) for flag, name in pairwise(arguments) if flag in ("-in", "-i")]
    try:
        if not scripts or not scripts[-1].is_file():  # a pipe can be read only once
            return True
        text = scripts[-1].read_bytes()
    except OSError:
        return True
    return _SIGNS_OF_USE.search(text + os.fsencode(" ".join(["", *arguments]))) is not None
