"""What a user asks of a fit."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ase_gap._support.atomic import PathLike
from ase_gap._support.errors import GAPError, warn
from ase_gap._support.options import StrictOptions, flag, one_of, optional, positive, whole
from ase_gap._support.threads import thread_count
from ase_gap.baselines.adapters import as_calculator
from ase_gap.baselines.charge_potential import TWO_SETS_OF_CHARGES, charges_in
from ase_gap.baselines.total import sum_of
from ase_gap.data.holdout import check_fraction
from ase_gap.data.label_kinds import KINDS, OPTIONAL_KINDS, SOURCES
from ase_gap.data.noise import Noise
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting.automatic import PRESETS
from ase_gap.fitting.deep.recipe import DEEP, deep_term_of
from ase_gap.fitting.e0 import E0, check_e0
from ase_gap.fitting.joined_core import AUTOMATIC_CORE
from ase_gap.formats.quip.gap_string import parse_terms
from ase_gap.model import GAPModel, Term
from ase_gap.potential import PotentialCalculator, potential_of

PRESET_NAMES = (*PRESETS, DEEP)


@dataclass(frozen=True, eq=False)
class Request(StrictOptions):
    """The options of GAPTrainer, which documents them, checked and in canonical form."""

    terms: Sequence[Term] | str | None = None
    _: KW_ONLY
    baseline: Any = None
    noise: Noise | None = None
    e0: E0 = None
    preset: str = "default"
    charges: bool = False
    energy_weight: float = 1.0
    exact: bool = False
    uncertainty: bool = True
    fence: bool | None = None
    jitter: float | None = None
    seed: int = 0
    energy_key: str | None = None
    forces_key: str | None = None
    virial_key: str | None = None
    stress_key: str | None = None
    energies_key: str | None = None
    hessian_key: str | None = None
    local_property_key: str | None = None
    dipole_key: str | None = None
    charges_key: str | None = None
    validate: float | None = None
    time_limit: float | None = None
    start_from: GAPModel | None = None
    checkpoint: PathLike | None = None
    client: Any = None
    threads: int | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        self._settle(
            terms=_as_terms(self.terms),
            e0=check_e0(self.e0),
            preset=one_of("preset", self.preset, PRESET_NAMES),
            seed=whole("seed", self.seed, 0),
        )
        self._settle_by(energy_weight=positive, jitter=optional(positive))
        self._settle_by(time_limit=optional(positive))
        self._settle_by(fence=optional(flag), exact=flag, uncertainty=flag, verbose=flag)
        thread_count(self.threads)
        if self.validate is not None:
            check_fraction(self.validate)
        self._check_baseline()
        if not isinstance(self.noise, Noise | None):
            raise GAPError(f"noise must be a Noise, such as Noise(force=0.1), not {self.noise!r}.")
        if not self.asks_for_tuning and self.energy_weight != 1:
            raise GAPError("energy_weight steers the automatic noise. Give it or noise, not both.")
        for kind in OPTIONAL_KINDS:
            # The sigma of a property, which is fitted alone, can be tuned.
            is_tuned = kind.name == "local_property" and self.asks_for_tuning and not self.exact
            has_sigma = is_tuned or (self.noise and self.noise.uses(kind.noise))
            if getattr(self, f"{kind.name}_key") and not has_sigma:
                raise GAPError(
                    f"the labels that {kind.name}_key names need a sigma. Give "
                    f"Noise({kind.noise}=…) ({kind.noise_option})."
                )
        if self.local_property_key:
            self._check_property_options()
        if self.exact and (self.terms is None or self.checkpoint or self.client):
            raise GAPError("an exact fit needs its terms given, and takes no checkpoint or client.")
        self._check_deep_options()
        terms: Any = self.terms or ()
        sized = terms and (self.exact or all(term.max_points is not None for term in terms))
        if sized and self.preset != Request.preset:
            warn(f"preset={self.preset!r} has no effect: the terms and their sizes are given.")

    def _check_baseline(self) -> None:
        """Refuse what is no calculator, and charges that would be counted twice."""
        self._settle_by(charges=flag)
        members = [as_calculator(member) for member in self.given_baselines]
        compiled = (potential_of(one) for one in members if isinstance(one, PotentialCalculator))
        if charges_in(sum_of(compiled)) and self.charges:
            raise GAPError(TWO_SETS_OF_CHARGES)
        if self.names_the_core and not self._has_only_long_range_baselines:
            raise GAPError(
                "the automatic core goes only with Coulomb and D3. Leave it out, or give a core of "
                "your own, such as ZBL()."
            )
        for name in ("dipole_key", "charges_key"):
            if getattr(self, name) and not self.charges:
                raise GAPError(
                    f"{name} names labels of learnt charges. Give charges=True (--charges)."
                )

    def _check_deep_options(self) -> None:
        if self.preset == DEEP and (self.terms is not None or self.local_property_key):
            raise GAPError(
                "the preset 'deep' makes its own term, and learns it from energies and forces. "
                "Leave out the terms (--gap) and any local property, or use another preset."
            )
        terms: Any = self.terms or ()
        repeats_deep = any(isinstance(term.descriptor, DeepDescriptor) for term in terms)
        if self.time_limit and self.preset != DEEP and not repeats_deep:
            raise GAPError("time_limit (--time-limit) bounds a training. Give the preset 'deep'.")
        if self.start_from is not None:
            if self.preset != DEEP:
                raise GAPError(
                    "start_from (--from) goes on with a training. Give the preset 'deep'."
                )
            deep_term_of(self.start_from)

    def _check_property_options(self) -> None:
        others = [f"{source}_key" for source in SOURCES if source != "local_property"]
        for name in ("baseline", "charges", "fence", *others):
            if getattr(self, name):
                raise GAPError(
                    f"{name} is for energies, and a property is fitted alone. Leave it out."
                )

    @property
    def asks_for_tuning(self) -> bool:
        """Whether any sigma is left to the fit. A property that is fitted alone has only one."""
        if self.noise is None:
            return True
        return self.noise.tune and not (self.local_property_key and self.noise.local_property)

    @property
    def is_automatic_potential(self) -> bool:
        """Whether it gets a core and a fence without being asked."""
        return self.terms is None and not self.local_property_key

    @property
    def given_baselines(self) -> list[Any]:
        """The calculators that are to be summed, without the automatic core."""
        return [member for member in self._listed_baselines if not _is_the_core(member)]

    @property
    def names_the_core(self) -> bool:
        return any(map(_is_the_core, self._listed_baselines))

    @property
    def wants_core(self) -> bool:
        """Charges and dispersion keep no atoms apart, so automatic terms over those get it too."""
        is_needed = self.is_automatic_potential and self._has_only_long_range_baselines
        return self.names_the_core or is_needed

    @property
    def _listed_baselines(self) -> list[Any]:
        if isinstance(self.baseline, list | tuple) and self.baseline:
            return list(self.baseline)
        return [] if self.baseline is None else [self.baseline]

    @property
    def _has_only_long_range_baselines(self) -> bool:
        return all(
            isinstance(member, PotentialCalculator) and potential_of(member).short_range is None
            for member in self.given_baselines
        )

    @property
    def wants_fence(self) -> bool:
        return self.is_automatic_potential if self.fence is None else self.fence

    @property
    def wants_grades(self) -> bool:
        """Whether it is to give extrapolation grades even with no fence."""
        return self.uncertainty and not self.local_property_key

    def label_keys(self) -> dict[str, str | None]:
        """Return the kinds of label to read, each with the name that the user gave it."""
        if self.local_property_key:
            return {"local_property": self.local_property_key}
        noise = self.noise or Noise()
        used = {name: noise.uses(kind.noise) for name, kind in KINDS.items()}
        used["energy"] |= isinstance(self.e0, str)
        return {name: getattr(self, f"{name}_key") for name in SOURCES if used[SOURCES[name].name]}


class QuipTerms(tuple[Term, ...]):
    """Terms from a gap string. QUIP lists elements in their order of appearance."""


def _is_the_core(baseline: Any) -> bool:
    return isinstance(baseline, str) and baseline == AUTOMATIC_CORE


def _as_terms(terms: Any) -> tuple[Term, ...] | None:
    if terms is None or isinstance(terms, QuipTerms):
        return terms
    if isinstance(terms, str):
        return QuipTerms(parse_terms(terms))
    listed = tuple(terms) if isinstance(terms, Iterable) else (terms,)
    if not listed or not all(isinstance(term, Term) for term in listed):
        raise GAPError(
            "terms must be a QUIP gap string or a list of Terms, such as "
            "[Term(Distance2b(cutoff=5), SquaredExponential(theta=1), n_sparse=30)]."
        )
    return listed
