"""Give isolated atoms the full model's energies exactly, since cohesive energies rest on them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats
from ase_gap.data.labels import Example
from ase_gap.data.spreads import is_isolated_atom
from ase_gap.fitting.fence.sampling import vectors_of
from ase_gap.model import FittedTerm, GAPModel

_RIDGE = 1e-6


def with_lone_atoms_exact(model: GAPModel, lessons: Sequence[Example]) -> GAPModel:
    """Add a point to the term of each element that the lessons have an isolated atom of."""
    cutoff = model.terms[0].descriptor.cutoff
    terms = dict(zip(model.elements, model.terms, strict=True))
    lone = {
        example.atoms.symbols[0]: example
        for example in lessons
        if is_isolated_atom(example.atoms, cutoff)
    }
    for element, lesson in lone.items():
        frames = (example.atoms for example in lessons if element in example.atoms.symbols)
        energy = lesson.labels["energy"] - model.e0[element]
        terms[element] = _pinned(terms[element], lesson.atoms, energy, frames)
    return replace(model, terms=tuple(terms.values()))


def _pinned(term: Any, lone: Atoms, energy: float, frames: Iterable[Atoms]) -> FittedTerm:
    """Return the term with one more point s, which gives the `lone` atom this energy in eV.

    The point minimises Σ (s · x)² over the vectors x of the frames, while s · x = 1 for the lone
    atom. So it changes all other energies as little as it can. Every frame counts, since s · x
    could be of any size in a rare one that a sample had missed.
    """

    def vectors(atoms: Atoms) -> Floats:
        return vectors_of([term.descriptor], atoms)[0]

    moments: Any = sum(x.T @ x for x in map(vectors, frames))
    moments += _RIDGE * moments.diagonal().mean() * np.eye(len(moments))
    x = vectors(lone)
    point = np.linalg.solve(moments, x[0])
    return replace(
        term,
        sparse_points=np.vstack([term.sparse_points, point / (point @ x[0])]),
        sparse_weights=np.append(term.sparse_weights, 1),
        coefficients=np.append(term.coefficients, energy - term.local_energy(x)[0]),
    )
