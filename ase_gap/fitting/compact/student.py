"""A small model whose channels and points are learnt, and the gradient of its loss.

Each element has the local energy ε(x) = c + Σ_k α_k (s_k · x)^ζ, where x is a MixedSOAP that ends
in the constant 1. The α_k are fixed, and alternate in sign. The points s_k, the mixing U and c are
learnt, in coordinates in which the data have about unit variance.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats, Ints, as_floats
from ase_gap._support.elements import type_table
from ase_gap.descriptors.blocks import instances_by_block
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.descriptors.spectrum_descriptor import Environments
from ase_gap.fitting.compact.batches import Batch, Outputs
from ase_gap.geometry.chain_rule import spread_gradient
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.kernels import Polynomial
from ase_gap.model import FittedTerm, GAPModel

ZETA = 4
_RIDGE = 3e-3  # of the leading variance; weaker directions of the density are not amplified
_FIRST_POINTS = 0.03  # their length at the start
_STEP = 1e-6  # Å
_LEAST_FORCE = 0.05  # eV/Å
_ATOMS_AT_ONCE = 200
#: Of the finished vectors about their mean. Were it much less, a GP on them would find the learnt
#: points too unlikely to use.
_SPREAD = 1.0


class Parameters(NamedTuple):
    """What is learnt, or a gradient with respect to it. Each is a stack of matrices.

    Attributes
    ----------
    mixing : (l_max + 1, S × n_max, most channels). Columns beyond an l's count stay zero.
    points : (S, K, D).
    constants : (S, 1), in eV.
    """

    mixing: Floats
    points: Floats
    constants: Floats


class _Pass(NamedTuple):
    """The student's work on some atoms, in the order of their elements."""

    instances: Environments
    energies: Floats  # (N,)
    by_dot: Floats  # (N, K) ∂ε/∂(s_k · x)
    by_value: Floats  # (N, D) ∂ε/∂x


class Student:
    """The model while it is learnt. It starts from the principal components of a `sample`.

    `descriptor` has no mixing yet, and the sample must hold all of its species.

    Attributes
    ----------
    force_scale : the typical force, in eV/Å, which sets the scale of all that has a unit.
    """

    def __init__(self, descriptor: MixedSOAP, n_points: int, sample: Batch, rng: Generator) -> None:
        known = np.isfinite(sample.forces)
        weights = sample.trust.forces[known] ** 2
        mean_square = np.sum(weights * sample.forces[known] ** 2) / (weights.sum() or 1)
        self.force_scale = max(np.sqrt(mean_square), _LEAST_FORCE)
        self.cutoff, self._sample = descriptor.cutoff, sample
        self.elements = elements = list(descriptor.species or ())
        self._types, channels = type_table(elements), np.array(descriptor.channels)
        types = self._types[sample.near.numbers]
        self._in_use = np.arange(channels.max()) < channels[:, None]
        self._to_mixing = _whitened_densities(descriptor, sample.near)
        mixing = np.eye(self._to_mixing.shape[1], channels.max()) * self._in_use[:, None]
        self._descriptor = replace(descriptor, mixing=self._mixing_from(mixing))
        self._to_points = np.array(list(map(_centring, self._sample_vectors(self._descriptor))))
        n_points -= 1  # the last is kept for the constant
        shape = len(elements), n_points, descriptor.dimension
        points = rng.normal(0, _FIRST_POINTS / np.sqrt(descriptor.dimension), shape)
        height = self.force_scale / (ZETA * np.sqrt(n_points))
        self._heights = height * (-1.0) ** np.arange(n_points)
        self.parameters = Parameters(mixing, points, _mean_energies(sample, types, len(elements)))

    def loss_gradient(self, batch: Batch, by_output: Callable[[Outputs], Outputs]) -> Parameters:
        """Return the gradient of a loss, whose gradient in the Outputs `by_output` gives.

        Forces and virials are derivatives of the energy. So the loss changes with a parameter as a
        weighted sum of energies does: those of the frames, and those of the frames moved a tiny
        step against the loss's gradient. That needs no second derivatives.
        """
        descriptor, points = self._current()
        types = self._types[batch.near.numbers]
        order = types.argsort(kind="stable")
        edges = np.searchsorted(types[order], np.arange(len(self.elements) + 1))
        runs = list(map(slice, edges, edges[1:]))
        here = self._pass(descriptor, points, batch.near, order, runs)
        slopes = by_output(_outputs(descriptor, batch, order, here))
        moved = batch.moved(-_STEP * slopes.forces, -_STEP * slopes.virials)
        there = self._pass(descriptor, points, moved, order, runs)

        by_energy = slopes.energies[batch.frames[order], None]
        weighted = (here, by_energy - 1 / _STEP), (there, np.full_like(by_energy, 1 / _STEP))
        by_points = np.zeros_like(points)
        for found, weights in weighted:
            by_dot = weights * found.by_dot
            for own, run in zip(by_points, runs, strict=True):
                own += by_dot[run].T @ found.instances.values[run]
        numbers = batch.near.numbers[order]
        by_mixing = descriptor.mixing_gradient(
            [(numbers, found.instances, weights * found.by_value) for found, weights in weighted]
        )
        by_l = np.zeros_like(self.parameters.mixing)
        by_l.swapaxes(0, 1)[:, self._in_use] = by_mixing.reshape(by_l.shape[1], -1)
        return Parameters(
            mixing=self._to_mixing.swapaxes(1, 2) @ by_l,
            points=by_points @ self._to_points.swapaxes(1, 2),
            constants=np.array([by_energy[run].sum(axis=0) for run in runs]),
        )

    def model(self, e0: Mapping[str, float]) -> GAPModel:
        """Return it as an ordinary model with this e0. One more point holds the rest of c."""
        learnt, points = self._current()
        offsets = np.concatenate([x - x.mean(axis=0) for x in self._sample_vectors(learnt)])
        factor = _SPREAD / max(np.linalg.norm(offsets) / np.sqrt(len(offsets)), 1.0)
        points[..., :-1] /= factor
        copies, terms = learnt.scaled(factor).for_elements(self.elements), []
        for index, element in enumerate(self.elements):
            rest = self.parameters.constants[index] - e0[element]
            own = np.vstack([points[index], np.eye(learnt.dimension)[-1]])
            blank = FittedTerm.on_points(copies[index], Polynomial(zeta=ZETA), own)
            terms.append(replace(blank, coefficients=np.append(self._heights, rest)))
        return GAPModel(terms=tuple(terms), e0={name: e0[name] for name in self.elements})

    def _sample_vectors(self, descriptor: MixedSOAP) -> list[Floats]:
        """Return the (I, D) vectors of each element in the sample."""
        near = self._sample.near
        x = np.concatenate([found.values for found, _ in instances_by_block(descriptor, near)])
        return [x[self._types[near.numbers] == own] for own in range(len(self.elements))]

    def _current(self) -> tuple[MixedSOAP, Floats]:
        """Return the descriptor and the (S, K, D) points that the parameters now stand for."""
        points = self.parameters.points @ self._to_points
        points[..., -1] += 1
        return self._descriptor.with_mixing(self._mixing_from(self.parameters.mixing)), points

    def _mixing_from(self, whitened: Floats) -> Floats:
        mixing = (self._to_mixing @ whitened).swapaxes(0, 1)[:, self._in_use]
        return mixing.reshape(len(self.elements), -1, mixing.shape[-1])

    def _pass(
        self,
        descriptor: MixedSOAP,
        points: Floats,
        near: Neighbours,
        order: Ints,
        runs: list[slice],
    ) -> _Pass:
        instances = descriptor.instances(near, order)
        x, types = instances.values, self._types[near.numbers[order]]
        dots = np.concatenate([x[run] @ own.T for own, run in zip(points, runs, strict=True)])
        lower = self._heights * dots
        for _ in range(ZETA - 2):
            lower *= dots
        by_value = [ZETA * lower[run] @ own for own, run in zip(points, runs, strict=True)]
        energies = self.parameters.constants[types, 0] + np.einsum("nk,nk->n", lower, dots)
        return _Pass(instances, energies, ZETA * lower, np.concatenate(by_value))


def _outputs(descriptor: MixedSOAP, batch: Batch, order: Ints, found: _Pass) -> Outputs:
    near, instances = batch.near, found.instances
    gradient = descriptor.pull_back(near, instances, found.by_value, found.energies)
    forces, virials = np.zeros((len(order), 3, 1)), np.zeros((len(order), 6, 1))
    wanted = virials if np.isfinite(batch.virials).any() else virials[:0]
    spread_gradient(near, instances.pairs, gradient[..., None], forces, wanted)
    energies = batch.by_frame(found.energies[order.argsort()])
    return Outputs(energies, forces[..., 0], batch.by_frame(virials[..., 0]))


def _whitened_densities(descriptor: MixedSOAP, near: Neighbours) -> Floats:
    """Return, for each l, the principal components of the densities.

    They are the columns of (l_max + 1, S × n_max, S × n_max), scaled to about unit size.
    """
    plain = descriptor.unmixed(diagonal_radial=True)  # whose spectrum, never made, is the shortest
    width, atoms = len(descriptor.species or ()) * descriptor.n_max, np.arange(len(near.numbers))
    covariances = np.zeros((descriptor.l_max + 1, width, width))
    for centres in np.array_split(atoms, 1 + len(atoms) // _ATOMS_AT_ONCE):
        coefficients = plain.densities(near, centres)[2]
        for l, covariance in enumerate(covariances):
            rows = coefficients[:, l * l : (l + 1) ** 2, :width].reshape(-1, width)
            covariance += rows.T @ rows / (len(atoms) * (2 * l + 1))
    # The centre's own Gaussian is so heavy that it acts as a constant. It is scaled to just lead.
    own = np.arange(width) % descriptor.n_max == 0
    of_neighbours = covariances[0].diagonal()[~own].sum() + 1e-12
    of_own = 3 * np.sqrt(of_neighbours / covariances[0].diagonal()[own].sum())
    components = np.empty_like(covariances)
    for l, covariance in enumerate(covariances):
        scales = np.where(own & (l == 0), of_own, 1.0)
        variances, directions = np.linalg.eigh(scales[:, None] * covariance * scales)
        variances, directions = variances[::-1].clip(0), directions[:, ::-1]
        floor = _RIDGE * variances[own.sum() * (l == 0)] + 1e-6 * of_neighbours
        sizes = np.sqrt((variances + floor) * np.sqrt(2 * l + 1))
        components[l] = scales[:, None] * directions / sizes
    return components


def _centring(x: Floats) -> Floats:
    """Return the (D, D) matrix that takes such vectors to zero mean and about unit variance."""
    matrix = np.eye(x.shape[1])
    matrix[:-1, -1] = -x[:, :-1].mean(axis=0)
    matrix[:-1] /= max(np.sqrt(x[:, :-1].var(axis=0).mean()), 0.3)
    return matrix


def _mean_energies(sample: Batch, types: Ints, n_elements: int) -> Floats:
    """Return the (S, 1) constants that best explain the frames' energies per atom."""
    known = np.isfinite(sample.energies)
    shares = sample.by_frame(np.eye(n_elements)[types]) / sample.sizes[:, None]
    trust = sample.trust.energies[known, None]
    per_atom = (sample.energies / sample.sizes)[known, None]
    return as_floats(np.linalg.lstsq(trust * shares[known], trust * per_atom, rcond=None)[0])
