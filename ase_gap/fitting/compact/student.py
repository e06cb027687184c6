"""The student of a distillation: a small site model while it is learnt by gradient descent.

Each element has the site energy ε(x) = c + Σ_k h_k (s_k · x)^ζ, where x is a MixedSOAP that ends
in the constant 1. The heights h_k are fixed, and alternate in sign. The points s_k, the mixing U
and the constant c are learnt. The optimiser sees them in whitened coordinates, in which the data
have about unit variance along every axis, since its steps are then of a useful size in all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats, as_floats
from ase_gap._support.compiled.layers import by_name, count_parameters
from ase_gap._support.elements import type_table
from ase_gap.descriptors.blocks import instances_by_block
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.fitting.descent.batches import Batch, Outputs
from ase_gap.fitting.descent.loss import Swept, backpropagate
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.kernels import Polynomial
from ase_gap.kernels.polynomial import PolynomialSum
from ase_gap.model import FittedTerm, GAPModel
from ase_gap.model.site_model import ENERGY, SiteModel, read_out_for

_RIDGE = 3e-3  # of the leading variance; weaker directions of the density are not amplified
_FIRST_POINTS = 0.03  # their length at the start
_ATOMS_AT_ONCE = 200
#: The finished descriptor is scaled so that its vectors lie this far from their mean, on average.
#: At a much smaller scale, the learnt points would need coefficients that a GP's prior forbids.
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


class Student:
    """The model while it is learnt. It starts from the principal components of a `sample`.

    `descriptor` has no mixing yet, and the sample must hold all of its species.

    Attributes
    ----------
    force_scale : the typical force, in eV/Å, which sets the scale of all that has a unit.
    """

    def __init__(
        self, descriptor: MixedSOAP, n_points: int, sample: Batch, rng: Generator, zeta: float = 4
    ) -> None:
        self.force_scale = sample.typical_force
        self.cutoff, self._sample, self._kernel = descriptor.cutoff, sample, Polynomial(zeta=zeta)
        self.elements = elements = list(descriptor.species or ())
        self._types, channels = type_table(elements), np.array(descriptor.channels)
        self._in_use = np.arange(channels.max()) < channels[:, None]
        self._to_mixing = _whitened_densities(descriptor, sample.near)
        mixing = np.eye(self._to_mixing.shape[1], channels.max()) * self._in_use[:, None]
        self._descriptor = replace(descriptor, mixing=self._mixing_from(mixing))
        self._to_points = np.array(list(map(_centring, self._sample_vectors(self._descriptor))))
        n_points -= 1  # the last is kept for the constant
        shape = len(elements), n_points, descriptor.dimension
        points = rng.normal(0, _FIRST_POINTS / np.sqrt(descriptor.dimension), shape)
        height = self.force_scale / (zeta * np.sqrt(n_points))
        self._heights = height * (-1.0) ** np.arange(n_points)
        self.parameters = Parameters(mixing, points, np.zeros((len(elements), 1)))
        self.take_constants_from(sample)

    def take_constants_from(self, sample: Batch) -> None:
        """Start each element's energy from what best explains those of these frames."""
        types = self._types[sample.near.numbers]
        self.parameters.constants[:] = sample.mean_energies(types, len(self.elements))

    def loss_gradient(self, batch: Batch, by_output: Callable[[Outputs], Outputs]) -> Parameters:
        """Return the gradient of a loss L, given the function from the outputs to ∂L/∂(outputs)."""
        descriptor, points = self._current()
        sums = [PolynomialSum(self._kernel.dot_product_form, one, self._heights) for one in points]
        site = SiteModel([*descriptor.site_layers, read_out_for(sums, self._types)])
        types = self._types[batch.near.numbers]
        pairs, flat = np.arange(len(batch.near.centre)), np.zeros(count_parameters(site.chain))

        def sweep(batch: Batch, weights: Floats, moves: bool) -> Swept:
            outputs, gradient = site.evaluate(batch.near, weights, flat)
            return Swept(self.parameters.constants[types, 0] + outputs[ENERGY], pairs, gradient)

        by_energy, total = backpropagate(sweep, batch, by_output), by_name(site.chain, flat)
        by_l = np.zeros_like(self.parameters.mixing)
        by_mixing = descriptor.mixing_gradient(total)
        by_l.swapaxes(0, 1)[:, self._in_use] = by_mixing.reshape(by_l.shape[1], -1)
        return Parameters(
            mixing=self._to_mixing.swapaxes(1, 2) @ by_l,
            points=total["points"] @ self._to_points.swapaxes(1, 2),
            constants=as_floats(np.bincount(types, by_energy, len(self.elements))[:, None]),
        )

    def model(self) -> GAPModel:
        """Return it as an ordinary model, whose e0 is zero.

        One more point, which sees only the constant component of x, holds c.
        """
        learnt, points = self._current()
        offsets = np.concatenate([x - x.mean(axis=0) for x in self._sample_vectors(learnt)])
        factor = _SPREAD / max(np.linalg.norm(offsets) / np.sqrt(len(offsets)), 1.0)
        points[..., :-1] /= factor
        copies, terms = learnt.scaled(factor).for_elements(self.elements), []
        for index, constant in enumerate(self.parameters.constants):
            with_constant = np.vstack([points[index], np.eye(learnt.dimension)[-1]])
            blank = FittedTerm.on_points(copies[index], self._kernel, with_constant)
            terms.append(replace(blank, coefficients=np.append(self._heights, constant)))
        return GAPModel(terms=tuple(terms), e0=dict.fromkeys(self.elements, 0.0))

    def _sample_vectors(self, descriptor: MixedSOAP) -> list[Floats]:
        """Return the (I, D) vectors of each element in the sample."""
        near = self._sample.near
        x = np.concatenate([found.values for found, _ in instances_by_block(descriptor, near)])
        return [x[self._types[near.numbers] == element] for element in range(len(self.elements))]

    def _current(self) -> tuple[MixedSOAP, Floats]:
        """Return the descriptor and the (S, K, D) points that the parameters now stand for."""
        points = self.parameters.points @ self._to_points
        points[..., -1] += 1
        return self._descriptor.with_mixing(self._mixing_from(self.parameters.mixing)), points

    def _mixing_from(self, whitened: Floats) -> Floats:
        mixing = (self._to_mixing @ whitened).swapaxes(0, 1)[:, self._in_use]
        return mixing.reshape(len(self.elements), -1, mixing.shape[-1])


def _whitened_densities(descriptor: MixedSOAP, near: Neighbours) -> Floats:
    """Return, for each l, the principal components of the density coefficients.

    They are the columns of (l_max + 1, S × n_max, S × n_max) for S elements. Each is divided by
    about its standard deviation, so that the channels which they make all have about unit size.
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
    is_centre = np.arange(width) % descriptor.n_max == 0
    of_neighbours = covariances[0].diagonal()[~is_centre].sum() + 1e-12
    of_centre = 3 * np.sqrt(of_neighbours / covariances[0].diagonal()[is_centre].sum())
    components = np.empty_like(covariances)
    for l, covariance in enumerate(covariances):
        scales = np.where(is_centre & (l == 0), of_centre, 1.0)
        variances, directions = np.linalg.eigh(scales[:, None] * covariance * scales)
        variances, directions = variances[::-1].clip(0), directions[:, ::-1]
        floor = _RIDGE * variances[is_centre.sum() * (l == 0)] + 1e-6 * of_neighbours
        sizes = np.sqrt((variances + floor) * np.sqrt(2 * l + 1))
        components[l] = scales[:, None] * directions / sizes
    return components


def _centring(x: Floats) -> Floats:
    """Return the (D, D) matrix that takes (I, D) vectors to zero mean and about unit variance."""
    matrix = np.eye(x.shape[1])
    matrix[:-1, -1] = -x[:, :-1].mean(axis=0)
    matrix[:-1] /= max(np.sqrt(x[:, :-1].var(axis=0).mean()), 0.3)
    return matrix
