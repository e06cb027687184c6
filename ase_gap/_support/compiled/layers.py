"""The contract of a layer of a site model, and the chain that joins layers.

A layer is a NamedTuple of arrays and numbers, with the methods of `Layer`. Those are written in the
Python that numba takes. They are compiled into whatever calls them, so a whole chain runs without
returning to the interpreter.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from numba.extending import overload

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import OPTIONS


class Sites(NamedTuple):
    """The I atoms that a layer works on, which are all of one element.

    Attributes
    ----------
    centres : (I,) their indices in the structure.
    number : their atomic number.
    """

    centres: Ints
    number: int


class Layer(Protocol):
    """A differentiable function y = f(x; θ) of some sites, whose parameters are θ.

    Below, E is any number that depends on y, and ``by_y`` is ∂E/∂y, in the shape of y.
    """

    @property
    def parameters(self) -> dict[str, Floats]:
        """The arrays θ that can be learnt, under names that no other layer uses."""

    def forward(self, sites: Sites, x: Any, /) -> tuple[Any, Any]:
        """Return y, and whatever the other two methods will need of this pass."""

    def pull_back(self, sites: Sites, saved: Any, by_y: Any, /) -> Any:
        """Return ∂E/∂x, by the chain rule. It changes none of its arguments."""

    def add_gradient(self, sites: Sites, saved: Any, by_y: Any, out: Floats, /) -> None:
        """Add ∂E/∂θ to `out`, in which the `parameters` lie flat, one after another."""


def forward(layer: Layer, sites: Sites, x: Any) -> tuple[Any, Any]:
    return layer.forward(sites, x)


def pull_back(layer: Layer, sites: Sites, saved: Any, by_y: Any) -> Any:
    return layer.pull_back(sites, saved, by_y)


def add_gradient(layer: Layer, sites: Sites, saved: Any, by_y: Any, out: Floats) -> None:
    layer.add_gradient(sites, saved, by_y, out)


# Compiled code cannot call a tuple's methods. It calls the functions above, which become them.
# Inlined, they spare it from counting the references to every array at each link of a chain.
_INLINED: Any = OPTIONS | {"forceinline": True}
_in_compiled_code: Any = partial(overload, jit_options=_INLINED, strict=False)
_in_compiled_code(forward)(lambda layer, sites, x: layer.instance_class.forward)
_in_compiled_code(pull_back)(lambda layer, sites, saved, by_y: layer.instance_class.pull_back)
_in_compiled_code(add_gradient)(
    lambda layer, sites, saved, by_y, out: layer.instance_class.add_gradient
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

    def pull_back(self, sites: Sites, saved: Any, by_y: Any) -> Any:
        return pull_back(self.earlier, sites, saved[0], pull_back(self.last, sites, saved[1], by_y))

    def add_gradient(self, sites: Sites, saved: Any, by_y: Any, out: Floats) -> None:
        add_gradient(self.last, sites, saved[1], by_y, out[self.split :])
        if self.split:
            by_middle = pull_back(self.last, sites, saved[1], by_y)
            add_gradient(self.earlier, sites, saved[0], by_middle, out[: self.split])


def chained(layers: Sequence[Layer]) -> Layer:
    """Return the one layer that applies these in turn."""
    chain, *later = layers
    for layer in later:
        chain = Chain(chain, layer, count_parameters(chain))
    return chain


def count_parameters(layer: Layer) -> int:
    return sum(values.size for values in layer.parameters.values())
