"""How long a fit will take on this machine, and what a dry run prints.

The work on frames is timed on a few of them, with terms of the planned size. The linear algebra is
counted in floating-point operations, at the rate that a matrix product reaches here. M is the
number of sparse points of all terms.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ase_gap._support.threads import serial_blas
from ase_gap.data.noise import Target
from ase_gap.data.scores import remainder
from ase_gap.data.spool import spread_over
from ase_gap.fitting.calibration import rows_left_out
from ase_gap.fitting.charges.stage import seconds_to_learn
from ase_gap.fitting.compact.channels import steps_to_learn, unlearnt
from ase_gap.fitting.deep.recipe import steps_to_train
from ase_gap.fitting.deep.training import atoms_in_a_batch, shards_in_a_batch
from ase_gap.fitting.exact import covariance, observe
from ase_gap.fitting.linear.rows import weighted_rows
from ase_gap.fitting.network_stage import has_network_to_learn
from ase_gap.fitting.plan import Plan
from ase_gap.fitting.points.candidates import expected_pool
from ase_gap.fitting.points.choice import describe_frame
from ase_gap.fitting.report import plan_table
from ase_gap.fitting.request import Request
from ase_gap.fitting.resuming import Choices
from ase_gap.model import FittedTerm, GAPModel, Term
from ase_gap.potential import Potential

_FRAMES_TIMED, _SECONDS_OF_TIMING = 24, 1.0
_START_UP, _FENCE_OF_AN_ELEMENT = 2.0, 0.8  # s
_PASSES_TO_CHOOSE, _PASSES_FOR_A_FENCE = 2, 4  # over the descriptors of all frames
_FACTORISATION_RATE = 0.6  # of a matrix product's
_SOLVING, _TUNING, _TUNING_NOISE = 2, 8, 15  # operations, times M³
_EVALUATIONS_IN_A_STEP = 500  # of one atom, in a step of learning channels, which has one thread
_EVALUATIONS_IN_TRAINING = 3.3  # for each atom that a network is shown
_GAIN_FROM_THREADS = 0.8  # n threads are n to this power times as fast


def fit_seconds(
    request: Request,
    plan: Plan,
    targets: Sequence[Target],
    baseline: Potential | None,
    threads: int,
) -> float:
    """Estimate the time of a whole fit, with its compiled code cached."""
    n_rows, n_atoms = np.sum([(one.n_rows, len(one.atoms)) for one, _ in targets], 0, float)
    sample = spread_over(targets, _FRAMES_TIMED)
    sample = [sample[index] for index in np.random.default_rng(0).permutation(len(sample))]

    def on_all_frames(work: Callable[[Target], object]) -> float:
        return n_atoms * _seconds_per_atom(work, sample)

    with serial_blas():
        descriptors = [term.descriptor for term in plan.terms]
        describing = on_all_frames(lambda one: describe_frame(descriptors, one.example))
        planned = zip(plan.terms, plan.sizes, strict=True)
        terms = [_stand_in(term, size, sample, n_atoms) for term, size in planned]
        model = GAPModel(terms=tuple(terms), e0=dict.fromkeys(plan.elements, 0.0))
        seconds = evaluating = on_all_frames(lambda one: remainder(model, one.example))
        if baseline is not None:
            seconds += on_all_frames(lambda one: remainder(baseline, one.example))
        if request.wants_fence:
            seconds += _PASSES_FOR_A_FENCE * describing + _FENCE_OF_AN_ELEMENT * len(plan.elements)
        if request.exact:
            seconds += _exact_covariance(terms, sample, n_atoms)
            operations = n_rows**3 / 3
        else:
            again = min(rows_left_out(int(n_rows), plan.tunes), n_rows) * request.uncertainty
            rows = on_all_frames(lambda one: weighted_rows(terms, [one]))
            seconds += _PASSES_TO_CHOOSE * describing + rows * (1 + again / n_rows)
            operations = _operations(plan, [term.size for term in terms], n_rows, again, n_atoms)
        learning = sum(steps_to_learn(soap, n_atoms, len(targets)) for soap in unlearnt(plan.terms))
        learning *= _EVALUATIONS_IN_A_STEP * evaluating / n_atoms
        seconds += operations / (_FACTORISATION_RATE * _operations_per_second())
    if has_network_to_learn(plan.terms):
        atoms = steps_to_train(n_atoms, len(targets)) * atoms_in_a_batch(n_atoms, len(targets))
        at_work = min(threads, shards_in_a_batch(n_atoms)) ** _GAIN_FROM_THREADS
        learning = _EVALUATIONS_IN_TRAINING * atoms * evaluating / n_atoms / at_work
    total = _START_UP + learning + seconds / threads**_GAIN_FROM_THREADS
    return min(total, 60 * (request.time_limit or np.inf))


def in_words(seconds: float) -> str:
    """Round a duration to two digits, in the unit that suits it."""
    units = (("s", 1), ("min", 60), ("h", 3600))
    name, size = [unit for unit in units if seconds >= 2 * unit[1] or unit[1] == 1][-1]
    return f"{float(f'{seconds / size:.2g}'):g} {name}"


def _operations(
    plan: Plan, sizes: Sequence[int], n_rows: float, n_calibrated: float, n_atoms: float
) -> float:
    """Count the floating-point operations of choosing points, QR, tuning and calibration."""
    total, choosing = float(sum(sizes)), 0.0
    for term, size in zip(plan.terms, sizes, strict=True):
        dimension = term.descriptor.dimension
        pool = expected_pool(size, dimension, n_atoms)
        if pool > size and term.sparse_method in ("pivoted_cholesky", "kmeans"):
            choosing += 2 * pool * size * (dimension + size)
    cubes = _SOLVING + (_TUNING_NOISE if plan.tunes_noise else _TUNING * plan.tunes)
    return choosing + 2 * (n_rows + n_calibrated) * total**2 + cubes * total**3


def _exact_covariance(terms: Sequence[FittedTerm], sample: Sequence[Target], n_atoms: float) -> Any:
    """Time the covariance of one frame with others. All frames need half of all such pairs."""
    first = max(sample[:3], key=lambda target: target.example.n_rows).example
    observed = [observe(term.descriptor, [first]) for term in terms]

    def with_first(target: Target) -> None:
        for term, functionals in zip(terms, observed, strict=True):
            covariance(term.kernel, functionals, observe(term.descriptor, [target.example]))

    return _seconds_per_atom(with_first, sample) * n_atoms**2 / len(first.atoms) / 2


def _stand_in(term: Term, size: int, sample: Sequence[Target], n_atoms: float) -> FittedTerm:
    """Return a term of the planned size on vectors of the sample, by which to time the work."""
    vectors, found, atoms = np.ones((1, term.descriptor.dimension)), 0, 0
    for example, _ in sample:
        blocks = describe_frame([term.descriptor], example)[1][0]
        vectors = blocks[0][0] if blocks else vectors
        found, atoms = found + sum(len(values) for values, _ in blocks), atoms + len(example.atoms)
        if found >= size:
            break
    if term.sparse_points is None:
        size = int(np.clip(found / atoms * n_atoms, 1, max(size, 1)))
    points = np.resize(vectors, (size, vectors.shape[1]))
    return FittedTerm.on_points(term.descriptor, term.kernel.for_vectors(vectors), points)


def _seconds_per_atom(work: Callable[[Target], object], sample: Sequence[Target]) -> float:
    work(sample[0])  # which may have to load or compile code
    start, atoms = time.perf_counter(), 0
    for target in sample:
        work(target)
        atoms += len(target.example.atoms)
        if time.perf_counter() - start > _SECONDS_OF_TIMING:
            break
    return (time.perf_counter() - start) / atoms


def _operations_per_second(size: int = 600) -> float:
    matrix, times = np.ones((size, size)), []
    for _ in range(3):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)


def describe_plan(choices: Choices, threads: int) -> str:
    request, plan, _, baseline, data, charge_labels = choices
    lines = [plan_table(plan.terms, plan.sizes), f"{data.n_labels:,} labels to fit."]
    if plan.tunes:
        tuned = ["each term's delta"] * plan.tunes_deltas + ["the noise"] * plan.tunes_noise
        lines.append(f"To be tuned: {' and '.join(tuned)}.")
    seconds = fit_seconds(request, plan, choices.targets, baseline, threads)
    if charge_labels:
        seconds += seconds_to_learn(
            data.examples, charge_labels, plan.elements, plan.cutoff, threads
        )
    where = f"{threads} thread{'s' * (threads > 1)} of this machine"
    lines.append(f"Estimated time: {in_words(seconds)}, on {where}.")
    return "\n".join([*lines, f"Estimated peak memory: {plan.memory / 1e9:.2f} GB."])
