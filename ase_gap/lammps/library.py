"""Load LAMMPS and MPI."""

import ctypes
import functools
import site
import sys
import time
from pathlib import Path
from typing import Any

from ase_gap._support.errors import GAPError


def load_lammps_and_mpi() -> tuple[Any, Any]:
    """Return the `lammps` module and MPI's world communicator."""
    # The MPICH wheel puts its library where the loader does not look.
    for prefix in (sys.prefix, site.getuserbase()):
        if (library := Path(prefix, "lib", "libmpi.so.12")).exists():
            ctypes.CDLL(str(library), mode=ctypes.RTLD_GLOBAL)
            break
    try:
        import lammps
        from mpi4py import MPI
    except (ImportError, OSError, RuntimeError) as error:
        raise GAPError(
            f"cannot load LAMMPS with MPI ({error}). Install ase_gap with its extra 'lammps'."
        ) from error
    if MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_errors()
    return lammps, MPI.COMM_WORLD


def abort(message: str) -> None:
    """End the whole job, for a fault that leaves other ranks waiting for this one."""
    from mpi4py import MPI

    print(f"ase_gap: rank {MPI.COMM_WORLD.rank}: {message}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # or the launcher may be gone before it has passed the message on
    MPI.COMM_WORLD.Abort(1)


@functools.cache
def _abort_on_uncaught_errors() -> None:
    """End the job when one rank dies of an exception, or the others would wait for it."""
    report = sys.excepthook

    def report_and_abort(*details: Any) -> None:
        report(*details)
        abort("the error above ends the job.")

    sys.excepthook = report_and_abort
