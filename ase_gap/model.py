"""The fitted potential."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from ase.data import atomic_numbers

from ase_gap.arrays import Floats, Ints
from ase_gap.baselines.adapters import ForeignCalculator, is_stored_as
from ase_gap.elements import N_ELEMENTS, check_known, symbol
from ase_gap.errors import GAPError, located
from ase_gap.fitted_term import FittedTerm
from ase_gap.geometry.neighbours import Neighbours, Structure
from ase_gap.options import finite, freeze
from ase_gap.potential import Potential
from ase_gap.storage.atomic import PathLike
from ase_gap.storage.hdf5 import read_spec, write_spec
from ase_gap.tally import Tally
from ase_gap.threads import ordered_map


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAPModel(Potential, name="gap"):
    """E = baseline + Σ_atoms e0 + Σ terms. Immutable; made by `GAPTrainer.fit` or `load`.

    Attributes
    ----------
    terms : the fitted terms, one per combination of elements.
    e0 : the constant energy of each element, in eV. Other elements are refused.
    settings : what the fit was asked to do.
    errors : the errors on the training set.
    """

    terms: tuple[FittedTerm, ...]
    e0: Mapping[str, float]
    baseline: Potential | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    errors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not all(isinstance(term, FittedTerm) for term in self.terms) or not isinstance(
            self.baseline, Potential | None
        ):
            raise GAPError("a GAPModel is made by GAPTrainer.fit or GAPModel.load.")
        self._settle(
            terms=tuple(self.terms),
            e0=freeze({symbol(key): finite("e0", value) for key, value in self.e0.items()}),
            settings=freeze(self.settings),
            errors=freeze(self.errors),
        )

    @property
    def elements(self) -> tuple[str, ...]:
        """The elements that the model describes."""
        return tuple(self.e0)

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file. An earlier file stays whole until the new one is complete."""
        write_spec(path, self)

    @classmethod
    def load(cls, path: PathLike, *, baseline: Any = None) -> "GAPModel":
        """Read a file written by `save`.

        `baseline` is needed only if the fit's baseline was a calculator that files cannot
        hold. It is checked against the energies recorded in the file.
        """
        model = read_model(path)
        with located(str(path)):
            return model._with_baseline(baseline)

    def __repr__(self) -> str:
        return f"<{self._summary()}>"

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _with_baseline(self, calculator: Any) -> Self:
        """Return the model ready to run, having checked any calculator that was supplied."""
        baseline = self.baseline
        if isinstance(baseline, ForeignCalculator):
            baseline = baseline.attached(calculator)
        elif calculator is not None and is_stored_as(baseline, calculator):
            return self
        elif isinstance(baseline, GAPModel):
            baseline = baseline._with_baseline(calculator)
        elif calculator is not None:
            fitted = "no baseline" if baseline is None else f"the stored {baseline._summary()}"
            raise GAPError(f"the model was fitted over {fitted}, not this one. Omit baseline=.")
        return self if baseline is self.baseline else replace(self, baseline=baseline)

    def _summary(self) -> str:
        over = "" if self.baseline is None else f", over {self.baseline._summary()}"
        points = sum(len(term.coefficients) for term in self.terms)
        size = f"{len(self.terms)} terms, {points} sparse points"
        return f"GAPModel for {' '.join(self.elements)} ({size}){over}"

    @cached_property
    def _reach(self) -> float:
        below = 0.0 if self.baseline is None else self.baseline._reach
        return max([below, *(term.descriptor._reach for term in self.terms)])

    @cached_property
    def _e0_table(self) -> Floats:
        table = np.full(N_ELEMENTS, np.nan)
        table[[atomic_numbers[element] for element in self.e0]] = list(self.e0.values())
        return table

    def _add_to(self, tally: Tally, structure: Structure) -> None:
        e0 = self._e0_table[structure.numbers]
        check_known(structure.numbers, ~np.isnan(e0), "the model", self.elements)
        tally.add_atom_energies(e0)

        blocks = []
        for term in self.terms:
            neighbours = structure.neighbours(term.descriptor._reach)
            blocks += [(term, neighbours, centres) for centres in term._blocks(neighbours)]
        threads = tally.threads if len(blocks) > len(self.terms) else 1
        for (_, neighbours, _), (owners, energies, pairs, gradient) in zip(
            blocks, ordered_map(_evaluate, blocks, threads), strict=True
        ):
            tally.add_energies(owners, energies)
            tally.add_links(neighbours, pairs, gradient)

        if self.baseline is not None:
            self.baseline._add_to(tally, structure)


def _evaluate(block: tuple[FittedTerm, Neighbours, Ints]) -> tuple[Ints, Floats, Ints, Floats]:
    term, neighbours, centres = block
    return term._evaluate(neighbours, centres)


def read_model(path: PathLike) -> GAPModel:
    """Read a model for inspection. It refuses to run while a baseline is missing."""
    model = read_spec(path)
    if not isinstance(model, GAPModel):
        raise GAPError(f"{path}: the file is damaged, and holds no model. Copy it again, or refit.")
    return model
