"""Load LAMMPS and MPI."""

import ctypes
import site
import sys
from pathlib import Path
from typing import Any

from ase_gap.errors import GAPError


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
    return lammps, MPI.COMM_WORLD
