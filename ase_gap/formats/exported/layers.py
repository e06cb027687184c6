"""The layers of a site model as libgap reads them, each with the parameters of one element."""

from collections.abc import Sequence
from functools import partial, singledispatch
from typing import Any

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled.layers import Chain
from ase_gap.descriptors.bonds import BondLayer, bond_weights
from ase_gap.descriptors.deep.activations import ActivationLayer, GateLayer, NormLayer
from ase_gap.descriptors.deep.linear import LinearLayer
from ase_gap.descriptors.deep.messages import Messages
from ase_gap.descriptors.deep.products import DotLayer, ProductLayer
from ase_gap.descriptors.density import DensityLayer
from ase_gap.descriptors.power_spectrum import InvariantLayer
from ase_gap.formats.exported.arrays import counted, distinct, integers, reals, text
from ase_gap.formats.exported.curves import curves, sampled
from ase_gap.geometry.neighbours import COINCIDENT
from ase_gap.kernels.polynomial import PolynomialSum
from ase_gap.model import Boundary, BoundingFence, FenceTerm
from ase_gap.model.novelty import Ellipsoid

_RAMPS = "threshold", "slope", "far_start", "far_width", "far_slope", "knee"


def layer(kind: str, *arrays: bytes) -> bytes:
    return b"".join([text("layer", kind), *arrays])


def chain(layers: Sequence[bytes]) -> bytes:
    return counted("layers", layers)


@singledispatch
def layers_of(given: Any, number: int) -> list[bytes]:
    """Write a layer, or those of a chain, for the sites of one atomic number."""
    raise NotImplementedError(f"libgap has no counterpart of {type(given).__name__}.")


@layers_of.register
def _chain(given: Chain, number: int) -> list[bytes]:
    return layers_of(given.earlier, number) + layers_of(given.last, number)


@layers_of.register
def _invariant(given: InvariantLayer, number: int) -> list[bytes]:
    degree, first, second, scale, widths = given.layout
    indices = integers("l", degree), integers("channels", np.column_stack([first, second]))
    factors = reals("scales", scale), reals("constant", given.constant)
    spectrum = layer("invariant", integers("channels_of_l", widths), *indices, *factors)
    return [spectrum, *[layer("normalise")] * given.normalises]


@layers_of.register
def _linear(given: LinearLayer, number: int) -> list[bytes]:
    copy = given.copy_for[number]
    by_l = (reals("weights", weights) for weights in given.weights[copy])
    return [layer("linear", reals("bias", given.bias[copy, None]), *by_l)]


@layers_of.register
def _activation(given: ActivationLayer, number: int) -> list[bytes]:
    return [layer("activation", reals("width", given.width))]


@layers_of.register
def _norm(given: NormLayer, number: int) -> list[bytes]:
    return [layer("norm", reals("limit", given.limit))]


@layers_of.register
def _product(given: ProductLayer, number: int) -> list[bytes]:
    starts, first, second, values = given.to_product
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    indices = integers("gaunt_indices", np.column_stack([rows, first, second]))
    return [layer("product", indices, reals("gaunt_values", values))]


@layers_of.register
def _dot(given: DotLayer, number: int) -> list[bytes]:
    return [layer("dot")]


@layers_of.register
def _gate(given: GateLayer, number: int) -> list[bytes]:
    return [layer("gate", chain(layers_of(given.inner, number)), integers("l_max", given.l_max))]


def polynomial(given: PolynomialSum) -> bytes:
    (scale, offset, zeta), points, heights = given
    if zeta == 1 and not offset:  # one point does as well, with no terms that cancel
        points, heights = (heights @ points)[None], np.ones(1)
    sums = reals("points", points), reals("heights", scale * heights[None])
    return layer("polynomial", *sums, reals("offset", offset), reals("zeta", zeta))


def linear_read_out(slopes: Floats) -> bytes:
    """Write the read-out ε = `slopes` · x."""
    return polynomial(PolynomialSum((1.0, 0.0, 1.0), slopes[None], np.ones(1)))


def fenced(read_out: bytes, fence: FenceTerm) -> bytes:
    arrays = [reals(name, getattr(fence, name)) for name in _RAMPS]
    if np.isfinite(fence.limits).all():
        arrays.append(reals("bounds", fence.limits))
    if np.isfinite(fence.clamped_from):
        arrays.append(reals("clamp", fence.clamped_from))
    if isinstance(fence, BoundingFence) and fence.rising_floor is not None:
        arrays.append(reals("rising_floor", fence.rising_floor))
    if len(floors := fence.floors):
        arrays += reals("floor_normals", floors[:, :-1]), reals("floor_levels", floors[:, -1])
    return layer("fenced", chain([read_out]), _ellipsoid(fence.ellipsoid), *arrays)


def graded(read_out: bytes, boundary: Boundary) -> bytes:
    edge = reals("edge", boundary.edge)
    return layer("graded", chain([read_out]), _ellipsoid(boundary.ellipsoid), edge)


def density(first: BondLayer, given: DensityLayer, numbers: Ints) -> bytes:
    """Write the step from bonds to SOAP's coefficients, for a model of these atomic numbers."""
    polynomials, spacing, starts = given.table
    knots = spacing * np.arange(polynomials.shape[1] + 1)
    knots[-1] = max(knots[-1], first.weighting.cutoff)  # which round-off may have left out
    sets = [curves(knots, polynomials[n, ..., : starts[-1]]) for n in first.routes.sets[numbers]]
    centre = np.zeros((len(numbers), given.n_columns))
    centre[:, : given.centre.shape[1]] = given.centre[numbers]
    return b"".join(
        [
            _bonds(first, given.recurrence),
            distinct("set_of_element", sets, [-1]),
            integers("first_function_of_l", starts),
            reals("centre", centre),
            integers("first_channels", first.routes.used),
            integers("first_channel_of_element", first.routes.columns[numbers]),
        ]
    )


def messages(given: Messages, numbers: Ints) -> bytes:
    indices = given.first_set[numbers, None] + given.bonds.routes.sets[numbers]
    sets = [reals("splines", given.radial[index]) for index in indices.flat]
    return _bonds(given.bonds, given.recurrence) + distinct("set_of_pair", sets, indices.shape)


def _bonds(given: BondLayer, recurrence: Floats) -> bytes:
    cutoff, width = given.weighting[:2]
    weights = sampled(partial(bond_weights, given.weighting), COINCIDENT, cutoff, [cutoff - width])
    return weights + reals("recurrence", recurrence)


def _ellipsoid(given: Ellipsoid) -> bytes:
    axes = given.axes if given.axes.size else np.zeros((len(given.mean), 1))
    return reals("mean", given.mean[None]) + reals("axes", axes)
