"""Refuse work that cannot fit, before the operating system ends it without a word."""

import ctypes
import functools
import os
import platform
from contextlib import suppress
from pathlib import Path

import numpy as np

from ase_gap.errors import GAPError

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory_limit() -> float:
    """Return the bytes of the machine or, if less, of the container; infinity if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(needed: float, work: str, remedy: str) -> None:
    if needed > (limit := memory_limit()):
        raise GAPError(
            f"{work} would need {needed / 1e9:,.1f} GB of memory, and this machine has "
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
