"""The fitted potential."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.atomic import PathLike
from ase_gap._support.elements import by_atomic_number, check_known, numbers_of, symbol, type_table
from ase_gap._support.errors import GAPError, located
from ase_gap._support.options import finite, freeze, positive
from ase_gap._support.spec import OPTIONAL, digest_of
from ase_gap.baselines.adapters import attached
from ase_gap.baselines.core import JoinedCore
from ase_gap.baselines.probe import ModelProbe, Probe
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.ranges import Range
from ase_gap.model.boundary import Boundary
from ase_gap.model.deviations import add_with_deviations
from ase_gap.model.energy_parts import EnergyPart, energy_parts
from ase_gap.model.evaluation import Step, reach_of, steps_for
from ase_gap.model.fence import FenceTerm, check_bounds
from ase_gap.model.groups import TermGroup, in_groups, joined
from ase_gap.model.posterior import Calibration, Posterior
from ase_gap.model.tabulation import tabulate
from ase_gap.model.terms import ModelTerm
from ase_gap.potential import DEVIATIONS, Potential, Tally


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GAPModel(Potential, stored_as="gap"):
    """E = baseline + Σ_atoms e0 + Σ terms + fence. Immutable; made by `GAPTrainer.fit` or `load`.

    Attributes
    ----------
    terms : the fitted terms, one per combination of elements.
    e0 : the constant energy of each element, in eV. Other elements are refused.
    settings : what the fit was asked to do.
    errors : the errors on the training set.
    fence : the terms that raise the energy far from the training data, if it has any.
    boundaries : what gives the extrapolation grades, beside the fence or in its place.
    calibration : what turns the grades into standard deviations, in a model with no posterior.
    """

    terms: tuple[ModelTerm, ...]
    e0: Mapping[str, float]
    baseline: Potential | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    errors: Mapping[str, Any] = field(default_factory=dict)
    posterior: Posterior | None = field(default=None, metadata=OPTIONAL)
    probes: tuple[Probe, ...] = field(default=(), metadata=OPTIONAL)
    fence: tuple[FenceTerm, ...] = field(default=(), metadata=OPTIONAL)
    boundaries: tuple[Boundary, ...] = field(default=(), metadata=OPTIONAL)
    calibration: Calibration | None = field(default=None, metadata=OPTIONAL)

    is_composite: ClassVar[bool] = True

    def __post_init__(self) -> None:
        has_terms = all(isinstance(term, ModelTerm) for term in self.terms)
        if not has_terms or not isinstance(self.baseline, Potential | None):
            raise GAPError("a GAPModel is made by GAPTrainer.fit or GAPModel.load.")
        has_fence = all(isinstance(term, FenceTerm) for term in self.fence)
        if not has_fence or not isinstance(self.posterior, Posterior | None):
            raise GAPError("a GAPModel's posterior and fence are made by its fit.")
        has_boundaries = all(isinstance(one, Boundary) for one in self.boundaries)
        if not has_boundaries or not isinstance(self.calibration, Calibration | None):
            raise GAPError("a GAPModel's boundaries and calibration are made by its fit.")
        if self.posterior is not None:
            self.posterior.check_suits(self.terms)
        check_bounds(self.fence, self.terms)
        self._settle(
            terms=tuple(self.terms),
            fence=tuple(self.fence),
            boundaries=tuple(self.boundaries),
            e0=freeze({symbol(key): finite("e0", value) for key, value in self.e0.items()}),
            settings=freeze(self.settings),
            errors=freeze(self.errors),
        )

    @property
    def elements(self) -> tuple[str, ...]:
        """The elements that the model describes."""
        return tuple(self.e0)

    @cached_property
    def digest(self) -> str:
        """A hash of all that decides its energies, which stays the same when it is saved."""
        watching = "posterior", "calibration", "boundaries", "edge", "grading"
        return digest_of(self, ignoring=("settings", "errors", *watching))

    @property
    def local_property(self) -> str | None:
        """The name of the per-atom property that it gives in place of energies, if it does."""
        return self.settings.get("local_property")

    def require_energy(self) -> None:
        super().require_energy()
        if self.local_property:
            raise GAPError(
                f"this model gives the property {self.local_property!r}, and no energy or forces. "
                "Use `ase-gap eval`, or the calculator's get_property."
            )

    def save(self, path: PathLike, *, uncertainty: bool = True) -> None:
        """Write one HDF5 file, or QUIP's XML if the name ends in .xml.

        An earlier file stays whole until the new one is complete. With `uncertainty` false,
        and in XML, the posterior is left out. XML cannot hold the fence either, and warns of that.
        """
        from ase_gap.formats.model_files import write_model  # it builds on this module

        write_model(path, self if uncertainty else replace(self, posterior=None, calibration=None))

    @classmethod
    def load(cls, path: PathLike, *, baseline: Any = None) -> "GAPModel":
        """Read a file written by `save`, or by QUIP's gap_fit.

        `baseline` is needed only if the fit's baseline was a calculator that files cannot
        hold. It is checked against the energies recorded in the file.
        """
        from ase_gap.formats.model_files import read_model

        model = read_model(path)
        with located(str(path)):
            return model.with_baseline(baseline)

    def tabulate(self, *, tolerance: float = 1e-3) -> "GAPModel":
        """Return a model whose 2- and 3-body terms are cubic splines, at every level.

        The splines cover all distances from zero, and are refined until no force on some dense,
        disordered trial structures is off by `tolerance`, in eV/Å. ``errors["tabulation"]`` holds
        the largest errors found there. The new model gives no uncertainties.
        """
        return tabulate(self, positive("tolerance", tolerance))

    def compact(
        self,
        frames: Iterable[Atoms],
        *,
        tolerance: float | None = None,
        seed: int = 0,
        threads: int | None = None,
        verbose: bool = False,
    ) -> "GAPModel":
        """Return nearly the same potential on a few learnt points, which costs less to run.

        The new model has a fence around the `frames`, and deviations that follow from its grades.
        ``errors["compaction"]`` holds the tolerance, the trial's differences on held-out frames,
        and under ``"written"`` those of the model itself on all frames.

        Parameters
        ----------
        frames : the training frames, or any that cover where the model is to run. They need no
            labels.
        tolerance : the mean difference in a force component that is allowed, in eV/Å. The size is
            the smallest that keeps to it, so a larger one gives a faster model. By default it is
            about half of this model's error on its training set.
        seed : fixes the result, which does not depend on the threads.
        verbose : print the progress, and the errors and cost before and after.
        """
        from ase_gap.fitting.compact.compaction import compact

        return compact(
            self, frames, tolerance=tolerance, seed=seed, threads=threads, verbose=verbose
        )

    def split_energy(self, atoms: Atoms) -> list[EnergyPart]:
        """Return the parts of a structure's energy: e0, each term, the fence and the baseline."""
        return energy_parts(self, atoms)

    def __repr__(self) -> str:
        return f"<{self.summary()}>"

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def with_baseline(self, calculator: Any) -> Self:
        """Return the model ready to run, having checked any calculator that was supplied."""
        baseline = attached(self.baseline, calculator)
        return self if baseline is self.baseline else replace(self, baseline=baseline)

    def summary(self) -> str:
        over = "" if self.baseline is None else f", over {self.baseline.summary()}"
        points = sum(term.size for term in self.terms)
        size = f"{len(self.terms)} terms, {points} sparse points" + ", fenced" * bool(self.fence)
        if self.local_property:
            size += f", of {self.local_property}"
        return f"GAPModel for {' '.join(self.elements)} ({size}){over}"

    def reach_among(self, numbers: Ints) -> float:
        below = 0.0 if self.baseline is None else self.baseline.reach_among(numbers)
        return max(below, self._reach)

    @cached_property
    def is_local(self) -> bool:
        return self.range_among(numbers_of(self.elements)).is_local

    def range_among(self, numbers: Ints) -> Range:
        below = [part.range_among(numbers) for part in self.below()]
        of_terms = [term.descriptor.energy_range for term in self.terms]
        return Range.of_sum([*below, *of_terms, Range.local(self._reach)])

    @cached_property
    def columns(self) -> list[str]:
        of_terms = (name for term in self.terms for name in term.descriptor.columns)
        return sorted({*super().columns, *of_terms})

    def below(self) -> tuple[Potential, ...]:
        return () if self.baseline is None else (self.baseline,)

    def levels(self) -> list["GAPModel"]:
        return [self, *super().levels()]

    @property
    def e0_of_all_levels(self) -> dict[str, float]:
        """Each element's constant energy, with those of the GAPs below added in."""
        return {name: sum(level.e0.get(name, 0.0) for level in self.levels()) for name in self.e0}

    def with_each_gap(self, change: Callable[[Any], Any]) -> "GAPModel":
        baseline = self.baseline and self.baseline.with_each_gap(change)
        return change(self if baseline is self.baseline else replace(self, baseline=baseline))

    def with_long_range(self, change: Callable[[Any], Any]) -> "GAPModel":
        if self.baseline is None or not self.long_range_parts:
            return self
        return replace(self, baseline=self.baseline.with_long_range(change))

    @cached_property
    def unfenced(self) -> "GAPModel":
        """The model without its fence, but with its grades. Calculators can share its tables."""
        if (plain := self.without_fence()) is self or not self.has_grades:
            return plain
        return replace(plain, boundaries=self.all_boundaries, calibration=self.calibration)

    @property
    def has_grades(self) -> bool:
        return bool(self.fence or self.boundaries)

    @property
    def has_deviations(self) -> bool:
        return bool(self.posterior or (self.calibration and self.has_grades))

    @cached_property
    def all_boundaries(self) -> tuple[Boundary, ...]:
        """Those that give its grades, which are the fence's and any on other descriptors."""
        fenced = [part.descriptor for part in self.fence]
        others = (one for one in self.boundaries if one.descriptor not in fenced)
        return (*(part.boundary for part in self.fence), *others)

    @cached_property
    def groups(self) -> list[TermGroup]:
        """Its terms and its fence, as they are evaluated together."""
        return joined(in_groups(self.terms, self.elements), "fence", self.fence, self.elements)

    @cached_property
    def graded_groups(self) -> list[TermGroup]:
        """The same with the boundaries that give its grades."""
        return joined(self.groups, "boundaries", self.all_boundaries, self.elements)

    @cached_property
    def fence_groups(self) -> list[TermGroup]:
        """Its fence alone."""
        return joined([], "fence", self.fence, self.elements)

    @cached_property
    def _steps(self) -> list[Step]:
        return steps_for(self.groups)

    @cached_property
    def _graded_steps(self) -> list[Step]:
        return steps_for(self.graded_groups)

    @cached_property
    def _types(self) -> Ints:
        return type_table(self.elements)

    @cached_property
    def _reach(self) -> float:
        return reach_of([*self.terms, *self.all_boundaries])

    @cached_property
    def _e0_table(self) -> Floats:
        return by_atomic_number(self.e0, np.nan)

    def add_to(self, tally: Tally, structure: Structure) -> None:
        tally.add_atom_energies(self._e0_table[structure.numbers[: structure.n_evaluated]])
        if tally.deviations is None and any(name in tally.wanted for name in DEVIATIONS):
            add_with_deviations(self, tally, structure)
        else:
            self.add_terms_to(tally, structure)
        if self.baseline is not None:
            self.baseline.add_to(tally, structure)

    def add_terms_to(self, tally: Tally, structure: Structure) -> None:
        """Add its terms and its fence, and its grades if the tally wants those."""
        for step in self._steps if tally.grades is None else self._graded_steps:
            step(tally, structure)

    @property
    def joined_core(self) -> JoinedCore | None:
        """The model's own automatic core, which is the last of its baselines."""
        last = getattr(self.baseline, "members", [self.baseline])[-1]
        return last if isinstance(last, JoinedCore) else None

    def only(self, terms: Iterable[ModelTerm]) -> "GAPModel":
        """Return a model of these terms alone, for the same elements, with e0 zero."""
        return GAPModel(terms=tuple(terms), e0=dict.fromkeys(self.e0, 0.0))

    def require_posterior(self) -> Posterior:
        """Return the posterior, or say why this model has none."""
        if self.posterior is None:
            raise GAPError(
                "this model gives no uncertainties from a posterior: it came from QUIP's XML, is "
                "exact, compact or tabulated, or was fitted or saved with uncertainty=False. Use a "
                "plain sparse fit."
            )
        return self.posterior

    def require_deviations(self) -> Calibration:
        """Return what calibrates its standard deviations, or say why this model has none."""
        if not self.has_deviations:
            raise GAPError(
                "this model gives no uncertainties: it came from QUIP's XML, is exact or "
                "tabulated, was fitted or saved with uncertainty=False, or was compacted with "
                "neither deviations nor labels to go by. Fit or compact it again."
            )
        return self.posterior or cast(Calibration, self.calibration)

    def require_grades(self) -> None:
        if not self.has_grades:
            raise GAPError(
                "this model gives no extrapolation grade, since it holds no record of where its "
                "training data end. Fit it again with a fence (--fence), which runs can switch off."
            )

    def check_elements(self, numbers: Ints) -> None:
        check_known(numbers, self._types, "the model", self.elements)

    def probed_on(self, probes: Sequence[Probe]) -> Self:
        """Return the model with a record of its terms' energies for the probes' structures.

        A file holds no code of the user's. The record shows on loading whether that code has
        changed.
        """
        terms_alone = replace(self, baseline=None, fence=(), boundaries=())
        return replace(
            self, probes=tuple(ModelProbe.of(terms_alone, probe.atoms) for probe in probes)
        )

    def probe_mismatch(self, *slack: float) -> str | None:
        """Say how the terms differ from what the probes recorded, if they do."""
        terms_alone = replace(self, baseline=None, fence=(), boundaries=())
        return next(
            filter(None, (probe.mismatch(terms_alone, *slack) for probe in self.probes)), None
        )

    def with_terms(self, terms: Sequence[ModelTerm], **changes: Any) -> Self:
        """Derive a model with other terms. Its probes follow, or its file would not load."""
        return replace(self, terms=tuple(terms), **changes).probed_on(self.probes)
