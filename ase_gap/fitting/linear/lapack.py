"""LAPACK's triangular-pentagonal QR, called with the GIL released.

scipy.linalg.lapack holds the GIL in these routines, so we take their addresses from
scipy.linalg.cython_lapack. All arrays are Fortran-ordered float64 and are overwritten.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from ase_gap._support.arrays import Floats

_BLOCK = 64


def eliminate(panel: Floats, rows: Floats) -> None:
    """Rotate `rows`, (m, n), into `panel`, (k, n), so as to clear their first k columns.

    The panel's first k columns are upper triangular. The cleared columns are left holding
    the Householder vectors.
    """
    (k, n), m = panel.shape, len(rows)
    block = min(_BLOCK, k)
    reflectors, work = np.empty((block, k), order="F"), np.empty(block * n)
    _call("dtpqrt", m, k, 0, block, panel, k, rows, m, reflectors, block, work)
    if n > k:
        sizes = (m, n - k, k, 0, block)
        targets = (panel[:, k:], k, rows[:, k:], m)
        _call("dtpmqrt", b"L", b"T", *sizes, rows, m, reflectors, block, *targets, work)


def _call(name: str, *arguments: Any) -> None:
    info = _integer_type()()
    _routine(name, len(arguments) + 1)(*map(_pointer, arguments), ctypes.byref(info))
    if info.value:
        raise RuntimeError(f"LAPACK {name} rejected its argument {-info.value}")


def _pointer(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        assert argument.flags.f_contiguous and argument.dtype == np.float64
        return argument.ctypes.data
    return argument if isinstance(argument, bytes) else ctypes.byref(_integer_type()(argument))


@functools.cache
def _integer_type() -> Any:
    """Return LAPACK's integer, which has 32 or 64 bits according to how SciPy was built.

    It is told by how much of a buffer LAPACK overwrites when asked for its version.
    """
    buffers = np.full((3, 2), -1, dtype=np.int32)
    _routine("ilaver", 3)(*(buffer.ctypes.data for buffer in buffers))
    return ctypes.c_int32 if buffers[0, 1] == -1 else ctypes.c_int64


@functools.cache
def _routine(name: str, n_arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)
