"""Terms from a QUIP ``gap`` string."""

from pathlib import Path
from typing import Any

import numpy as np

from ase_gap.arrays import Floats
from ase_gap.descriptors.base import Descriptor
from ase_gap.errors import GAPError, located
from ase_gap.io import quip_descriptors
from ase_gap.io.quip_syntax import (
    Options,
    list_of,
    split_options,
    split_outside_groups,
    to_integer,
    to_logical,
    to_number,
    ungroup,
)
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.kernels.base import Kernel
from ase_gap.options import one_of
from ase_gap.term import SPARSE_METHODS, Term

_ALIASES = quip_descriptors.ALIASES | {
    "energy_scale": "delta",
    "soap_exponent": "zeta",
    "lengthscale_uniform": "theta_uniform",
    "lengthscale_file": "theta_file",
    "lengthscale_factor": "theta_fac",
    "n_sparsex": "n_sparse",
}
_EVERY_CANDIDATE = 2**31 - 1


def parse_terms(text: str) -> tuple[Term, ...]:
    """Read ``name key=value … : name key=value …``. Unlike QUIP, refuse unknown keys."""
    pieces = split_outside_groups(ungroup(text), ":;".__contains__)
    if not pieces:
        raise GAPError("the gap string is empty. Name a descriptor, as in 'soap cutoff=5 …'.")
    terms = []
    for index, piece in enumerate(pieces):
        with located(f"term {index} of the gap string"):
            terms.append(_term(piece))
    return tuple(terms)


def parse_descriptor(text: str) -> Descriptor:
    """Read a descriptor with no fit options. As in QUIP, it is not split by element."""
    reader, options = _reader_and_options(ungroup(text))
    descriptor = reader(options, False)
    options.refuse_the_rest()
    return descriptor


def _reader_and_options(text: str) -> tuple[quip_descriptors.Reader, Options]:
    (name, _), *given = split_options(text) or [("", None)]
    reader = quip_descriptors.READERS[one_of("descriptor", name.lower(), quip_descriptors.READERS)]
    return reader, Options(given, _ALIASES)


def _term(text: str) -> Term:
    reader, options = _reader_and_options(text)
    descriptor = reader(options, options.take("add_species", to_logical, True))
    term = Term(descriptor, _kernel(options), **_sparse_options(options, descriptor))
    options.refuse_the_rest()
    return term


def _kernel(options: Options) -> Kernel:
    kind = options.take("covariance_type", str.lower)
    one_of("covariance_type", kind, ("ard_se", "gaussian", "dot_product"))
    delta, f0 = options.take("delta", to_number), options.take("f0", to_number, 0.0)
    if kind == "dot_product":  # QUIP ignores f0 here
        return Polynomial(delta=delta, zeta=options.take("zeta", to_number))
    if sum(key in options for key in ("theta_uniform", "theta_file", "theta_fac")) != 1:
        raise GAPError("give exactly one of theta_uniform, theta_file and theta_fac.")
    theta: Any = options.take("theta_uniform", to_number, None)
    theta = options.take("theta_file", _numbers_in_file, theta)
    factors = options.take("theta_fac", list_of(to_number), None)
    theta_fac = factors[0] if factors and len(factors) == 1 else factors
    return SquaredExponential(delta=delta, theta=theta, theta_fac=theta_fac, f0=abs(f0))


def _sparse_options(options: Options, descriptor: Descriptor) -> dict[str, Any]:
    method = options.take("sparse_method", str.lower, "random")
    one_of("sparse_method", method, (*SPARSE_METHODS, "none", "file"))
    if method not in ("none", "file"):
        return {"n_sparse": options.take("n_sparse", to_integer, None), "sparse_method": method}
    options.take("n_sparse", to_integer, None)
    if method == "none":
        return {"n_sparse": _EVERY_CANDIDATE, "sparse_method": "random"}
    numbers, width = options.take("sparse_file", _numbers_in_file), descriptor.dimension + 1
    if len(numbers) == 0 or len(numbers) % width:
        raise GAPError(
            f"sparse_file holds {len(numbers)} numbers. It needs {width} for each point: the "
            "cutoff weight, then the vector."
        )
    table = numbers.reshape(-1, width)
    return {"sparse_points": table[:, 1:], "sparse_weights": table[:, 0]}


def _numbers_in_file(name: str) -> Floats:
    try:
        return np.array([to_number(word) for word in Path(name).read_text().split()])
    except OSError as error:
        raise GAPError(f"cannot read {name}: {error.strerror}. Check the path.") from error
    except ValueError:
        raise ValueError("a file of numbers") from None
