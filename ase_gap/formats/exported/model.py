"""A whole model as an exported file, or the reason why libgap cannot run it."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from ase_gap._support.arrays import Ints
from ase_gap._support.elements import numbers_of, symbol
from ase_gap._support.errors import GAPError
from ase_gap._support.spec import has_user_code
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.baselines.coulomb import FixedCharges
from ase_gap.baselines.embedding import EmbeddingPotential
from ase_gap.baselines.learnt_charges import LearntCharges
from ase_gap.baselines.pair_potential import PairPotential
from ase_gap.descriptors import SOAP, Distance2b
from ase_gap.formats.exported.arrays import counted, integers, reals, sealed, text
from ase_gap.formats.exported.radial import embedding_term, pair_term
from ase_gap.formats.exported.terms import PYTHON_STYLE, group_as_term, refusal
from ase_gap.model import GAPModel, ModelTerm
from ase_gap.model.groups import TermGroup
from ase_gap.version import __version__

_MOST_ELEMENTS = 100


def exported(model: GAPModel, elements: Sequence[str] | None = None) -> bytes:
    """Return the file of a model with all of its baselines, its fence and its grades.

    The file is for these `elements`, and by default for all of the model's.
    """
    model.require_energy()
    for part in model.plain_parts():
        _check_baseline(part)
    for level in model.levels():
        for term in filter(has_user_code, level.terms):
            raise refusal(f"the term {term.display_name}, which has your own code in it")
    elements = elements_to_export(model, elements)
    numbers, e0 = numbers_of(elements), model.e0_of_all_levels
    about = f"{model.summary()}. Exported by ase_gap {__version__}."
    arrays = [text("description", about), integers("atomic_numbers", numbers)]
    arrays += [text("symbol", element) for element in elements]
    arrays.append(reals("e0", [e0[element] for element in elements]))
    if fixed := charges_in(model):
        arrays.append(reals("charges", [fixed.charges[element] for element in elements]))
        arrays.append(reals("charge_width", fixed.width))
    arrays.append(integers("has_grades", model.has_grades))
    arrays.append(reals("cancelling_energy", _cancelling_energy(model)))
    return sealed(b"".join([*arrays, counted("terms", list(_terms(model, numbers)))]))


def elements_to_export(model: GAPModel, chosen: Sequence[str] | None) -> list[str]:
    """Return the `chosen` elements, or else the model's, if all of its parts know them."""
    elements = list(dict.fromkeys(map(symbol, chosen or model.elements)))
    if len(elements) > _MOST_ELEMENTS:  # as one from QUIP's XML may have
        raise GAPError("this model allows any element. Name those that you need, with --elements.")
    for element, part in product(elements, model.walk()):
        if not part.knows(element):
            raise GAPError(f"{part.summary()} lacks {element}. Choose others with --elements.")
    return elements


def _cancelling_energy(model: GAPModel) -> float:
    """Return how large, in eV, the parts are that cancel in the read-out of a typical atom.

    Sparse points from the data make that about 1e6, which is too much for single precision.
    """
    means, sums = {one.descriptor: one.ellipsoid.mean for one in model.all_boundaries}, [0.0]
    for term in (term for level in model.levels() for term in level.terms):
        if term.polynomial and isinstance(term.descriptor, SOAP):
            (scale, offset, zeta), points, heights = term.polynomial
            bases = points @ means.get(term.descriptor, points[0]) + offset
            sums.append(float(scale * np.abs(heights) @ np.abs(bases) ** zeta))
    return max(sums)


def _check_baseline(part: Any) -> None:
    if isinstance(part, LearntCharges):
        raise refusal(
            "learnt charges. Their forces need the potential at each atom and the system's total "
            "charge within the step, and LAMMPS's kspace_style runs only after the pair style",
            "fit over fixed charges, as in --baseline coulomb:Na=1,Cl=-1",
        )
    if not (
        isinstance(part, PairPotential | EmbeddingPotential | FixedCharges) and part.is_built_in
    ):
        stored = "; if its file holds it, you can instead " + PYTHON_STYLE
        raise GAPError(
            f"libgap cannot run the baseline {part.summary()}. Fit over ZBL, a table or no "
            f"baseline{stored}."
        )


def _terms(model: GAPModel, numbers: Ints) -> Iterator[bytes]:
    pair_potentials = [part for part in model.plain_parts() if isinstance(part, PairPotential)]
    pair_terms: list[ModelTerm] = []
    for level in model.levels():
        for group in level.graded_groups:
            if not (group.fence or group.boundaries or any(term.size for term in group.terms)):
                continue
            if _is_pair_term(group):
                pair_terms += group.terms
            else:
                yield group_as_term(group, numbers)
    if pair_potentials or pair_terms:
        yield pair_term(pair_potentials, pair_terms, numbers)
    for part in model.plain_parts():
        if isinstance(part, EmbeddingPotential):
            yield embedding_term(part, numbers)


def _is_pair_term(group: TermGroup) -> bool:
    is_plain = isinstance(group.descriptor, Distance2b) and group.descriptor.is_local
    return is_plain and not (group.fence or group.boundaries)
