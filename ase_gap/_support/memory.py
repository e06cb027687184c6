"""Refuse work that cannot fit, before the operating system ends it without a word."""

import ctypes
import functools
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ase_gap._support.errors import GAPError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_OWN_GROUPS, _GROUPS_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_OWN_PAGES = Path("/proc/self/statm")


@functools.cache
def memory_limit() -> float:
    """Return the bytes of the machine or, if less, of the container, the batch job or `ulimit`.

    It is infinity if none of them is known.
    """
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _limit_files():
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min([*limits, *_process_limits()])


def _process_limits() -> Iterator[float]:
    """Yield what ``ulimit -v`` and ``-d`` leave, since they also count what is only reserved."""
    if sys.platform != "linux":  # others do not enforce them
        return
    import resource

    total = resident = data = 0
    with suppress(ValueError, OSError):
        total, resident, _, _, _, data, _ = map(int, _OWN_PAGES.read_text().split())
    for kind, counted in ((resource.RLIMIT_AS, total), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - max(counted - resident, 0) * resource.getpagesize()


def _limit_files() -> Iterator[Path]:
    """Yield where Linux may keep a limit: in this process's control group and all above it.

    SLURM limits a job's group, and runs the process in a group some levels below that.
    """
    groups = {"": "/", "memory": "/"}  # by controller, which version 2 leaves unnamed
    with suppress(ValueError, OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), group))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        path = Path(groups[controller].lstrip("/"))
        yield from (_GROUPS_ROOT / controller / level / name for level in (path, *path.parents))


def check_memory(needed: float, work: str, remedy: str) -> None:
    """Refuse some `work` that needs more bytes than there are, and name the remedy."""
    if needed > (limit := memory_limit()):
        raise GAPError(
            f"{work} would need {needed / 1e9:,.1f} GB of memory, and this machine or job has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def keep_freed_memory() -> None:
    """Stop glibc from returning every block of work to the system, only to fault it in again.

    It keeps freed blocks up to the largest size that it has seen freed, to a limit of 32 MB.
    """
    np.empty(31_000_000, dtype=np.uint8)


@functools.cache
def insist_on_keeping_freed_memory() -> None:
    """Set the same limits by hand, for a process in which glibc was told not to adjust them.

    Dask starts its workers so, and a fit there would take half as long again.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**26)
