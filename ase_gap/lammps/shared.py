"""The record that the pair style's C++ shares with Python, and LAMMPS's arrays as NumPy's."""

from ctypes import CFUNCTYPE, POINTER, Structure, c_char_p, c_double, c_int64, c_void_p
from types import SimpleNamespace
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats

LAYOUT = 3


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Shared(Structure):
    """The fields of ``ase_gap_plugin/shared.h``, which says what they mean."""

    _fields_ = [
        *_fields(c_int64, "layout"),
        *_fields(c_char_p, "error warning"),
        *_fields(POINTER(c_char_p), "words"),
        *_fields(c_int64, "n_words n_types"),
        *_fields(c_double, "cutoff"),
        *_fields(c_int64, "reads_list has_grades has_charges has_dispersion"),
        *_fields(c_int64, "n_own n_all bytes_per_id has_molecules"),
        *_fields(c_void_p, "ids molecules types groups positions"),
        *_fields(c_double * 3 * 3, "cell"),
        *_fields(c_int64 * 3, "periodic split"),
        *_fields(c_int64, "n_centres index_mask"),
        *_fields(c_void_p, "centres counts lists"),
        *_fields(c_int64, "threads has_warned rank n_ranks"),
        *_fields(CFUNCTYPE(None, c_void_p, c_void_p, c_int64), "sum_over_ranks"),
        *_fields(c_void_p, "style"),
        *_fields(c_void_p, "forces energy virial energies virials fence_energies fence_totals"),
        *_fields(c_void_p, "grades charges"),
    ]

    def gather(self, rows: Floats) -> Floats:
        """Join the rows of all ranks, each of which must call this."""
        counts = np.zeros(self.n_ranks)
        counts[self.rank] = len(rows)
        self.sum_over_ranks(self.style, counts.ctypes.data, counts.size)
        joined, start = np.zeros((int(counts.sum()), rows.shape[1])), int(counts[: self.rank].sum())
        joined[start : start + len(rows)] = rows
        self.sum_over_ranks(self.style, joined.ctypes.data, joined.size)
        return joined


def view(address: int, kind: Any, *shape: int) -> Any:
    """Return the memory at an address as an array, without a copy."""
    if 0 in shape:  # LAMMPS may not have allocated it
        return np.empty(shape, kind)
    interface = {"data": (address, False), "typestr": np.dtype(kind).str, "shape": shape}
    return np.asarray(SimpleNamespace(__array_interface__=interface | {"version": 3}))
