"""The sizes of a deep descriptor's network, and how its flat parameters make up its layers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from ase_gap._support.arrays import Floats, as_floats
from ase_gap._support.compiled.layers import Layer, chained
from ase_gap._support.elements import type_table
from ase_gap._support.errors import GAPError
from ase_gap._support.options import whole
from ase_gap._support.spec import Spec
from ase_gap.descriptors.bonds import BondLayer, Routes, Weighting
from ase_gap.descriptors.deep.activations import ActivationLayer, GateLayer, NormLayer
from ase_gap.descriptors.deep.linear import LinearLayer
from ase_gap.descriptors.deep.messages import Messages
from ase_gap.descriptors.deep.network import Network, Round
from ase_gap.descriptors.deep.products import DotLayer, ProductLayer
from ase_gap.descriptors.harmonics import recurrence_table

# Saved models rest on these two.
_NORM_LIMIT, _ACTIVATION_WIDTH = 3.0, 1.0
_MOST_L, _MOST_ROUNDS, _WIDEST = 6, 6, 1024


@dataclass(frozen=True, kw_only=True)
class Architecture(Spec, stored_as="architecture"):
    """The shape of a network. One round takes each atom through these steps:

        states of its neighbours → density → norm → "mix" → product → dot → "hidden" → activation

    After the last round come "features" and another activation. After any other, "gates" scale the
    product's channels, and "state" makes of them the atom's next state. The names in quotes are
    linear layers.

    Attributes
    ----------
    l_max : for each round, that of its density. A state has the lesser of the two that it joins.
    channels, products : how many channels a density has, and how many are multiplied.
    hidden, features : how many invariants the dense layer has, and the output.
    intervals : those of the radial splines.
    by_pair : whether each pair of elements has its radial functions, or only each sending element.
    """

    l_max: Sequence[int]
    channels: int
    products: int
    hidden: int
    features: int
    intervals: int
    by_pair: bool

    def __post_init__(self) -> None:
        self._settle(l_max=tuple(whole("l_max", l, 1, _MOST_L) for l in self.l_max))
        whole("the number of rounds", len(self.l_max), 1, _MOST_ROUNDS)
        whole("intervals", self.intervals, 1, _WIDEST)
        for name, lane in (("channels", 8), ("products", 16), ("hidden", 8), ("features", 8)):
            if whole(name, getattr(self, name), lane, _WIDEST) % lane:
                raise GAPError(f"{name} must be a multiple of {lane}.")

    def __str__(self) -> str:
        rounds = f"{len(self.l_max)} round{'s' * (len(self.l_max) > 1)}"
        degrees = " and ".join(map(str, dict.fromkeys(self.l_max)))
        return f"{rounds} of {self.channels} channels up to l = {degrees}"

    @cached_property
    def state_l_max(self) -> tuple[int, ...]:
        """For each round, the l_max of the states that it takes in."""
        return 0, *map(min, self.l_max, self.l_max[1:])

    def shapes(self, n_elements: int) -> dict[tuple[str, int], tuple[int, ...]]:
        """Return the shape of each array of parameters by its name and round, in their flat order.

        The first axis is that of the elements, or of the pairs (receiver, sender). The bias of the
        layer "mix" is called "mix bias", and so on.
        """
        channels, products, hidden = self.channels, self.products, self.hidden
        found: dict[tuple[str, int], tuple[int, ...]] = {
            ("embedding", 0): (n_elements, 3 * channels)
        }
        for index, (l_max, sent) in enumerate(zip(self.l_max, self.state_l_max, strict=True)):
            n_sets = n_elements ** (1 + self.by_pair)
            found["radial", index] = n_sets, self.intervals + 3, (l_max + sent + 2) * channels
            layers = {
                "mix": (l_max + 1, channels, 4 * products),
                "hidden": (1, (l_max + 2) * products, hidden),
            }
            if following := self.state_l_max[index + 1 :]:
                layers["gates"] = 1, hidden, (following[0] + 1) * products
                layers["state"] = following[0] + 1, products, 3 * channels
            else:
                layers["features"] = 1, hidden, self.features
            for name, shape in layers.items():
                found[name, index] = n_elements, *shape
                found[f"{name} bias", index] = n_elements, shape[-1]
        return found

    def count_parameters(self, n_elements: int) -> int:
        return sum(map(prod, self.shapes(n_elements).values()))

    def by_name(self, flat: Floats, n_elements: int) -> dict[tuple[str, int], Floats]:
        """Return views of flat parameters, or of a gradient in them, in their `shapes`."""
        found, start = {}, 0
        for key, shape in self.shapes(n_elements).items():
            found[key] = flat[start : (start := start + prod(shape))].reshape(shape)
        return found

    def network(self, cutoff: float, elements: Sequence[str], flat: Floats) -> Network:
        """Return the network that has these parameters."""
        arrays, types = self.by_name(as_floats(flat), len(elements)), type_table(elements)
        routes = Routes(np.zeros_like(types), np.zeros(1, dtype=np.int64), types)
        bonds = BondLayer(routes, Weighting(cutoff, cutoff, 0, 1.0, 0.0))
        first_set, rounds = types * len(elements) * self.by_pair, []
        for index, l_max in enumerate(self.l_max):
            messages = Messages(bonds, arrays["radial", index], first_set, recurrence_table(l_max))
            rounds.append(Round(messages, *self._chain(index, arrays, types), self.channels))
        return Network(arrays["embedding", 0], types, rounds)

    def _chain(
        self, index: int, arrays: Mapping[tuple[str, int], Floats], types: np.ndarray
    ) -> tuple[Layer, tuple[int, int]]:
        """Return the layers that a round applies to each atom, and the shape of their output."""

        def linear(place: int, name: str) -> LinearLayer:
            return LinearLayer.of(place, types, arrays[name, index], arrays[f"{name} bias", index])

        l_max, activation = self.l_max[index], ActivationLayer(_ACTIVATION_WIDTH)
        products = NormLayer(_NORM_LIMIT), linear(0, "mix"), ProductLayer.of(l_max)
        hidden = DotLayer(l_max), linear(1, "hidden"), activation
        if index + 1 == len(self.l_max):
            features = linear(2, "features"), activation
            return chained([*products, *hidden, *features]), (1, self.features)
        sent = self.state_l_max[index + 1]
        gate = GateLayer(chained([*hidden, linear(2, "gates")]), sent)
        return chained([*products, gate, linear(3, "state")]), ((sent + 1) ** 2, 3 * self.channels)
