"""Calibrate a fit's standard deviations by leave-one-out cross-validation over its frames.

Leaving a frame out needs no refit. Let A be the frame's rows divided by their σ, and R the
triangular factor of the posterior precision. With Z = A R⁻¹ and the residuals r, the residuals of a
fit without that frame are (1 - Z Zᵀ)⁻¹ r. The covariance of the coefficients grows by a matching
correction. The deviations that a model states are then scaled to cover those residuals.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy import linalg

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.threads import ordered_map
from ase_gap.data.noise import Target
from ase_gap.data.spool import spread_over
from ase_gap.fitting.coverage import floor_gain_and_length
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.linear.rows import RIGHT_HAND_SIDES, weighted_rows
from ase_gap.fitting.running.workers import Workers
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.shaking import shaken, with_room_to_move
from ase_gap.model import FittedTerm
from ase_gap.model.evaluation import add_terms, reach_of, variances_of
from ase_gap.model.groups import in_groups
from ase_gap.model.posterior import AtomVariances, Posterior, force_variances
from ase_gap.potential import Tally

SKETCH_WIDTH = 96
_ATOMS_FOR_MODES, _MOST_MODES, _SHARE = 800, 200, 4
_FEWEST_ROWS, _MOST_ROWS, _MOST_ROWS_OF_A_FRAME = 1500, 15_000, 1500
_ATOMS_AT_ONCE = 500
_KEPT_GAIN = 0.5  # since the gain alone flags what is unlike the data
_SHAKE = 0.05  # Å, a small thermal displacement
_ENOUGH_FRAMES, _FRAMES_SHAKEN = 20, 5


class _LeftOut(NamedTuple):
    """What a fit without one frame predicts for that frame's R labels.

    Attributes
    ----------
    errors : (R,) the leave-one-out residuals, in the units of the labels.
    variances : (R,) the exact posterior variances of the predictions.
    proxies : (R,) the cheap estimates that replace those variances when the model runs.
    strengths : (R,) the same estimates, with the squared forces in place of the atoms' variances.
    kinds : (R,) the name of each row's kind of label.
    ratios : variance / proxy for each force component, with the frame left in the fit.
    mean_proxy, mean_strength : those of all its force components, whether labelled or not.
    """

    errors: Floats
    variances: Floats
    proxies: Floats
    strengths: Floats
    kinds: np.ndarray
    n_atoms: int
    ratios: Floats
    mean_proxy: float
    mean_strength: float


def rows_left_out(n_rows: int, tuned: bool) -> float:
    """Return on how many of a fit's rows to calibrate. A tuned fit can afford more."""
    return float(np.clip((0.25 if tuned else 0.05) * n_rows, _FEWEST_ROWS, _MOST_ROWS))


def posterior_of(
    factor: Factor,
    terms: Sequence[FittedTerm],
    targets: Sequence[Target],
    modes: Floats,
    rows: float,
    workers: Workers,
    learnt: bool = False,
    is_deep: bool = False,
) -> Posterior:
    """Return the posterior, calibrated on frames that hold about so many `rows` of labels.

    `modes` are the `sharing_modes`. The stated variances are normally no smaller than the exact
    posterior's. That limit is dropped if the sparse points were `learnt`, because such points
    represent the energy far better than the prior expects of points drawn from the data.
    That of a model which `is_deep` knows only the last layer, so its deviations follow the grades,
    and those of its energies may follow those of its forces.
    """
    sample = _sample(targets, rows)
    found = list(workers.map(partial(_leave_out, factor, terms, modes), sample))
    columns = list(zip(*found, strict=True))[:5]
    errors, variances, proxies, strengths, kinds = map(np.concatenate, columns)
    sizes = np.concatenate([np.full(len(part.errors), part.n_atoms) for part in found])

    forces, energy = kinds == "forces", kinds == "energy"
    # The gain never falls below what matches the exact posterior, or nothing would be flagged.
    # With few frames, that differs much between leaving a frame out and keeping it in.
    kept_in = np.concatenate([part.ratios for part in found])
    ratios = variances[forces] / (proxies[forces] + 1e-300), kept_in
    matching = max(map(np.median, ratios)) if forces.any() else 1.0
    sketches = sketches_of(factor, modes)
    least = max(matching, _gain_from_growth(terms, sketches[0], targets) ** 2)
    if len(sample) < _ENOUGH_FRAMES:  # too few to tell how the errors grow with the forces
        strengths *= 0
    of_forces = errors[forces], proxies[forces], strengths[forces]
    force_floor, force_gain, force_length = floor_gain_and_length(
        *of_forces, least, learnt, _KEPT_GAIN
    )
    per_atom = errors[energy] / np.sqrt(sizes[energy]), proxies[energy] / sizes[energy]
    means = [part.mean_proxy + force_length**2 * part.mean_strength for part in found]
    by_row = np.repeat(means, [len(part.errors) for part in found])
    doubts = is_deep * 3 * (force_floor**2 + force_gain**2 * by_row[energy])
    energy_floor, energy_gain, length = floor_gain_and_length(*per_atom, doubts, 1.0, learnt)
    return Posterior(
        sketches=sketches,
        force_floor=force_floor,
        force_gain=force_gain,
        energy_floor=energy_floor,
        energy_gain=energy_gain,
        force_length=force_length,
        energy_length=energy_gain * length,
        follows_grades=is_deep,
    )


def sharing_modes(
    factor: Factor, terms: Sequence[FittedTerm], targets: Sequence[Target], threads: int
) -> Floats:
    """Return the (M, K) patterns in which the data least fix how atoms share an energy.

    Only total energies are labelled, so the energy of a single atom is partly arbitrary. Let φ_i be
    the (M,) features of atom i, and R the triangular factor of the posterior precision. The columns
    are the K leading principal components of the vectors φ_i R⁻¹ over some training atoms. They are
    orthonormal, and live in the coordinates R α, in which the posterior covariance is the identity.
    """
    frames = [target.example.atoms for target in spread_over(targets, 40)]
    frames = spread_over(
        frames, max(8, len(frames) * _ATOMS_FOR_MODES * 3 // 2 // sum(map(len, frames)))
    )
    each = max(_ATOMS_FOR_MODES // len(frames), 1)

    def features(atoms: Atoms) -> Floats:
        return _variances_of(terms, atoms).samples[:: -(-len(atoms) // each)].copy()

    local = factor.whiten(np.concatenate(list(ordered_map(features, frames, threads))))
    count = min(_MOST_MODES, *(length // _SHARE for length in local.shape))
    leading = linalg.eigh(local @ local.T, driver="evd")[1][:, len(local) - count :]
    return linalg.qr(local.T @ leading, mode="economic")[0]


def sketches_of(factor: Factor, modes: Floats) -> Floats:
    """Return two (M, W) matrices S whose products S Sᵀ estimate the posterior covariance.

    Each is R⁻¹ Ξ, where Ξ holds W columns of random signs, scaled so that Ξ Ξᵀ is the identity on
    average. With no more than W sparse points, Ξ is the identity itself. The first matrix is for
    single atoms, and has the `modes` projected out of Ξ. The second is for total energies.
    """
    if len(modes) <= SKETCH_WIDTH:
        draws = np.eye(len(modes))
    else:
        signs = np.random.default_rng(0).choice([-1, 1], (len(modes), SKETCH_WIDTH))
        draws = signs / SKETCH_WIDTH**0.5
    return np.array([factor.solve(draws - modes @ (modes.T @ draws)), factor.solve(draws)])


def _variances_of(
    terms: Sequence[FittedTerm], atoms: Atoms, sketch: Floats | None = None
) -> AtomVariances:
    return variances_of(terms, in_groups(terms), sketch, Structure(atoms, reach_of(terms)))


def _gain_from_growth(
    terms: Sequence[FittedTerm], sketch: Floats, targets: Sequence[Target]
) -> float:
    """Return the least gain, in 1/Å, that suits the way the deviations grow away from the data.

    Leaving frames out says nothing where symmetry makes all forces zero, or where there is but
    one structure. But if shaking the atoms by u raises the deviation of their energies from s to
    s′, that of the forces must reach (s′ - s) / u on the way, which is a gain of (1 - s / s′) / u.
    A few frames are too little to judge by, and get the largest such gain.
    """
    if len(targets) < _ENOUGH_FRAMES:
        return 1 / _SHAKE

    def deviation(atoms: Atoms) -> float:
        of_atoms = _variances_of(terms, atoms, sketch)
        return float(np.sqrt(np.sum(of_atoms.samples**2) + of_atoms.unexplained.sum()))

    shares, rng = [], np.random.default_rng(0)
    for target in spread_over(targets, _FRAMES_SHAKEN):
        atoms = with_room_to_move(target.example.atoms)
        before = deviation(atoms)
        with suppress(GAPError):  # a molecule may have come apart
            after = deviation(shaken(atoms, _SHAKE, rng))
            shares += [1 - before / (after + 1e-300)] * (len(atoms) > 1)
    return max(float(np.median(shares or [1.0])), 0.0) / _SHAKE


def _sample(targets: Sequence[Target], rows: float) -> list[Target]:
    """Step through the set by the golden ratio, which covers every part of it evenly."""
    sample, golden = [], (5**0.5 - 1) / 2
    for index in np.argsort((np.arange(len(targets)) + 0.5) * golden % 1):
        target = targets[int(index)]
        if count := target.example.n_rows:
            sample.append(target)
            rows -= min(count, _MOST_ROWS_OF_A_FRAME)
        if rows <= 0 or len(sample) >= 400:
            break
    return sample


def _leave_out(
    factor: Factor, terms: Sequence[FittedTerm], modes: Floats, target: Target
) -> _LeftOut:
    """Return what the fit would say of one frame's labels if it had not seen that frame."""
    example, kept = target.example, slice(_MOST_ROWS_OF_A_FRAME)
    rows = weighted_rows(terms, [target])[kept]
    sigmas = example.in_row_order(target.sigmas)[kept, 0]
    design, labels = rows[:, :-RIGHT_HAND_SIDES], rows[:, -RIGHT_HAND_SIDES]
    structure, groups = Structure(example.atoms, reach_of(terms)), in_groups(terms)
    of_atoms = variances_of(terms, groups, None, structure)
    add_terms(groups, tally := Tally(len(example.atoms), (), 1), structure)
    whitened, local = np.split(factor.whiten(np.vstack([design, of_atoms.samples])), [len(design)])
    leverages, axes = linalg.eigh(whitened @ whitened.T, driver="evd")
    inflation = 1 / np.maximum(1 - leverages, 1e-12)
    residuals = labels - design @ np.concatenate([term.coefficients for term in terms])

    def variances(features: Floats) -> Floats:
        blocks = np.array_split(features, 1 + len(features) // _ATOMS_AT_ONCE)
        regained = [((block @ whitened.T) @ axes) ** 2 @ inflation for block in blocks]
        return np.einsum("nm,nm->n", features, features) + np.concatenate(regained)

    def on_forces(by_atom: Floats) -> Floats:
        return force_variances(structure.neighbours(structure.reach), structure.reach, by_atom)

    def in_rows(total: float, by_atom: Floats) -> Floats:
        """Return each row's proxy. Other kinds are not calibrated, so their σ fills the place."""
        by_kind = {"energy": total, "forces": on_forces(by_atom), "energies": by_atom}
        return example.in_row_order({**target.sigmas, **by_kind})[kept, 0]

    shared, kinds = local - (local @ modes) @ modes.T, example.row_kinds()[kept]
    total = variances(local.sum(axis=0, keepdims=True)) + of_atoms.unexplained.sum()
    kept_in = in_rows(0.0, np.einsum("nm,nm->n", shared, shared) + of_atoms.unexplained)
    forces, exact = kinds == "forces", sigmas**2 * (axes**2 @ leverages.clip(0))
    left_out = variances(shared) + of_atoms.unexplained
    squares = np.sum(tally.unchecked().forces ** 2, axis=1)
    return _LeftOut(
        errors=sigmas * (axes @ (inflation * (residuals @ axes))),
        variances=sigmas**2 * (axes**2 @ (inflation * leverages.clip(0))),
        proxies=in_rows(total[0], left_out),
        strengths=in_rows(0.0, squares),
        kinds=kinds,
        n_atoms=len(example.atoms),
        ratios=exact[forces] / (kept_in[forces] + 1e-300),
        mean_proxy=on_forces(left_out).mean(),
        mean_strength=on_forces(squares).mean(),
    )
