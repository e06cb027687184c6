"""The contract of every layer of a site model. A new layer needs one entry in CHAINS or LAYERS."""

import importlib
import pkgutil
import sys
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numba
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ase_gap
from ase_gap import GAPModel
from ase_gap._support.compiled.layers import (
    NOT_WANTED,
    Chain,
    Sites,
    by_name,
    count_parameters,
    forward,
    pull_back,
)
from ase_gap._support.elements import type_table
from ase_gap.descriptors import SOAP, Distance2b
from ase_gap.descriptors.deep.activations import ActivationLayer, GateLayer, NormLayer
from ase_gap.descriptors.deep.linear import LinearLayer
from ase_gap.descriptors.deep.products import DotLayer, ProductLayer
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.kernels.polynomial import PolynomialSum
from ase_gap.model.groups import TermGroup
from ase_gap.model.pair_layer import PairReadOut
from ase_gap.model.site_model import ENERGY, SiteModel, read_out_for
from ase_gap.potential import GRADE, predict
from tests.model.test_bounding_fence import ATOMS, CASES, fenced, with_floors
from tests.native.models import overbonding_fence
from tests.support import assert_close, copper, mixed_soap, random_model

NEAR = neighbours_within(ATOMS, 3.6)
CENTRES = NEAR.numbers.argsort(kind="stable")


PLAIN = SOAP(cutoff=3.6, n_max=3, l_max=2, atom_sigma=0.5, covariance_sigma0=0.2)
PAIR, GAUSSIAN = Distance2b(cutoff=3.6), SquaredExponential(theta=0.4, delta=0.7, f0=0.3)


def densities(steps, descriptor):
    bonds, density, invariants = descriptor.site_layers
    table = density.table._replace(polynomials=density.table.polynomials + steps.get("radial", 0))
    centre = density.centre + steps.get("centre", 0)
    return bonds, density._replace(table=table, centre=centre), invariants


def environment_chain(model, steps, zeta=4.0, is_graded=False):
    sums = [term.polynomial for term in model.terms]
    count = min(len(one.points) for one in sums)
    points = np.array([one.points[:count] for one in sums]) + steps.get("points", 0)
    sums = [
        PolynomialSum((*one.form[:2], zeta), moved, one.heights[:count])
        for one, moved in zip(sums, points, strict=True)
    ]
    last = read_out_for(
        sums, type_table(["C", "Si"]), model.fence, model.all_boundaries * is_graded
    )
    return [*densities(steps, model.terms[0].descriptor), last]


@cache
def floored():
    return with_floors(random_model(PLAIN, Polynomial(zeta=4, delta=3)))


def pair_chain(steps):
    terms, copy_for = random_model(PAIR, GAUSSIAN).terms, np.full((119, 119), -1)
    copy_for[np.ix_([6, 14], [6, 14])] = [[0, 1], [1, -1]]
    return [*PAIR.site_layers, PairReadOut.of(terms, copy_for)]


def overbonded():
    return GAPModel(terms=(), e0={"C": 0, "Si": 0}, fence=(overbonding_fence(contacts=True),))


def excess_chain(steps):
    (part,), points = overbonded().fence, np.reshape(1.0 + steps.get("points", 0), (1, 1))
    line, copy_for = PolynomialSum((1.0, 0.0, 1.0), points, np.ones(1)), np.zeros(119, dtype=int)
    return [*part.descriptor.site_layers, read_out_for([line], copy_for, [part])]


#: Each gives the layers of a chain, with some `steps` added to the parameters of those names.
CHAINS = {
    "quartic": lambda steps: environment_chain(fenced("inside").without_fence(), steps),
    "quadratic": lambda steps: environment_chain(fenced("inside").without_fence(), steps, 2.0),
    "fenced": lambda steps: environment_chain(fenced("all at once"), steps),
    "graded": lambda steps: environment_chain(fenced("inside").unfenced, steps, is_graded=True),
    "normalised and floored": lambda steps: environment_chain(floored(), steps),
    "pair": pair_chain,
    "excess bonds": excess_chain,
}
every_chain = pytest.mark.parametrize("layers", CHAINS.values(), ids=CHAINS)


def linear(steps, shape=(2, 3, 64, 16)):
    rng = np.random.default_rng(1)
    weights = rng.normal(size=shape) / 8 + steps.get("weights 0", 0)
    bias = rng.normal(size=(2, shape[-1])) + steps.get("bias 0", 0)
    return LinearLayer.of(0, type_table(["C", "Si"]), weights, bias)


#: The layers of a network, each of which takes (I, 9, 64) equivariant features.
LAYERS = {
    "linear": linear,
    "product": lambda steps: ProductLayer.of(2),
    "dot": lambda steps: DotLayer(2),
    "norm": lambda steps: NormLayer(0.7),
    "activation": lambda steps: Chain(DotLayer(2), ActivationLayer(1.0), 0),
    "gate": lambda steps: GateLayer(Chain(DotLayer(2), linear(steps, (2, 1, 128, 32)), 0), 1),
}


def site_model(layers, **steps):
    return SiteModel(layers(steps))


def with_vectors(vectors):
    return replace(NEAR, vectors=vectors, distances=np.linalg.norm(vectors, axis=1))


def layer_classes():
    names = (found.name for found in pkgutil.walk_packages(ase_gap.__path__, "ase_gap."))
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    classes = {kind for one in modules for kind in vars(one).values() if isinstance(kind, type)}
    written = {kind for kind in classes if issubclass(kind, tuple) and hasattr(kind, "pull_back")}
    return written - {Chain}


def test_every_layer_of_the_package_is_in_a_chain():
    tested = [layer for layers in CHAINS.values() for layer in layers({})]
    for layer in tested:  # the list grows by the layers that others wrap
        tested += [layer.read_out] if hasattr(layer, "read_out") else []
    tested += [getattr(layer({}), "last", layer({})) for layer in LAYERS.values()]
    assert layer_classes() == set(map(type, tested))


_forward = numba.njit(lambda layer, sites, x: forward(layer, sites, x))
_pull_back = numba.njit(lambda layer, sites, saved, y, out: pull_back(layer, sites, saved, y, out))


@pytest.mark.slow
@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_both_gradients_of_a_networks_layer_match_finite_differences(make):
    rng, sites, layer = np.random.default_rng(0), Sites(np.arange(7), 14), make({})
    x = rng.normal(size=(7, 9, 64))
    y, saved = _forward(layer, sites, x)
    by_y, flat = rng.normal(size=y.shape), np.zeros(count_parameters(layer))
    by_x = _pull_back(layer, sites, saved, by_y, flat)
    assert_close(_pull_back(layer, sites, saved, by_y, NOT_WANTED), by_x, 0)
    for name, gradient in {"x": by_x, **by_name(layer, flat)}.items():
        step = 1e-6 * rng.normal(size=gradient.shape)
        above, below = (
            _forward(make({name: h}), sites, x + h if name == "x" else x)[0] for h in (step, -step)
        )
        expected = np.sum(by_y * (above - below)) / 2
        assert np.sum(gradient * step) == pytest.approx(expected, 1e-6), name


@every_chain
def test_the_pull_back_of_every_output_matches_finite_differences(layers):
    chain, rng = site_model(layers).chain, np.random.default_rng(0)
    sites, step = Sites(CENTRES[:20], 6), 1e-6 * rng.normal(size=NEAR.vectors.shape)
    outputs, saved = chain.forward(sites, NEAR.arrays)
    by_output = rng.normal(size=outputs.shape)
    pairs, gradient = chain.pull_back(sites, saved, by_output, NOT_WANTED)
    above, below = (
        chain.forward(sites, with_vectors(NEAR.vectors + h).arrays)[0] for h in (step, -step)
    )
    expected = np.sum(by_output * (above - below)) / 2
    assert np.sum(gradient * step[pairs]) == pytest.approx(expected, 1e-6)
    assert_close(chain.pull_back(sites, saved, by_output, NOT_WANTED)[1], gradient, 0)


@pytest.mark.slow
@every_chain
def test_the_gradient_in_every_parameter_matches_finite_differences(layers):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=len(CENTRES))
    flat = np.zeros(count_parameters((site := site_model(layers)).chain))
    site.evaluate(NEAR, weights, flat)
    for name, gradient in by_name(site.chain, flat).items():
        step = 1e-7 * rng.normal(size=gradient.shape)
        above, below = (site_model(layers, **{name: h}).evaluate(NEAR)[0] for h in (step, -step))
        expected = weights @ (above - below)[ENERGY] / 2
        assert np.sum(gradient * step) == pytest.approx(expected, 1e-5), name


@every_chain
def test_no_rotation_changes_the_outputs(layers):
    site, turn = site_model(layers), Rotation.from_rotvec([0.3, 1, -2]).as_matrix()
    outputs = site.evaluate(NEAR)[0]
    turned = site.evaluate(with_vectors(NEAR.vectors @ -turn))[0]
    assert np.ptp(outputs[ENERGY]) > 0.01
    assert_close(turned, outputs, 1e-9)


def some_terms(model, *indices):
    fence = [model.fence[index] for index in indices] if model.fence else []
    return replace(model, terms=[model.terms[index] for index in indices], fence=fence)


def with_an_empty_term(model):
    first = model.terms[0]
    empty = first.on_points(first.descriptor, first.kernel, first.sparse_points[:0])
    return replace(model, terms=(empty, *model.terms[1:]))


MODELS = {f"mixed, {case}": partial(fenced, case) for case in CASES} | {
    "plain, with ramps and floors": floored,
    "plain, for one element": lambda: some_terms(floored(), 1),
    "a fence alone": lambda: replace(floored(), terms=()),
    "a fence against extra bonds": overbonded,
    "pairs": lambda: random_model(PAIR, GAUSSIAN),
    "pairs with a gap": lambda: some_terms(random_model(PAIR, GAUSSIAN), 0, 1),
    "pairs, one of which has no points": lambda: with_an_empty_term(random_model(PAIR, GAUSSIAN)),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_a_site_model_gives_what_the_general_path_does(make, monkeypatch):
    model, large = make(), ATOMS.repeat((3, 3, 2))
    chained = predict(model, large, ["stresses", GRADE], threads=2)
    assert model.graded_groups[-1].as_site_model()
    assert_close(chained.energy - predict(model.unfenced, large).energy, chained.fence_energy, 1e-8)
    monkeypatch.setattr(TermGroup, "as_site_model", lambda group: None)
    general = predict(replace(model), large, ["stresses", GRADE])
    for name in ("energies", "forces", "virials", "grades"):
        assert_close(getattr(chained, name), getattr(general, name), 1e-10)
    assert_close(chained.fence_energy, general.fence_energy, 1e-9)


@pytest.mark.parametrize(
    ("descriptor", "kernel"),
    [
        (replace(PAIR, exponents=(2,)), GAUSSIAN),
        (replace(PAIR, tail_exponent=1), GAUSSIAN),
        (PAIR, Polynomial(zeta=2)),
        (PLAIN, GAUSSIAN),
        (replace(PLAIN, average=True), Polynomial(zeta=2)),
    ],
)
def test_terms_that_no_layer_states_take_the_general_path(descriptor, kernel):
    assert not any(group.as_site_model() for group in random_model(descriptor, kernel).groups)


def test_a_force_call_of_an_automatic_model_stays_short(cold):
    """A reader should be able to follow one step through the package."""
    atoms, package, classes, modules = copper(20), str(Path(ase_gap.__file__).parent), set(), set()
    atoms.calc = ase_gap.GAPCalculator(cold)
    atoms.get_forces()
    atoms.get_forces()  # the first comparison of two structures fills a cache

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(package):
            modules.add(frame.f_code.co_filename)
            classes.update(frame.f_code.co_qualname.split(".<locals>")[0].split(".")[:-1])

    atoms.positions[0] += 1e-4
    sys.setprofile(note)
    try:
        atoms.get_forces()
    finally:
        sys.setprofile(None)
    assert "SiteModel" in classes and len(classes) <= 11 and len(modules) <= 14, (classes, modules)


def test_a_users_subclass_keeps_the_site_model_unless_it_changes_the_mathematics():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Renamed(MixedSOAP, name="test_renamed_mixed_soap"):
        pass

    @dataclass(frozen=True, kw_only=True)
    class Doubled(Polynomial, name="test_doubled_polynomial"):
        def matrix(self, x, y):
            return 2 * super().matrix(x, y)

        def gradient(self, x, y):
            return 2 * super().gradient(x, y)

    descriptor = Renamed(**mixed_soap().__getstate__())
    assert random_model(descriptor, Polynomial(zeta=2)).groups[0].as_site_model()
    assert not random_model(descriptor, Doubled(zeta=2)).groups[0].as_site_model()
