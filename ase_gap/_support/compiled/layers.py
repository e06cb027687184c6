"""The contract of a layer of a site model, and the chain that joins layers.

A layer is a NamedTuple of arrays and numbers, with the methods of `Layer`. Those are written in the
Python that numba takes. They are compiled into whatever calls them, so a whole chain runs without
returning to the interpreter.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba.extending import overload
from numba.typed import List

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import OPTIONS, compiled, inlined

#: What stands for the gradient in the parameters, where that is not to be worked out.
NOT_WANTED = np.empty(0)


class Sites(NamedTuple):
    """The I atoms that a layer works on, which are all of one element.

    Attributes
    ----------
    centres : (I,) their indices in the structure.
    number : their atomic number.
    """

    centres: Ints
    number: int


@inlined
def next_sites(numbers: Ints, centres: Ints, most: int) -> Sites:
    """Return the first few of the centres, as far as they are of one element."""
    number, stop = numbers[centres[0]], 1
    while stop < min(most, len(centres)) and numbers[centres[stop]] == number:
        stop += 1
    return Sites(centres[:stop], number)


class Layer(Protocol):
    """A differentiable function y = f(x; θ) of some sites, whose parameters are θ.

    Below, E is any number that depends on y, and ``by_y`` is ∂E/∂y, in the shape of y.
    """

    @property
    def parameters(self) -> dict[str, Floats]:
        """The arrays θ that can be learnt, under names that no other layer uses."""

    def forward(self, sites: Sites, x: Any, /) -> tuple[Any, Any]:
        """Return y, and whatever the pull-back will need of this pass."""

    def pull_back(self, sites: Sites, saved: Any, by_y: Any, by_parameter: Floats, /) -> Any:
        """Return ∂E/∂x by the chain rule (backpropagation), and add ∂E/∂θ to `by_parameter`.

        There the `parameters` lie flat, one after another. It is empty unless they are being
        learnt. No other argument is changed.
        """


def forward(layer: Layer, sites: Sites, x: Any) -> tuple[Any, Any]:
    return layer.forward(sites, x)


def pull_back(layer: Layer, sites: Sites, saved: Any, by_y: Any, by_parameter: Floats) -> Any:
    return layer.pull_back(sites, saved, by_y, by_parameter)


# Compiled code cannot call a tuple's methods. It calls the functions above, which become them.
# Inlined, they spare it from counting the references to every array at each link of a chain.
_INLINED: Any = OPTIONS | {"forceinline": True}
_in_compiled_code: Any = partial(overload, jit_options=_INLINED, strict=False)
_in_compiled_code(forward)(lambda layer, sites, x: layer.instance_class.forward)
_in_compiled_code(pull_back)(
    lambda layer, sites, saved, by_y, by_parameter: layer.instance_class.pull_back
)


class Chain(NamedTuple):
    """The layer y = last(earlier(x)). `split` is how many parameters `earlier` has."""

    earlier: Any
    last: Any
    split: int

    @property
    def parameters(self) -> dict[str, Floats]:
        return self.earlier.parameters | self.last.parameters

    def forward(self, sites: Sites, x: Any) -> tuple[Any, Any]:
        middle, saved_earlier = forward(self.earlier, sites, x)
        y, saved_last = forward(self.last, sites, middle)
        return y, (saved_earlier, saved_last)

    def pull_back(self, sites: Sites, saved: Any, by_y: Any, by_parameter: Floats) -> Any:
        by_middle = pull_back(self.last, sites, saved[1], by_y, by_parameter[self.split :])
        return pull_back(self.earlier, sites, saved[0], by_middle, by_parameter[: self.split])


def chained(layers: Sequence[Layer]) -> Layer:
    """Return the one layer that applies these in turn.

    It is a balanced tree, since the compiler goes over a layer's code once for each link above it.
    """
    if len(layers) == 1:
        return layers[0]
    earlier = chained(layers[: len(layers) // 2])
    return Chain(earlier, chained(layers[len(layers) // 2 :]), count_parameters(earlier))


def count_parameters(layer: Layer) -> int:
    return sum(values.size for values in layer.parameters.values())


def by_name(layer: Layer, flat: Floats) -> dict[str, Floats]:
    """Return views of values that lie flat like a layer's parameters, in the shapes of those."""
    found = {}
    for name, values in layer.parameters.items():
        found[name], flat = flat[: values.size].reshape(values.shape), flat[values.size :]
    return found


@compiled
def handle_for(layer: Any) -> Any:
    """Return a list of one layer, or a like tuple, which goes into compiled code as one pointer.

    Handing over each of a chain's arrays would add a tenth to the step of a small structure.
    """
    handle = List()
    handle.append(layer)
    return handle
