"""Terms from a QUIP ``gap`` string."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located, warn
from ase_gap._support.options import one_of
from ase_gap._support.text import text_of
from ase_gap.descriptors import Descriptor
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.descriptors.one_per_atom import AtomDescriptor
from ase_gap.formats.quip.descriptor_options import Context
from ase_gap.formats.quip.descriptors import ALIASES, COPIED_KEYS, read_descriptor
from ase_gap.formats.quip.soap_turbo import as_quip_runs_them, warn_of_shared_bases
from ase_gap.formats.quip.syntax import (
    REQUIRED,
    Options,
    list_of,
    split_options,
    split_outside_groups,
    to_integer,
    to_logical,
    to_number,
    to_table,
    ungroup,
)
from ase_gap.kernels import Kernel, PiecewisePolynomial, Polynomial, SquaredExponential
from ase_gap.model.term_request import SPARSE_METHODS, Term

_ALIASES = ALIASES | {
    "energy_scale": "delta",
    "soap_exponent": "zeta",
    "lengthscale_uniform": "theta_uniform",
    "lengthscale_file": "theta_file",
    "lengthscale_factor": "theta_fac",
}
_EVERY_CANDIDATE = 2**31 - 1
_NEAREST_METHOD = {
    "cur_covariance": "pivoted_cholesky",
    "covariance": "pivoted_cholesky",
    "pivot": "pivoted_cholesky",
    "cluster": "kmeans",
    "fuzzy": "kmeans",
}
_STATIONARY = {
    "ard_se": SquaredExponential,
    "gaussian": SquaredExponential,
    "pp": PiecewisePolynomial,
}
_OF_A_FIT = """add_species covariance_type delta f0 zeta theta_uniform theta_file theta_fac n_sparse
    config_type_n_sparse sparse_method sparse_file""".split()  # noqa: SIM905
_NO_EFFECT_HERE = (
    "print_sparse_index",
    "mark_sparse_atoms",
    "unique_hash_tolerance",
    "unique_descriptor_tolerance",
)


def parse_terms(text: str, default_delta: float = REQUIRED) -> tuple[Term, ...]:
    """Read ``name key=value … : name key=value …``. Unlike QUIP, refuse misspelt keys."""
    pieces = split_outside_groups(ungroup(text), ":;".__contains__)
    if not pieces:
        raise GAPError("the gap string is empty. Name a descriptor, as in 'soap cutoff=5 …'.")
    terms = []
    for index, piece in enumerate(pieces):
        with located(f"term {index} of the gap string"):
            terms.append(_term(ungroup(piece), default_delta))
    descriptors = [term.descriptor for term in terms]
    with suppress(GAPError):  # then each keeps its own basis, and only XML is refused
        descriptors = as_quip_runs_them(descriptors)
    warn_of_shared_bases(descriptors)
    return tuple(
        replace(term, descriptor=descriptor)
        for term, descriptor in zip(terms, descriptors, strict=True)
    )


def parse_descriptor(text: str) -> Descriptor:
    """Read a descriptor. As in QUIP, it is not split by element, and ignores fit options."""
    name, options = _name_and_options(ungroup(text))
    descriptor = read_descriptor(name, options, Context())
    for key in (*_OF_A_FIT, *_NO_EFFECT_HERE):
        options.take(key, str, None)
    _finish(name, options)
    if isinstance(descriptor, MixedSOAP):
        raise GAPError("mixed_soap has no vectors until a fit has learnt its channels. Use soap.")
    return descriptor


def _name_and_options(text: str) -> tuple[str, Options]:
    (name, _), *given = split_options(text) or [("", None)]
    given = [(key, value) for key, value in given if (key.lower(), value) != (name.lower(), None)]
    return name, Options(given, _ALIASES)


def _term(text: str, default_delta: float) -> Term:
    name, options = _name_and_options(text)
    context = Context(add_species=options.take("add_species", to_logical, True))
    descriptor = read_descriptor(name, options, context)
    term = Term(descriptor, _kernel(options, default_delta), **_sparse_options(options, descriptor))
    for key in _NO_EFFECT_HERE:
        if options.take(key, str, None) is not None:
            warn(f"{key} is accepted, but has no effect here.")
    _finish(name, options)
    return term


def _finish(name: str, options: Options) -> None:
    options.ignore(COPIED_KEYS, f"{name} has no such option, here or in QUIP.")
    options.refuse_the_rest()


def _kernel(options: Options, default_delta: float) -> Kernel:
    kind = options.take("covariance_type", str.lower)
    one_of("covariance_type", kind, (*_STATIONARY, "dot_product"))
    delta, f0 = options.take("delta", to_number, default_delta), options.take("f0", to_number, 0.0)
    if kind == "dot_product":  # QUIP ignores f0 here
        return Polynomial(delta=delta, zeta=options.take("zeta", to_number))
    if sum(key in options for key in ("theta_uniform", "theta_file", "theta_fac")) != 1:
        raise GAPError("give exactly one of theta_uniform, theta_file and theta_fac.")
    theta: Any = options.take("theta_uniform", to_number, None)
    theta = options.take("theta_file", _numbers_in_file, theta)
    factors = options.take("theta_fac", list_of(to_number), None)
    theta_fac = factors[0] if factors and len(factors) == 1 else factors
    return _STATIONARY[kind](delta=delta, theta=theta, theta_fac=theta_fac, f0=abs(f0))


def _sparse_options(options: Options, descriptor: Descriptor) -> dict[str, Any]:
    """Return the keywords of a Term that say how many sparse points it gets, and which."""
    method = options.take("sparse_method", str.lower, "random")
    one_of(
        "sparse_method", method, (*SPARSE_METHODS, *_NEAREST_METHOD, "none", "file", "index_file")
    )
    count: Any = options.take("n_sparse", to_integer, None)
    if by_type := options.take("config_type_n_sparse", to_table(to_integer, 1), None):
        if count:
            raise GAPError("give n_sparse or config_type_n_sparse, not both.")
        count = {name: number for name, (number,) in by_type.items()}
    if method in _NEAREST_METHOD:
        warn(f"sparse_method={method} is replaced by its relative, {_NEAREST_METHOD[method]}.")
    if method == "none":
        return {"n_sparse": _EVERY_CANDIDATE, "sparse_method": "random"}
    if method not in ("file", "index_file"):
        return {"n_sparse": count, "sparse_method": _NEAREST_METHOD.get(method, method)}

    numbers = options.take("sparse_file", _numbers_in_file)
    if method == "index_file":
        if not isinstance(descriptor, AtomDescriptor):
            raise GAPError(
                "index_file works only for soap: QUIP numbers pairs and triplets in an order of "
                "its own. Use sparse_method=file."
            )
        return {"sparse_indices": numbers - 1}
    width = descriptor.dimension + 1
    if len(numbers) == 0 or len(numbers) % width:
        raise GAPError(
            f"sparse_file holds {len(numbers)} numbers. It needs {width} for each point: the "
            "cutoff weight, then the vector. With several elements, write each term out with "
            "add_species=F."
        )
    table = numbers.reshape(-1, width)
    return {"sparse_points": table[:, 1:], "sparse_weights": table[:, 0]}


def _numbers_in_file(name: str) -> Floats:
    try:
        return np.array([to_number(word) for word in text_of(name).split()])
    except OSError as error:
        raise GAPError(f"cannot read {name}: {error.strerror}. Check the path.") from error
    except ValueError:
        raise ValueError("a file of numbers") from None
