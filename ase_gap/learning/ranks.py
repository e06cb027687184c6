"""What a process can tell of its MPI job without talking to the other ranks."""

import os
import time
from contextlib import suppress
from pathlib import Path

from ase.parallel import world

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_IMPORTED = time.time()


def is_one_of_many_ranks() -> bool:
    return any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES) or world.size > 1


def process_start() -> float:
    """Return when this process began, as `time.time` counts. Only Linux tells it exactly."""
    with suppress(OSError, AttributeError):
        ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
        age = time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")
        return time.time() - age
    return _IMPORTED - time.process_time()
