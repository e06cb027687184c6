"""Build libgap, and call it through its C interface."""

import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
import weakref
from ctypes import POINTER, Structure, byref, c_char_p, c_double, c_int, c_size_t, c_void_p
from pathlib import Path

import numpy as np
import pytest

from ase_gap import GAPCalculator
from ase_gap.formats.exported.model import exported
from ase_gap.geometry.chain_rule import VOIGT
from ase_gap_plugin.compiler import LIBGAP
from tests.support import assert_close

HERE = Path(__file__).parent
WARNINGS = "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"
OK, BAD_FILE, BAD_ARGUMENT, BAD_STRUCTURE = range(4)
NO_FENCE, WITHOUT_COULOMB, ABSENT = 1, 2, -1
COLUMNS = {"forces": (3,), "energies": (), "virials": (3, 3), "centroid_virials": (3, 3)}
COLUMNS |= {"fence_energies": (), "grades": ()}
EXCHANGE = ctypes.CFUNCTYPE(c_int, c_void_p, POINTER(c_double), c_int, c_int)
needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="no compiler")


class Results(Structure):
    _fields_ = [("energy", c_double), ("virial", c_double * 9), *((n, c_void_p) for n in COLUMNS)]


class Domain(Structure):
    _arrays = "atomic_numbers", "positions", "neighbour_counts", "neighbours", "originals"
    _fields_ = [("n_own", c_int), ("n_all", c_int), *((name, c_void_p) for name in _arrays)]
    _fields_ += [("exchange", EXCHANGE), ("context", c_void_p)]


class Refused(Exception):
    """Its arguments are the status and the message."""


def compiled(source, output, *flags):
    command = [os.environ.get("CXX", "c++"), "-std=c++17", *WARNINGS, f"-I{LIBGAP}", *flags]
    command.append("-DGAP_POISON_SCRATCH")
    subprocess.run([*command, source, "-o", output], check=True)
    return output


@functools.cache
def library(*flags):
    """Return libgap, with the probe that runs single layers."""
    with tempfile.TemporaryDirectory() as folder:
        path = compiled(HERE / "probe.cpp", f"{folder}/gap.so", "-O1", "-shared", "-fPIC", *flags)
        built = ctypes.CDLL(path, ctypes.RTLD_GLOBAL)  # as LAMMPS loads its plugins
    built.gap_message.restype = built.gap_symbol.restype = built.gap_description.restype = c_char_p
    built.gap_cutoff.restype = built.gap_charge.restype = built.gap_charge_width.restype = c_double
    return built


def address(array):
    return None if array is None else c_void_p(array.ctypes.data)


class Native:
    """A model in libgap, from a GAPModel or from the bytes of its file."""

    def __init__(self, model, *flags):
        content = model if isinstance(model, bytes) else exported(model)
        self.library, self.handle = library(*flags), c_void_p()
        self.check(self.library.gap_load_bytes(content, c_size_t(len(content)), byref(self.handle)))
        weakref.finalize(self, self.library.gap_free, self.handle)

    def ask(self, name, *arguments):
        return getattr(self.library, f"gap_{name}")(self.handle, *arguments)

    def check(self, status):
        if status != OK:
            raise Refused(status, self.library.gap_message().decode())

    def compute(self, atoms, options=0, wanted=None):
        arrays = atoms.numbers.astype(np.intc), np.ascontiguousarray(atoms.positions)
        arrays += np.ascontiguousarray(atoms.cell), atoms.pbc.astype(np.intc)
        given = len(atoms), *map(address, arrays), options
        return self._results(len(atoms), wanted, "compute", *given)

    def compute_domain(self, n_own, numbers, positions, lists, originals=None, exchange=None):
        lists = [np.array(one, dtype=np.intc) for one in lists]
        arrays = [np.array(numbers, dtype=np.intc), np.ascontiguousarray(positions)]
        arrays.append(np.array([len(one) for one in lists], dtype=np.intc))
        arrays.append(np.array([one.ctypes.data for one in lists], dtype=np.uintp))
        arrays.append(None if originals is None else np.array(originals, dtype=np.intc))
        callback = EXCHANGE(exchange) if exchange else EXCHANGE()
        domain = Domain(n_own, len(numbers), *map(address, arrays), callback, None)
        return self._results(len(numbers), None, "compute_domain", byref(domain), 0)

    def _results(self, n_rows, wanted, function, *arguments):
        if wanted is None:
            wanted = [name for name in COLUMNS if name != "grades" or self.ask("has_grades")]
        found = {name: np.full((n_rows, *COLUMNS[name]), np.nan) for name in wanted}
        results = Results(**{name: address(values) for name, values in found.items()})
        self.check(self.ask(function, *arguments, byref(results)))
        return found | {"energy": results.energy, "virial": np.reshape(results.virial, (3, 3))}


def assert_is_the_calculators(native, model, atoms, fence=True, tolerance=1e-9):
    """Compare all that both give, and return libgap's results."""
    found = native.compute(atoms, 0 if fence else NO_FENCE)
    calculator = GAPCalculator(model, fence=fence)
    wanted = {
        name: calculator.get_property(name, atoms) for name in ("energy", "forces", "energies")
    }
    if atoms.cell.rank == 3:
        for ours, theirs in (("virial", "stress"), ("virials", "stresses")):
            stresses = calculator.get_property(theirs, atoms)
            assert_close(found[ours][..., *VOIGT.T], -atoms.get_volume() * stresses, tolerance)
    if model.has_grades:
        wanted["grades"] = calculator.get_property("grade", atoms)
    for name, values in wanted.items():
        assert_close(found[name], values, tolerance)
    assert_close(
        found["fence_energies"].sum(), calculator.results.get("fence_energy", 0), tolerance
    )
    return found
