"""Fitted terms as QUIP's <gpCoordinates> elements."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from ase.data import atomic_numbers

from ase_gap.descriptors import SOAP, Angle3b, Distance2b, WaterDimer, WaterMonomer
from ase_gap.descriptors.distance_nb import Distance3b, SinglePair
from ase_gap.elements import ANY
from ase_gap.errors import GAPError
from ase_gap.fitted_term import FittedTerm
from ase_gap.kernels import Polynomial, SquaredExponential, Symmetrised
from ase_gap.quip.read_terms import DOT_PRODUCT, SQUARED_EXPONENTIAL
from ase_gap.summand import Summand

_PER_LINE = 30  # QUIP misreads lines of 1024 characters or more


def inexpressible(what: str, remedy: str = "Keep the model as HDF5.") -> GAPError:
    return GAPError(f"QUIP cannot express {what}. {remedy}")


def add(parent: Element, tag: str, text: str | None = None, **attributes: Any) -> Element:
    element = SubElement(parent, tag, {key: spelt(value) for key, value in attributes.items()})
    element.text = text
    return element


def spelt(value: Any) -> str:
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, list | tuple):
        return f"{{{' '.join(map(spelt, value))}}}"
    return repr(float(value)) if isinstance(value, float) else str(value)


def add_term(
    parent: Element, term: Summand, label: str, side_files: dict[str, bytes], stem: str | None
) -> None:
    """Add a term. Its points go to `side_files` if there is a `stem` to name those by."""
    if not isinstance(term, FittedTerm):
        raise inexpressible(
            f"the tabulated or exact term {term._name}", "Convert a sparse, untabulated model."
        )
    term = _without_sigma0(term)
    kernel, dimension = term.kernel, term.descriptor.dimension
    plain = kernel.kernel if isinstance(kernel, Symmetrised) else kernel
    symmetry: Sequence[Sequence[int]] = getattr(kernel, "permutations", [range(dimension)])
    kind: dict[str, Any]
    if type(kernel) is Polynomial:
        kind, symmetry = {"covariance_type": DOT_PRODUCT, "zeta": kernel.zeta}, [[0]]
    elif type(plain) is SquaredExponential:
        kind = {"covariance_type": SQUARED_EXPONENTIAL}
    else:
        raise inexpressible(f"the symmetrised polynomial kernel of {term._name}")
    assert isinstance(plain, Polynomial | SquaredExponential)
    element = add(
        parent,
        "gpCoordinates",
        label=label,
        dimensions=dimension,
        signal_variance=plain.delta,
        signal_mean=getattr(plain, "f0", 0.0),
        sparsified=True,
        n_permutations=len(symmetry),
        n_sparseX=term._size,
        **kind,
    )
    if isinstance(plain, SquaredExponential):
        add(element, "theta", _lines(plain._units(dimension).tolist()))
    add(element, "descriptor", descriptor_string(term.descriptor))
    for number, order in enumerate(symmetry, start=1):
        add(element, "permutation", _lines([index + 1 for index in order]), i=number)
    _add_points(element, term, side_files, stem and f"{stem}.sparseX.{label}")


def _add_points(
    element: Element, term: FittedTerm, side_files: dict[str, bytes], name: str | None
) -> None:
    if name and term._size:
        data = "".join(f"{value!r}\n" for value in term.sparse_points.ravel().tolist()).encode()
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


def _without_sigma0(term: FittedTerm) -> FittedTerm:
    """QUIP's kernel has no σ₀, but SOAP's constant last component can stand in for it."""
    kernel, descriptor = term.kernel, term.descriptor
    if not isinstance(kernel, Polynomial) or kernel.sigma0 == 0:
        return term
    if not isinstance(descriptor, SOAP):
        raise inexpressible(f"sigma0 in the polynomial kernel of {term._name}")
    constant = math.hypot(descriptor.covariance_sigma0, kernel.sigma0)
    points = np.array(term.sparse_points)
    points[:, -1] = (descriptor.covariance_sigma0 * points[:, -1] + kernel.sigma0**2) / constant
    return replace(
        term,
        descriptor=replace(descriptor, covariance_sigma0=constant),
        kernel=replace(kernel, sigma0=0.0),
        sparse_points=points,
    )


def descriptor_string(descriptor: Any) -> str:
    if type(descriptor) not in _WRITERS or getattr(descriptor, "ignore", None):
        raise inexpressible(f"the descriptor {descriptor._name}")
    name, options = _WRITERS[type(descriptor)](descriptor)
    options = {"cutoff_transition_width": descriptor.cutoff_transition_width} | options
    options = {"cutoff": descriptor.cutoff} | options
    return " ".join([name, *(f"{key}={spelt(value)}" for key, value in options.items())])


def _numbers(elements: Iterable[str] | None, count: int) -> list[int]:
    return [0 if name == ANY else atomic_numbers[name] for name in elements or (ANY,) * count]


def _distance_2b(pair: Distance2b) -> tuple[str, dict[str, Any]]:
    if any(exponent != int(exponent) for exponent in pair.exponents):
        raise inexpressible(f"the fractional exponents of {pair._name}")
    return "distance_2b", dict(zip(("Z1", "Z2"), _numbers(pair.elements, 2), strict=True)) | {
        "n_exponents": len(pair.exponents),
        "exponents": [int(exponent) for exponent in pair.exponents],
        "tail_exponent": pair.tail_exponent,
        "tail_range": pair.tail_range,
    }


def _distance_nb(cluster: Any) -> tuple[str, dict[str, Any]]:
    order, compact = (3, cluster.compact) if isinstance(cluster, Distance3b) else (2, False)
    numbers = sorted(_numbers(cluster.elements, order))
    return "distance_Nb", {"order": order, "compact_clusters": compact, "Z": numbers}


def _angle_3b(angle: Angle3b) -> tuple[str, dict[str, Any]]:
    return "angle_3b", dict(zip(("Z", "Z1", "Z2"), _numbers(angle.elements, 3), strict=True))


def _soap(soap: SOAP) -> tuple[str, dict[str, Any]]:
    centres, species = _numbers(soap.centres, 1), _numbers(soap.species, 1)
    same = ("n_max", "l_max", "atom_sigma", "central_weight", "normalise", "diagonal_radial")
    return "soap", {
        **{key: getattr(soap, key) for key in (*same, "covariance_sigma0", "basis_error_exponent")},
        "cutoff_dexp": soap.radial_exponent,
        "cutoff_scale": soap.radial_scale,
        "cutoff_rate": soap.radial_rate,
        "central_reference_all_species": soap._centre_everywhere,
        "n_Z": len(centres),
        "Z": centres,
        "n_species": len(species),
        "species_Z": species,
    }


def _water_dimer(dimer: WaterDimer) -> tuple[str, dict[str, Any]]:
    return "water_dimer", {
        "monomer_cutoff": dimer._reach,
        "power": dimer.power,
        "dist_shift": dimer.dist_shift,
    }


_WRITERS: dict[type, Any] = {
    Distance2b: _distance_2b,
    SinglePair: _distance_nb,
    Distance3b: _distance_nb,
    Angle3b: _angle_3b,
    SOAP: _soap,
    WaterDimer: _water_dimer,
    WaterMonomer: lambda monomer: ("water_monomer", {"cutoff": monomer._reach}),
}
