"""The fitted potential."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ase_gap.arrays import Floats, Ints
from ase_gap.baselines.adapters import ForeignCalculator, is_stored_as
from ase_gap.baselines.core import JoinedCore
from ase_gap.baselines.probe import ModelProbe, Probe
from ase_gap.elements import N_ELEMENTS, check_known, symbol
from ase_gap.errors import GAPError, located
from ase_gap.family import in_families
from ase_gap.geometry.neighbours import Structure
from ase_gap.options import finite, freeze, positive
from ase_gap.potential import Part, Potential, structure_for, tally_for
from ase_gap.storage.atomic import PathLike
from ase_gap.storage.spec import OPTIONAL
from ase_gap.summand import Contribution, Observers, Summand
from ase_gap.tally import DEVIATIONS, Tally
from ase_gap.threads import ordered_map, serial_blas
from ase_gap.uncertainty import Posterior, Spread, widened_by


class EnergyPart(NamedTuple):
    """`level` is 0 for the model itself, 1 for its baseline, and so on. `energy` is in eV."""

    level: int
    name: str
    energy: float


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

    terms: tuple[Summand, ...]
    e0: Mapping[str, float]
    baseline: Potential | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    errors: Mapping[str, Any] = field(default_factory=dict)
    posterior: Posterior | None = field(default=None, metadata=OPTIONAL)
    probes: tuple[Probe, ...] = field(default=(), metadata=OPTIONAL)

    def __post_init__(self) -> None:
        if not all(isinstance(term, Summand) for term in self.terms) or not isinstance(
            self.baseline, Potential | None
        ):
            raise GAPError("a GAPModel is made by GAPTrainer.fit or GAPModel.load.")
        if not isinstance(self.posterior, Posterior | None):
            raise GAPError("a GAPModel's posterior is made by its fit.")
        if self.posterior is not None:
            self.posterior.check_suits(self.terms)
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

    def save(self, path: PathLike, *, uncertainty: bool = True) -> None:
        """Write one HDF5 file, or QUIP's XML if the name ends in .xml.

        An earlier file stays whole until the new one is complete. With `uncertainty` false,
        and in XML, the posterior is left out.
        """
        from ase_gap.model_files import write_model  # it builds on this module

        write_model(path, self if uncertainty else replace(self, posterior=None))

    @classmethod
    def load(cls, path: PathLike, *, baseline: Any = None) -> "GAPModel":
        """Read a file written by `save`, or by QUIP's gap_fit.

        `baseline` is needed only if the fit's baseline was a calculator that files cannot
        hold. It is checked against the energies recorded in the file.
        """
        from ase_gap.model_files import read_model

        model = read_model(path)
        with located(str(path)):
            return model._with_baseline(baseline)

    def tabulate(self, *, tolerance: float = 1e-3) -> "GAPModel":
        """Return a model whose 2- and 3-body terms are cubic splines, at every level.

        The splines cover all distances from zero, and are refined until no force on some dense,
        disordered trial structures is off by `tolerance`, in eV/Å. ``errors["tabulation"]`` holds
        the largest errors found there. The new model gives no uncertainties.
        """
        from ase_gap.tabulation.build import tabulate  # it builds on this module

        return tabulate(self, positive("tolerance", tolerance))

    def split_energy(self, atoms: Atoms) -> list[EnergyPart]:
        """Return the parts of a structure's energy: e0 and each term, then the baseline's parts."""
        structure, parts = structure_for(self, atoms), []
        with serial_blas():
            for level, name, add_to in self._parts(0):
                add_to(tally := tally_for(self, structure), structure)
                parts.append(EnergyPart(level, name, tally.finish().energy))
        return parts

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
        points = sum(term._size for term in self.terms)
        size = f"{len(self.terms)} terms, {points} sparse points"
        return f"GAPModel for {' '.join(self.elements)} ({size}){over}"

    def _reach_among(self, numbers: Ints) -> float:
        below = 0.0 if self.baseline is None else self.baseline._reach_among(numbers)
        return max(below, reach_of(self.terms))

    @property
    def _by_centre(self) -> bool:
        return all(own._by_centre and own._built_in() for own in (t.descriptor for t in self.terms))

    def _below(self) -> tuple[Potential, ...]:
        return () if self.baseline is None else (self.baseline,)

    def _with_each_gap(self, change: Callable[[Any], Any]) -> "GAPModel":
        baseline = self.baseline and self.baseline._with_each_gap(change)
        return change(self if baseline is self.baseline else replace(self, baseline=baseline))

    def _parts(self, level: int) -> Iterator[Part]:
        yield Part(level, "e0", self._add_e0)
        for term in self.terms:
            yield Part(level, term._name, partial(add_terms, [term]))
        for potential in self._below():
            yield from potential._parts(level + 1)

    @cached_property
    def _families(self) -> list[Contribution]:
        return in_families(self.terms, self.elements)

    @cached_property
    def _e0_table(self) -> Floats:
        table = np.full(N_ELEMENTS, np.nan)
        table[[atomic_numbers[element] for element in self.e0]] = list(self.e0.values())
        return table

    def _add_to(self, tally: Tally, structure: Structure) -> None:
        self._add_e0(tally, structure)
        if tally.deviations is None and any(name in tally.wanted for name in DEVIATIONS):
            spread, reach = self._spread(tally, structure), reach_of(self.terms)
            near = structure.neighbours(reach)
            tally.deviations = self._posterior().deviations(spread, near, reach)
            if self._joined_core is not None:
                self._joined_core._add_to(guess := Tally(len(near.numbers), (), 1), structure)
                tally.deviations = widened_by(guess.unchecked(), tally.deviations)
        else:
            add_terms(self._families, tally, structure)
        if self.baseline is not None:
            self.baseline._add_to(tally, structure)

    @property
    def _joined_core(self) -> JoinedCore | None:
        """The model's own automatic core, which is the last of its baselines."""
        last = getattr(self.baseline, "members", [self.baseline])[-1]
        return last if isinstance(last, JoinedCore) else None

    def _spread(self, tally: Tally, structure: Structure) -> Spread:
        """Add the terms, and return how uncertain each atom's energy is."""
        spread = Spread(self.terms, self._posterior().sketches[0], len(structure.numbers))
        add_terms(self._families, tally, structure, spread.observers)
        return spread

    def _posterior(self) -> Posterior:
        if self.posterior is None:
            raise GAPError(
                "this model gives no uncertainties: it came from QUIP's XML, is exact or "
                "tabulated, or was fitted or saved with uncertainty=False. Use a plain sparse fit."
            )
        return self.posterior

    def _add_e0(self, tally: Tally, structure: Structure) -> None:
        tally.add_atom_energies(self._e0_table[structure.numbers[: structure.n_evaluated]])

    def _check_elements(self, numbers: Ints) -> None:
        check_known(numbers, ~np.isnan(self._e0_table[numbers]), "the model", self.elements)

    def _probed_on(self, probes: Sequence[Probe]) -> Self:
        """Return the model with a record of what its terms give for these probes' structures."""
        own = replace(self, baseline=None)
        return replace(self, probes=tuple(ModelProbe.of(own, probe.atoms) for probe in probes))

    def _with_terms(self, terms: Sequence[Summand], **changes: Any) -> Self:
        """Derive a model with other terms. Its probes follow, or its file would not load."""
        return replace(self, terms=tuple(terms), **changes)._probed_on(self.probes)


def reach_of(terms: Sequence[Summand]) -> float:
    return max((term.descriptor._reach for term in terms), default=0.0)


def add_terms(
    terms: Sequence[Contribution],
    tally: Tally,
    structure: Structure,
    observers: Observers | None = None,
) -> None:
    jobs = [job for term in terms for job in term._jobs(structure, observers or {})]
    for add in ordered_map(operator.call, jobs, tally.threads if len(jobs) > len(terms) else 1):
        add(tally)
