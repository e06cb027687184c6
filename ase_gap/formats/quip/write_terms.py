"""Fitted terms as QUIP's <gpCoordinates> elements."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ase_gap.formats.quip.read_terms import DOT_PRODUCT, PIECEWISE_POLYNOMIAL, SQUARED_EXPONENTIAL
from ase_gap.formats.quip.soap_turbo import compression_files
from ase_gap.formats.quip.write_descriptors import descriptor_string
from ase_gap.formats.quip.xml_tree import add, inexpressible
from ase_gap.kernels import Kernel, Polynomial, Symmetrised
from ase_gap.kernels.stationary import StationaryKernel
from ase_gap.model import FittedTerm, ModelTerm

_PER_LINE = 30  # QUIP misreads lines of 1024 characters or more


def add_term(
    parent: Element, term: ModelTerm, label: str, side_files: dict[str, bytes], stem: str | None
) -> None:
    """Add a term. Its points go to `side_files` if there is a `stem` to name those by."""
    if term.sparse is None:
        raise inexpressible(
            f"the tabulated or exact term {term.display_name}", "Convert an untabulated sparse fit."
        )
    rewrite = _REWRITERS.get(term.descriptor.type_name)
    term = _without_sigma0(rewrite(term.sparse) if rewrite else term.sparse)
    attributes, theta, symmetry = _kernel_form(term.kernel, term)
    element = add(
        parent,
        "gpCoordinates",
        label=label,
        dimensions=term.descriptor.dimension,
        sparsified=True,
        n_permutations=len(symmetry),
        n_sparseX=term.size,
        **attributes,
    )
    if theta:
        add(element, "theta", _lines(theta))
    add(element, "descriptor", descriptor_string(term.descriptor))
    side_files.update(compression_files(term.descriptor))
    for number, order in enumerate(symmetry, start=1):
        add(element, "permutation", _lines([index + 1 for index in order]), i=number)
    _add_points(element, term, side_files, stem and f"{stem}.sparseX.{label}")


class _KernelForm(NamedTuple):
    """A kernel as QUIP describes it: attributes, any length scales, and permutations from 0."""

    attributes: dict[str, Any]
    theta: Sequence[float]
    symmetry: Sequence[Sequence[int]]


def _kernel_form(kernel: Kernel, term: FittedTerm) -> _KernelForm:
    if kernel.type_name not in _KERNEL_WRITERS:
        raise inexpressible(f"the kernel {type(kernel).__name__} of {term.display_name}")
    return _KERNEL_WRITERS[kernel.type_name](kernel, term)


def _polynomial(kernel: Polynomial, term: FittedTerm) -> _KernelForm:
    scales = {"signal_variance": kernel.delta, "signal_mean": 0.0}
    return _KernelForm(scales | {"covariance_type": DOT_PRODUCT, "zeta": kernel.zeta}, (), [[0]])


def _stationary(number: int, kernel: StationaryKernel, term: FittedTerm) -> _KernelForm:
    scales = {"signal_variance": kernel.delta, "signal_mean": kernel.f0}
    theta = kernel.units(term.descriptor.dimension).tolist()
    identity = [range(len(theta))]
    return _KernelForm(scales | {"covariance_type": number}, theta, identity)


def _symmetrised(kernel: Symmetrised, term: FittedTerm) -> _KernelForm:
    attributes, theta, _ = _kernel_form(kernel.kernel, term)
    if not theta:  # QUIP permutes only where there are length scales
        raise inexpressible(f"the symmetrised polynomial kernel of {term.display_name}")
    return _KernelForm(attributes, theta, kernel.permutations)


_KERNEL_WRITERS: dict[str, Callable[[Any, FittedTerm], _KernelForm]] = {
    "polynomial": _polynomial,
    "squared_exponential": partial(_stationary, SQUARED_EXPONENTIAL),
    "piecewise_polynomial": partial(_stationary, PIECEWISE_POLYNOMIAL),
    "symmetrised": _symmetrised,
}


def _add_points(
    element: Element, term: FittedTerm, side_files: dict[str, bytes], name: str | None
) -> None:
    if name and term.size:
        # maml writes the points out again in this format, and keeps the checksum.
        data = "".join(f"{value:.20e}\n" for value in term.sparse_points.ravel().tolist()).encode()
        side_files[name] = data
        element.set("sparseX_filename", name)
        element.set("sparseX_md5sum", hashlib.md5(data, usedforsecurity=False).hexdigest())
    rows = zip(term.coefficients, term.sparse_weights, term.sparse_points, strict=True)
    for number, (alpha, weight, vector) in enumerate(rows, start=1):
        point = add(element, "sparseX", i=number, alpha=alpha, sparseCutoff=weight)
        if name:
            continue
        point.set("sliced", "T")
        for start in range(0, len(vector), _PER_LINE):
            part = vector[start : start + _PER_LINE].tolist()
            add(point, "sparseX_slice", _lines(part), start=start + 1, end=start + len(part))


def _lines(numbers: Sequence[Any]) -> str:
    starts = range(0, len(numbers), _PER_LINE)
    return " \n ".join(" ".join(map(repr, numbers[at : at + _PER_LINE])) for at in starts)


def _on_plain_soap(term: Any) -> FittedTerm:
    """Write a mixed SOAP as the plain one that it is a linear function of."""
    if term.kernel.type_name != Polynomial.type_name:
        raise inexpressible(f"{term.display_name} with any kernel but a polynomial")
    descriptor, points = term.descriptor.on_plain_soap(term.sparse_points)
    return replace(term, descriptor=descriptor, sparse_points=points)


#: For the descriptors that QUIP lacks, what gives the same term on one that it has.
_REWRITERS = {"mixed_soap": _on_plain_soap}


def _without_sigma0(term: FittedTerm) -> FittedTerm:
    """Move the kernel's σ₀, which QUIP lacks, into SOAP's constant last component."""
    kernel: Any = term.kernel
    descriptor: Any = term.descriptor
    if not getattr(kernel, "sigma0", 0):
        return term
    if not hasattr(descriptor, "covariance_sigma0"):
        raise inexpressible(f"sigma0 in the polynomial kernel of {term.display_name}")
    constant = math.hypot(descriptor.covariance_sigma0, kernel.sigma0)
    points = np.array(term.sparse_points)
    points[:, -1] = (descriptor.covariance_sigma0 * points[:, -1] + kernel.sigma0**2) / constant
    return replace(
        term,
        descriptor=replace(descriptor, covariance_sigma0=constant),
        kernel=replace(kernel, sigma0=0.0),
        sparse_points=points,
    )
