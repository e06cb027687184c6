"""The fitted potential."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ase_gap.arrays import Floats, Ints
from ase_gap.baselines.adapters import ForeignCalculator, is_stored_as
from ase_gap.baselines.probe import Probe
from ase_gap.elements import N_ELEMENTS, check_known, symbol
from ase_gap.errors import GAPError, located
from ase_gap.geometry.neighbours import Structure
from ase_gap.options import finite, freeze
from ase_gap.potential import Part, Potential, structure_for
from ase_gap.storage.atomic import PathLike
from ase_gap.storage.hdf5 import read_spec, write_spec
from ase_gap.storage.spec import OPTIONAL
from ase_gap.summand import Summand
from ase_gap.tally import Tally
from ase_gap.threads import ordered_map, serial_blas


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
    probes: tuple[Probe, ...] = field(default=(), metadata=OPTIONAL)

    def __post_init__(self) -> None:
        if not all(isinstance(term, Summand) for term in self.terms) or not isinstance(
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
            model._check_own_descriptors()
            return model._with_baseline(baseline)

    def split_energy(self, atoms: Atoms) -> list[EnergyPart]:
        """Return the parts of a structure's energy: e0 and each term, then the baseline's parts."""
        structure, parts = structure_for(self, atoms), []
        with serial_blas():
            for level, name, add_to in self._parts(0):
                add_to(tally := Tally(len(atoms), (), 1), structure)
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
        return max([below, *(term.descriptor._reach for term in self.terms)])

    def _below(self) -> tuple[Potential, ...]:
        return () if self.baseline is None else (self.baseline,)

    def _parts(self, level: int) -> Iterator[Part]:
        yield Part(level, "e0", self._add_e0)
        for term in self.terms:
            yield Part(level, term._name, partial(_add_terms, [term]))
        for potential in self._below():
            yield from potential._parts(level + 1)

    @cached_property
    def _e0_table(self) -> Floats:
        table = np.full(N_ELEMENTS, np.nan)
        table[[atomic_numbers[element] for element in self.e0]] = list(self.e0.values())
        return table

    def _add_to(self, tally: Tally, structure: Structure) -> None:
        self._add_e0(tally, structure)
        _add_terms(self.terms, tally, structure)
        if self.baseline is not None:
            self.baseline._add_to(tally, structure)

    def _add_e0(self, tally: Tally, structure: Structure) -> None:
        e0 = self._e0_table[structure.numbers]
        check_known(structure.numbers, ~np.isnan(e0), "the model", self.elements)
        tally.add_atom_energies(e0)

    def _check_own_descriptors(self) -> None:
        """A file holds only the name and fields of a user's descriptor, whose code may change."""
        for level in self._walk():
            for probe in level.probes if isinstance(level, GAPModel) else ():
                if mismatch := probe.mismatch(replace(level, baseline=None)):  # type: ignore[type-var]
                    raise GAPError(
                        f"a descriptor of your own has changed since the fit: {mismatch}. "
                        "Restore its code, or refit."
                    )


def _add_terms(terms: Sequence[Summand], tally: Tally, structure: Structure) -> None:
    jobs = [job for term in terms for job in term._jobs(structure)]
    for add in ordered_map(operator.call, jobs, tally.threads if len(jobs) > len(terms) else 1):
        add(tally)


def read_model(path: PathLike) -> GAPModel:
    """Read a model for inspection. It refuses to run while a baseline is missing."""
    model = read_spec(path)
    if not isinstance(model, GAPModel):
        raise GAPError(f"{path}: the file is damaged, and holds no model. Copy it again, or refit.")
    return model
