"""A network while it is trained: its coefficients, their optimisers, and the gradient of a loss.

An atom's energy is ε = F₀ (w · x + c) + e + m, where x holds the network's features and c is a
learnt constant for its element. F₀ is the typical force times 1 Å, e is a first estimate of the
element's energy, and m is the atom's Morse energy, which is fitted beforehand.

The read-out w is positive and is not learnt. No feature can fall below -0.15, so the network's
energy has a floor however strange an environment is. A learnt w would shrink, which drives the
activations to where they saturate, and bonds would then be too soft beyond the data.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ase_gap._support.arrays import Floats, as_floats
from ase_gap._support.elements import type_table
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.deep.morse import add_along_pairs
from ase_gap.descriptors.deep.network import Network, Pass
from ase_gap.fitting.deep.priors import element_modes, pair_modes
from ase_gap.fitting.deep.weights import OF_VECTORS, NetworkWeights
from ase_gap.fitting.descent.batches import Batch
from ase_gap.fitting.descent.loss import Sweep, Swept, outputs_of
from ase_gap.fitting.descent.optimiser import RotatedAdam
from ase_gap.geometry.chain_rule import spread_gradient
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.kernels import Polynomial
from ase_gap.model import FittedTerm, GAPModel

_CONSTANT_RATE, _READ_OUT = 0.004, 1.5
_RIDGE = 1e-3  # beside the size of the features
_MOST_MODES = 36
_USUAL_STRENGTH = 2.0  # eV, the prior's standard deviation
_LABELS_TO_A_FACT = 30  # since the errors of a pair potential are far from independent


class DeepStudent:
    """The network while it is learnt, whose scales are set by a `sample` of the frames.

    If the descriptor has an earlier model's parameters, the training goes on from those, and
    `read_out` is the (F,) slope of that model's energy in its features, in eV.
    """

    def __init__(
        self, descriptor: DeepDescriptor, read_out: Floats | None, sample: Batch, rng: Generator
    ) -> None:
        descriptor = with_morse(descriptor, sample) if descriptor.morse is None else descriptor
        self._descriptor, self.elements = descriptor, list(descriptor.named_elements)
        self.cutoff, self.force_scale = descriptor.cutoff, sample.typical_force
        self._weights = NetworkWeights(descriptor, sample.near, rng)
        self._types, self._size = type_table(self.elements), self._weights.size
        n_features = descriptor.architecture.features
        slopes = np.abs(rng.normal(0, _READ_OUT / n_features**0.5, n_features))
        self._read_out = self.force_scale * slopes
        if read_out is not None:
            self._read_out = _positive_like(read_out, descriptor, sample.near)
        self.offsets = np.zeros(len(self.elements))
        self._constants = RotatedAdam(0 * self.offsets, _CONSTANT_RATE, habits=OF_VECTORS)
        self._sample = sample
        self.recentre()

    def recentre(self) -> None:
        """Shift each element's energy e so that the sample's energies are right on average."""
        sample, types = self._sample, self._types[self._sample.near.numbers]
        missed = sample.energies - outputs_of(self.sweep_for(), sample).energies
        shifts = replace(sample, energies=missed).mean_energies(types, len(self.elements))
        self.offsets += shifts[:, 0]

    @property
    def optimisers(self) -> list[RotatedAdam]:
        return [*self._weights.optimisers, self._constants]

    def blank_gradient(self) -> Floats:
        """Return zeros for the gradient in the network's parameters and in c."""
        return np.zeros(self._size + len(self.elements))

    def network(self) -> Network:
        return self._weights.network()

    def sweep_for(self, total: Floats | None = None, network: Network | None = None) -> Sweep:
        """Return a `Sweep` of the present network, which adds to any `blank_gradient` given."""
        gradient = np.empty(0) if total is None else total
        network, scale = network or self.network(), self.force_scale
        read_out, constants = self._read_out, scale * self._constants.values

        def sweep(batch: Batch, weights: Floats, moves: bool) -> Swept:
            near = batch.near
            types, found = self._types[near.numbers], Pass(network, near, np.arange(len(weights)))
            by_vector = found.pull_back(weights[:, None] * read_out, gradient[: self._size], moves)
            if len(gradient):
                gradient[self._size :] += scale * np.bincount(types, weights, len(constants))
            energies, slopes = self._descriptor.morse_curves.energies(near)
            if moves:
                add_along_pairs(near, weights, slopes, by_vector)
            energies += found.features @ read_out + (constants + self.offsets)[types]
            return Swept(energies, np.arange(len(by_vector)), by_vector)

        return sweep

    def gradients(self, flat: Floats, prior: float = 0.0) -> list[Callable[[], Floats]]:
        """Return for each of the `optimisers` what works out its part of such a gradient."""
        return [*self._weights.gradients(flat, prior), flat[self._size :].copy]

    def descriptor(self) -> DeepDescriptor:
        return self._weights.descriptor()

    def model(self) -> GAPModel:
        """Return it as an ordinary model whose points are the unit vectors, with an e0 of zero."""
        descriptor, e0 = self.descriptor(), dict.fromkeys(self.elements, 0.0)
        constants = self.force_scale * self._constants.values + self.offsets
        blank = FittedTerm.on_points(descriptor, Polynomial(zeta=1), np.eye(descriptor.dimension))
        coefficients = np.concatenate([self._read_out, [1.0], constants])
        return GAPModel(terms=(replace(blank, coefficients=coefficients),), e0=e0)


def _positive_like(read_out: Floats, descriptor: DeepDescriptor, near: Neighbours) -> Floats:
    """Return small positive weights that give these atoms about the energies that `read_out` does.

    A Gaussian process may give like features huge weights of opposite signs, which no training
    could start from.
    """
    from scipy.optimize import nnls  # slow to import

    x = descriptor.instances(near, np.arange(len(near.numbers))).values[:, : len(read_out)]
    for number in np.unique(near.numbers):  # each element has a constant of its own
        x[near.numbers == number] -= x[near.numbers == number].mean(axis=0)
    ridge = _RIDGE * np.linalg.norm(x) * np.eye(len(read_out))
    return as_floats(nnls(np.vstack([x, ridge]), np.append(x @ read_out, 0 * read_out))[0])


def with_morse(descriptor: DeepDescriptor, sample: Batch) -> DeepDescriptor:
    """Return the descriptor with the strengths that suit the forces of a sample of the frames.

    Pairs that the sample says little about follow the pairs of like elements. No strength is
    negative, so each curve has a wall and a well, or is zero.
    """
    elements, near = descriptor.named_elements, sample.near
    count, types = len(elements), type_table(elements)[near.numbers]
    modes = pair_modes(element_modes(elements, 1.0), _MOST_MODES).reshape(count, count, -1)
    modes = (modes + modes.swapaxes(0, 1)) / 2
    forces = np.zeros((len(types), 3, 2, modes.shape[2]))
    for kind, mode in np.ndindex(forces.shape[2:]):
        strengths = modes[..., mode, None] * np.eye(2)[kind]
        slopes = replace(descriptor, morse=strengths).morse_curves.energies(near)[1]
        gradient, found = np.zeros((len(slopes), 3)), np.zeros((len(types), 3, 1))
        add_along_pairs(near, np.ones(len(types)), slopes, gradient)
        spread_gradient(
            near, np.arange(len(slopes)), gradient[..., None], found, np.zeros((0, 6, 1))
        )
        forces[:, :, kind, mode] = found[..., 0]
    known, trust = np.isfinite(sample.forces), sample.trust.forces
    design = (trust[..., None, None] * forces)[known].reshape(-1, forces[0, 0].size)
    ridge = (
        _LABELS_TO_A_FACT * (sample.typical_force / _USUAL_STRENGTH) ** 2 * np.eye(design.shape[1])
    )
    solution = np.linalg.solve(design.T @ design + ridge, design.T @ (trust * sample.forces)[known])
    return replace(descriptor, morse=(modes @ solution.reshape(2, -1).T).clip(0))
