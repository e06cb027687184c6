"""Every layer of a site model gives the same in Python and in libgap, forwards and backwards."""

from ctypes import c_size_t

import numpy as np
import pytest

from ase_gap._support.compiled.layers import NOT_WANTED, Sites
from ase_gap._support.elements import type_table
from ase_gap.descriptors.bonds import BondLayer
from ase_gap.descriptors.density import DensityLayer
from ase_gap.descriptors.overbonding import ExcessLayer
from ase_gap.formats.exported import layers
from ase_gap.formats.exported.arrays import sealed
from ase_gap.kernels.polynomial import PolynomialReadOut
from ase_gap.model.boundary import GradedReadOut
from ase_gap.model.fence_layer import FencedReadOut, Fences
from ase_gap.model.pair_layer import PairReadOut
from ase_gap.model.site_model import ENERGY
from tests.model import test_site_model as contract
from tests.model.test_bounding_fence import CASES, fenced, with_floors
from tests.native.library import OK, address, library, needs_compiler
from tests.support import assert_close, mixed_soap

pytestmark = [pytest.mark.slow, needs_compiler]
NEAR, ELEMENTS = contract.NEAR, {"C": 6, "Si": 14}


def network_layer(make):
    def case(sites):
        x = np.random.default_rng(0).normal(size=(len(sites.centres), 9, 64))
        return make({}), layers.layers_of(make({}), sites.number), x

    return case


def invariants(normalises):
    def case(sites):
        layer = mixed_soap().invariant_layer._replace(normalises=normalises)
        coefficients = mixed_soap().densities(NEAR, sites.centres)[2]
        return layer, layers.layers_of(layer, sites.number), coefficients

    return case


def read_out(fence_case=None, is_graded=False):
    def case(sites):
        model, types = fenced(fence_case if fence_case in CASES else "inside"), type_table(ELEMENTS)
        model = with_floors(model) if fence_case == "floors" else model
        copy, sums = types[sites.number], [term.polynomial for term in model.terms]
        layer, written = PolynomialReadOut.of(sums, types), layers.polynomial(sums[copy])
        if fence_case:
            layer = FencedReadOut(layer, Fences.of(model.fence))
            written = layers.fenced(written, model.fence[copy])
        if is_graded:
            layer = GradedReadOut.of(layer, types, model.all_boundaries)
            written = layers.graded(written, model.all_boundaries[copy])
        return layer, [written], mixed_soap().instances(NEAR, sites.centres).values

    return case


#: For some sites, each gives a layer, the same as it is exported, and an input.
MIRRORED = {name: network_layer(make) for name, make in contract.LAYERS.items()}
MIRRORED |= {"invariants": invariants(False), "invariants, normalised": invariants(True)}
MIRRORED |= {"polynomial": read_out(), "fenced, with floors": read_out("floors")}
MIRRORED |= {f"fenced, {case}": read_out(case) for case in CASES}
MIRRORED["graded"] = read_out("all at once", is_graded=True)


def sites_of(number, count):
    return Sites(np.flatnonzero(NEAR.numbers == number)[:count], number)


def test_no_layer_is_left_out():
    """Four take bonds, which libgap finds itself. test_library.py covers those."""
    made = [case(sites_of(6, 1))[0] for case in MIRRORED.values()]
    tested = {type(getattr(layer, "last", layer)) for layer in made}
    assert contract.layer_classes() == tested | {BondLayer, DensityLayer, ExcessLayer, PairReadOut}


@pytest.mark.parametrize(("number", "count"), [(6, 1), (14, 17)])
@pytest.mark.parametrize("name", MIRRORED)
def test_both_directions_agree(name, number, count):
    sites = sites_of(number, count)
    layer, written, x = MIRRORED[name](sites)
    y, saved = contract._forward(layer, sites, x)
    by_y = np.random.default_rng(1).normal(size=y.shape)
    if x.ndim == 2:  # a read-out, of which libgap gives all three outputs and pulls back one
        by_y = np.zeros((count, 3))
        by_y[:, ENERGY] = np.arange(count) - 2.5
    by_x = contract._pull_back(layer, sites, saved, by_y[:, : y.shape[1]].copy(), NOT_WANTED)

    content, found, found_by_x = sealed(layers.chain(written)), by_y + np.nan, x + np.nan
    sizes = count, x.shape[1] if x.ndim == 3 else 1, x.shape[-1]
    arrays = map(address, (x, found, by_y, found_by_x))
    assert library().probe_layers(content, c_size_t(len(content)), *sizes, *arrays) == OK
    assert_close(found[:, : y.shape[1]], y, 1e-12 * np.abs(y).max())
    if name.startswith("invariants"):  # Python leaves the channels that no component uses unwritten
        used = np.arange(x.shape[2]) < np.repeat(layer.layout.widths, [1, 3, 5])[:, None]
        by_x = np.where(used, by_x, 0)
    assert np.abs(by_x).max() > 1e-3
    assert_close(found_by_x, by_x[..., : x.shape[-1]], 1e-12 * np.abs(by_x).max())
