"""From labelled frames to a model."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms

from ase_gap.baselines.adapters import as_calculator, as_potential
from ase_gap.baselines.probe import probes_of
from ase_gap.descriptors.guards import check_against_finite_differences
from ase_gap.elements import symbols_of
from ase_gap.errors import GAPError, located, suggest, warn
from ase_gap.fitting.e0 import E0, check_e0, resolve_e0
from ase_gap.fitting.exact_fit import check_exact_size, fit_exact
from ase_gap.fitting.labels import Example, as_frames, check_labelled, read_examples
from ase_gap.fitting.noise import Noise, weigh
from ase_gap.fitting.report import Reporter, e0_line, error_table, label_table, term_table
from ase_gap.fitting.rows import Target, count_rows
from ase_gap.fitting.scores import remainders, score
from ase_gap.fitting.sparse import expand_terms
from ase_gap.fitting.sparse_fit import choose_points, fit_coefficients
from ase_gap.geometry.neighbours import Structure
from ase_gap.io.gap_string import parse_terms
from ase_gap.model import GAPModel
from ase_gap.options import StrictOptions, flag, positive, whole
from ase_gap.storage.spec import describe
from ase_gap.summand import Summand
from ase_gap.term import Term
from ase_gap.threads import serial_blas, thread_count


@dataclass(frozen=True, eq=False)
class GAPTrainer(StrictOptions):
    """Fits a GAP to energies, forces and virials or stresses, on top of a baseline.

    Parameters
    ----------
    terms : a list of Terms, or a QUIP ``gap`` string.
    baseline : any ASE calculator, or a list to be summed. Only what it leaves is learnt.
    noise : the labels' standard deviations, by default ``Noise()``.
    e0 : the constant energy per atom, net of the baseline: a number, a dictionary by element,
        "isolated", "average" or "fit". By default "isolated" if the data hold an isolated
        atom of every element, else "fit".
    exact : use the exact GP, with no sparse points. Its memory grows as the labels squared.
    jitter : added to the diagonal of the sparse points' covariance, in eV².
    seed : fixes the choice of sparse points.
    energy_key, forces_key, virial_key, stress_key : label names, where they are ambiguous.
    energies_key : the same for per-atom energies, which ``Noise(atom_energy=…)`` switches on.
    threads : by default OMP_NUM_THREADS, else the cores that this process may use.
        The model does not depend on it.
    verbose : print the labels found, the progress and the errors.

    Examples
    --------
    >>> pair = Term(Distance2b(cutoff=5.0), SquaredExponential(theta=1.0), n_sparse=30)
    >>> GAPTrainer([pair], baseline=StillingerWeber()).fit(frames).save("si.h5")
    """

    terms: Sequence[Term] | str
    _: KW_ONLY
    baseline: Any = None
    noise: Noise | None = None
    e0: E0 = None
    exact: bool = False
    jitter: float = 1e-8
    seed: int = 0
    energy_key: str | None = None
    forces_key: str | None = None
    virial_key: str | None = None
    stress_key: str | None = None
    energies_key: str | None = None
    threads: int | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        self._settle(
            terms=_as_terms(self.terms),
            e0=check_e0(self.e0),
            jitter=positive("jitter", self.jitter),
            seed=whole("seed", self.seed, 0),
            exact=flag("exact", self.exact),
            verbose=flag("verbose", self.verbose),
        )
        thread_count(self.threads)
        if self.baseline is not None:
            as_calculator(self.baseline)
        if not isinstance(self.noise, Noise | None):
            raise GAPError(f"noise must be a Noise, such as Noise(force=0.1), not {self.noise!r}.")
        if self.energies_key and not (self.noise and self.noise._uses("atom_energy")):
            raise GAPError(
                "per-atom energies need a sigma. Give Noise(atom_energy=…) (--atom-energy-noise)."
            )

    def fit(self, frames: Iterable[Atoms]) -> GAPModel:
        """Fit to a list of ase.Atoms, which is left untouched."""
        return self._fit(as_frames(frames))

    def _fit(self, frames: list[Atoms], frame_names: list[str] | None = None) -> GAPModel:
        report, threads = Reporter(self.verbose), thread_count(self.threads)
        noise, requested = self.noise or Noise(), _as_terms(self.terms)
        examples, label_names = self._read_labels(frames, frame_names, noise, report)
        elements = symbols_of(np.concatenate([atoms.numbers for atoms in frames]))
        terms = expand_terms(requested, elements)
        own = _check_own_descriptors(terms, examples)
        if self.exact:
            check_exact_size([_weighed(example, noise).example for example in examples])
        elif any(term.n_sparse is None and term.sparse_points is None for term in terms):
            raise GAPError("every term needs n_sparse or sparse_points, unless exact=True.")

        baseline = None
        if self.baseline is not None:
            baseline = as_potential(self.baseline, {item.place: item.atoms for item in examples})
            report.say(f"Baseline: {baseline._summary()}")
            left = remainders(baseline, examples, 1)  # a user's calculator stays on this thread
            examples = list(report.progress(left, len(examples), "baseline"))
        reach = max(term.descriptor.cutoff for term in terms)
        e0, e0_method = resolve_e0(self.e0, examples, elements, reach)
        report.say(f"e0 ({e0_method}): {e0_line(e0)}")
        targets = _targets(examples, noise, e0)
        used = [target.example for target in targets]

        with serial_blas():
            fitted: Sequence[Summand]
            if self.exact:
                fitted = fit_exact(terms, targets, threads, report)
                report.say(term_table(fitted))
                _check_something_to_learn(fitted)
            else:
                chosen = choose_points(terms, examples, self.seed, threads, report)
                report.say(term_table(chosen))
                _check_something_to_learn(chosen)
                fitted = fit_coefficients(chosen, targets, self.jitter, threads, report)
            learnt = GAPModel(terms=tuple(fitted), e0=dict.fromkeys(e0, 0.0))
            errors = score(report.progress(remainders(learnt, used, threads), len(used), "scoring"))
        report.say(f"Errors on the training set:\n{error_table(errors)}")

        settings = {
            "terms": [describe(term) for term in requested],
            "noise": describe(noise),
            "e0": e0_method,
            "exact": self.exact,
            "jitter": self.jitter,
            "seed": self.seed,
            "labels": label_names,
        }
        model = replace(learnt, e0=e0, settings=settings, errors=errors)
        probes = probes_of(model, {item.place: item.atoms for item in examples}) if own else ()
        return replace(model, baseline=baseline, probes=probes)

    def _label_keys(self) -> dict[str, str | None]:
        """Return the kinds of label to read, each with the name that the user gave it."""
        noise = self.noise or Noise()
        wanted = {
            "energy": noise._uses("energy") or isinstance(self.e0, str),
            "forces": noise._uses("force"),
            "virial": noise._uses("virial"),
            "stress": noise._uses("virial"),
            "energies": noise._uses("atom_energy"),
        }
        return {kind: getattr(self, f"{kind}_key") for kind in wanted if wanted[kind]}

    def _read_labels(
        self, frames: list[Atoms], frame_names: list[str] | None, noise: Noise, report: Reporter
    ) -> tuple[list[Example], dict[str, Any]]:
        keys = self._label_keys()
        examples, choices = read_examples(frames, keys, frame_names)
        check_labelled(examples, keys)
        config_types = {example.config_type for example in examples}
        for name in noise.config_types.keys() - config_types:
            advice = suggest(name, config_types)
            warn(f"the noise names the config_type {name!r}, which no frame has. {advice}")
        in_use = [_weighed(example, noise).example for example in examples]
        report.say(label_table(in_use, choices, keys))
        return examples, {kind: choice.names for kind, choice in choices.items()}


def _as_terms(terms: Any) -> tuple[Term, ...]:
    if isinstance(terms, str):
        return parse_terms(terms)
    listed = tuple(terms) if isinstance(terms, Iterable) else (terms,)
    if not listed or not all(isinstance(term, Term) for term in listed):
        raise GAPError(
            "terms must be a QUIP gap string or a list of Terms, such as "
            "[Term(Distance2b(cutoff=5), SquaredExponential(theta=1), n_sparse=30)]."
        )
    return listed


def _weighed(example: Example, noise: Noise) -> Target:
    with located(example.place):
        return Target(*weigh(example, noise))


def _targets(examples: list[Example], noise: Noise, e0: dict[str, float]) -> list[Target]:
    targets = []
    for example in examples:
        constants = np.array([e0[element] for element in example.atoms.symbols])
        if example.energy is not None:
            example = replace(example, energy=example.energy - constants.sum())
        if example.energies is not None:
            example = replace(example, energies=example.energies - constants)
        target = _weighed(example, noise)
        if count_rows(target.example):
            targets.append(target)
    if not targets:
        raise GAPError(
            "no labels are left to fit: all are masked or switched off. Check the noise."
        )
    return targets


def _check_own_descriptors(terms: Sequence[Term], examples: Sequence[Example]) -> bool:
    """Test the Jacobians of descriptors that the user wrote, and say whether there are any."""
    own = [term.descriptor for term in terms if not term.descriptor._built_in()]
    for descriptor in own:
        for example in examples[:: 1 + len(examples) // 3]:
            with located(example.place):
                neighbours = descriptor._neighbours(Structure(example.atoms, descriptor._reach))
                check_against_finite_differences(descriptor, neighbours)
    return bool(own)


def _check_something_to_learn(terms: Sequence[Summand]) -> None:
    if not any(term._size for term in terms):
        raise GAPError(
            "no term has any instance in these frames. Lengthen the cutoffs (in Å), and check "
            "the elements that the descriptors name."
        )
