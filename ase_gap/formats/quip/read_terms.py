"""The terms of a QUIP model: its <gpCoordinates> elements and their side files."""

import hashlib
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, warn
from ase_gap.descriptors import Descriptor
from ase_gap.formats.quip.descriptor_options import Context, named_file
from ase_gap.formats.quip.descriptors import (
    ALIASES,
    read_descriptor,
    warn_if_numbering_matters,
)
from ase_gap.formats.quip.syntax import Options, scavenge_options, to_integer, to_logical, to_number
from ase_gap.formats.quip.xml_tree import attribute, child, numbered, numbers_in
from ase_gap.kernels import Kernel, PiecewisePolynomial, Polynomial, SquaredExponential, Symmetrised
from ase_gap.model import FittedTerm

SQUARED_EXPONENTIAL, DOT_PRODUCT, PIECEWISE_POLYNOMIAL = 1, 2, 4
_STATIONARY = {SQUARED_EXPONENTIAL: SquaredExponential, PIECEWISE_POLYNOMIAL: PiecewisePolynomial}


def read_term(element: Element, version: int, directory: Path) -> FittedTerm:
    """Read one <gpCoordinates> element, with its side file in `directory` if it has one."""
    (name, _), *given = scavenge_options(child(element, "descriptor").text or "") or [("", None)]
    options = Options(given, ALIASES, saved=True)
    descriptor = read_descriptor(name, options, Context(version=version, directory=directory))
    warn_if_numbering_matters(descriptor)
    if (dimension := attribute(element, "dimensions", to_integer)) != descriptor.dimension:
        raise GAPError(
            f"it declares {dimension} dimensions, but its descriptor has {descriptor.dimension}. "
            "The descriptor may use an option that is not supported."
        )
    if not attribute(element, "sparsified", to_logical, True):
        raise GAPError("it is not sparsified. Give the finished model that gap_fit writes.")
    count = attribute(element, "n_sparseX", to_integer)
    points = numbered(element.findall("sparseX"), count, "sparse points")
    return FittedTerm(
        descriptor=descriptor,
        kernel=_kernel(element, descriptor),
        sparse_points=_vectors(element, points, dimension, directory).reshape(count, dimension),
        sparse_weights=np.array([attribute(point, "sparseCutoff", to_number) for point in points]),
        coefficients=np.array([attribute(point, "alpha", to_number) for point in points]),
    )


def _kernel(element: Element, descriptor: Descriptor) -> Kernel:
    kind = attribute(element, "covariance_type", to_integer)
    delta = abs(attribute(element, "signal_variance", to_number))  # δ, in spite of its name
    kernel: Kernel
    if kind == DOT_PRODUCT:
        zeta = attribute(element, "zeta", to_number, None)
        if zeta is None:  # older files
            zeta = float(numbers_in(child(element, "theta").text, 1, "<theta>")[0])
        kernel = Polynomial(delta=delta, zeta=zeta)
    elif kind in _STATIONARY:
        if "zeta" in element.attrib:
            raise GAPError("an ard_se or pp kernel has no zeta. Restore the file.")
        kernel = _stationary(_STATIONARY[kind], element, delta, descriptor.dimension)
    else:
        raise GAPError(
            f"covariance_type {kind} is not supported: only ard_se, dot_product and pp are."
        )
    # We list a dimer in one order and count it twice, which needs the symmetry.
    symmetry = set(getattr(kernel, "permutations", ()))
    if descriptor.multiplicity > 1 and not symmetry.issuperset(descriptor.permutations):
        raise GAPError("water_dimer is supported only with ard_se and its 8 permutations.")
    return kernel


def _stationary(kind: Any, element: Element, delta: float, dimension: int) -> Kernel:
    count = attribute(element, "n_permutations", to_integer)
    listed = numbered(element.findall("permutation"), count, "permutations")
    rows = [numbers_in(entry.text, dimension, "<permutation>") - 1 for entry in listed]
    table, repeats = np.unique(np.reshape(rows, (-1, dimension)), axis=0, return_counts=True)
    if len(set(repeats)) != 1 or (np.sort(table) != range(dimension)).any():
        raise GAPError("its permutations are not a group. Restore the file.")
    theta = numbers_in(child(element, "theta").text, dimension, "<theta>")
    plain = kind(
        delta=delta,
        theta=theta[table.astype(int)].mean(axis=0).tolist(),
        f0=abs(attribute(element, "signal_mean", to_number)),
    )
    symmetrised = Symmetrised(plain, table.astype(int).tolist())
    return symmetrised if len(table) > 1 else plain


def _vectors(element: Element, points: list[Element], dimension: int, directory: Path) -> Floats:
    name = element.get("sparseX_filename", "").strip()
    if points and name:
        checksum = element.get("sparseX_md5sum", "").strip().lower()
        return _side_file(name, checksum, len(points) * dimension, directory)
    return np.array([_inline(point, dimension) for point in points])


def _inline(point: Element, dimension: int) -> Floats:
    what = f"sparse point {point.get('i')}"
    if not attribute(point, "sliced", to_logical, False):
        return numbers_in(point.text, dimension, what)
    vector = np.full(dimension, np.nan)
    for piece in point.findall("sparseX_slice"):
        start, end = attribute(piece, "start", to_integer), attribute(piece, "end", to_integer)
        if not 1 <= start <= end <= dimension:
            raise GAPError(f"{what} has a slice from {start} to {end}. Restore the file.")
        vector[start - 1 : end] = numbers_in(piece.text, end - start + 1, what)
    if np.isnan(vector).any():
        raise GAPError(f"{what} lacks some of its slices. Restore the file.")
    return vector


def _side_file(name: str, checksum: str, count: int, directory: Path) -> Floats:
    if not (path := named_file(name, directory)):
        raise GAPError(f"its side file {name} is missing. Put it beside the XML file.")
    data = path.read_bytes()
    if checksum and hashlib.md5(data, usedforsecurity=False).hexdigest() != checksum:
        raise GAPError(
            f"its side file {name} has the wrong checksum: it is truncated, altered or belongs "
            "to another fit. Copy it again."
        )
    numbers = numbers_in(data, count, f"its side file {name}")
    if not checksum and not data[-1:].isspace():
        warn(f"{name} has no checksum and no last newline, so its last number may be cut short.")
    return numbers
