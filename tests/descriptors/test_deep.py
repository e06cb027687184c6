"""The deep descriptor, with random parameters that hide no error behind a good fit."""

import functools
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.data import covalent_radii
from ase.neighborlist import neighbor_list
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from ase_gap import GAPCalculator, GAPError, GAPModel, Noise
from ase_gap.data.labels import read_examples
from ase_gap.data.noise import weigh
from ase_gap.descriptors.deep import network
from ase_gap.fitting.linear.rows import weighted_rows
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.geometry.patches import PATCH_SIZE
from ase_gap.kernels import Polynomial
from tests.support import (
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    deep_descriptor,
    label,
    random_model,
    shaken,
)

pytestmark = pytest.mark.slow

SHAPES = {
    "usual": {"l_max": (3, 3), "channels": 16},
    "one round": {"l_max": (4,), "products": 32},
    "three rounds, by sender": {"l_max": (2, 3, 1), "by_pair": False},
}
every_shape = pytest.mark.parametrize("shape", SHAPES)


@functools.cache
def model_for(shape):
    return random_model(deep_descriptor(**SHAPES[shape]), Polynomial(zeta=2, sigma0=1))


def harmonics(l_max, units):
    """Real harmonics from scipy, whose signs differ from ours."""
    polar, azimuth = np.arccos(units[:, 2]), np.arctan2(units[:, 1], units[:, 0])
    columns = []
    for l in range(l_max + 1):
        for m in range(-l, l + 1):
            y = sph_harm_y(l, abs(m), polar, azimuth) * (2**0.5 if m else 1)
            columns.append(y.imag if m < 0 else y.real)
    return np.column_stack(columns)


def gaunt(l_max, degrees):
    z, weights = np.polynomial.legendre.leggauss(12)
    z, phi = (axis.ravel() for axis in np.meshgrid(z, np.arange(24) * np.pi / 12))
    ring = np.sqrt(1 - z**2)
    y = harmonics(l_max, np.column_stack([ring * np.cos(phi), ring * np.sin(phi), z]))
    tensor = np.einsum("g,ga,gb,gc->abc", np.tile(weights, 24), y, y, y)
    for triple in product(range(l_max + 1), repeat=3):
        block = np.ix_(*(degrees == l for l in triple))
        size = np.linalg.norm(tensor[block]) / (2 * triple[0] + 1) ** 0.5
        tensor[block] *= (sum(triple) <= 6 and size > 1e-8) / max(size, 1e-8)
    return tensor / np.linalg.norm(tensor, axis=(1, 2), keepdims=True).clip(1)


def by_the_formulae(descriptor, atoms):
    """The equations of docs/theory.md, in plain numpy."""
    shape, cutoff = descriptor.architecture, descriptor.cutoff
    arrays, kinds = shape.by_name(descriptor.parameters, 2), (atoms.numbers == 14).astype(int)
    i, j, r, vectors = neighbor_list("ijdD", atoms, cutoff)
    knots = np.arange(-3, shape.intervals + 4) * cutoff / shape.intervals
    splines = (
        BSpline.design_matrix(r, knots, 3).toarray() * np.cos(np.pi / 2 * r / cutoff)[:, None] ** 2
    )
    state = arrays["embedding", 0][kinds, None]

    def activation(x):
        return x * (1 + x / np.hypot(x, 1)) / 2

    def linear(name, x):
        weights = arrays[name, index][kinds][:, degrees[: x.shape[1]]]
        y = np.einsum("imc,imcd->imd", x, weights)
        y[:, 0] += arrays[f"{name} bias", index][kinds]
        return y

    for index, l_max in enumerate(shape.l_max):
        degrees = np.repeat(np.arange(l_max + 1), 2 * np.arange(l_max + 1) + 1)
        y, sent = harmonics(l_max, vectors / r[:, None]), state.shape[1]
        table = arrays["radial", index][2 * kinds[i] * shape.by_pair + kinds[j]]
        radial = np.einsum("pk,pkf->pf", splines, table).reshape(len(r), -1, shape.channels)
        kept, carried, evaluated = np.split(state, 3, axis=2)
        along = np.einsum("pmc,pm->pc", evaluated[j], y[:, :sent])
        messages = radial[:, degrees] * y[..., None] * along[:, None]
        messages[:, :sent] += radial[:, l_max + 1 + degrees[:sent]] * carried[j]
        density = np.zeros((len(atoms), *messages.shape[1:]))
        density[:, :sent] = kept
        np.add.at(density, i, messages)
        density /= np.sqrt(1 + np.mean(density**2, axis=(1, 2), keepdims=True) / 9)
        x, w, u, v = np.split(linear("mix", density), 4, axis=2)
        z = x + np.einsum("mab,iac,ibc->imc", gaunt(l_max, degrees), u, v)
        dots = [(z * w)[:, degrees == l].sum(1) / (2 * l + 1) ** 0.5 for l in range(l_max + 1)]
        hidden = activation(linear("hidden", np.hstack([*dots, z[:, 0]])[:, None]))
        if ("gates", index) not in arrays:
            return activation(linear("features", hidden))[:, 0]
        gates = linear("gates", hidden).reshape(len(atoms), -1, shape.products)
        rows = gates.shape[1] ** 2
        z[:, 0] = 1
        state = linear("state", gates[:, degrees[:rows]] * z[:, :rows])


@every_shape
def test_the_features_are_those_of_the_formulae(shape):
    descriptor, atoms = deep_descriptor(**SHAPES[shape]), carbide()
    found, expected = descriptor.compute(atoms).values, by_the_formulae(descriptor, atoms)
    assert np.ptp(expected, axis=0).max() > 0.05
    assert_close(found[:, :-3], expected, 1e-11)
    assert_close(found[:, -2:], atoms.numbers[:, None] == [6, 14], 0)


@pytest.mark.parametrize("width", [1.0, 1.4])
def test_the_morse_energy_has_its_closed_form_and_fades(width):
    length, deep = covalent_radii[[6, 14]].sum(), replace(deep_descriptor(), morse_fade=width)
    for r, fade in ((1.6, 1), (length + 0.3 + width / 2, 0.5), (length + 0.31 + width, 0)):
        e = np.exp(-3.6 / length * (r - length))
        found = deep.compute(Atoms("CSi", [(0, 0, 0), (0, 0, r)])).values[:, -3]
        assert_close(found, fade * (0.1 * e**2 - 0.3 * e) / 2, 1e-13)


@every_shape
@pytest.mark.parametrize("cell", awkward_cells())
def test_forces_and_stress_match_finite_differences(shape, cell):
    assert_matches_finite_differences(attach(awkward_cells()[cell], model_for(shape)), 1e-7)


@every_shape
def test_the_gradient_in_every_array_of_parameters_matches_finite_differences(shape):
    descriptor, rng = deep_descriptor(**SHAPES[shape]), np.random.default_rng(0)
    near, centres = neighbours_within(carbide().repeat((3, 1, 1)), 3.6), np.array([0, 1, 5])
    weights, flat = rng.normal(size=(3, 8)), np.zeros(len(descriptor.parameters))
    descriptor.instances(near, centres).forward_pass.pull_back(weights, flat, moves=False)
    for name in descriptor.architecture.shapes(2):
        part = descriptor.architecture.by_name(step := np.zeros_like(flat), 2)[name]
        part += 1e-6 * rng.normal(size=part.shape)
        above, below = (
            replace(descriptor, parameters=descriptor.parameters + h)
            .instances(near, centres)
            .values
            for h in (step, -step)
        )
        assert flat @ step == pytest.approx(np.sum(weights * (above - below)[:, :8]) / 2, 1e-5), (
            name
        )


@every_shape
def test_no_rotation_reflection_order_or_supercell_changes_anything(shape):
    before, turn = attach(carbide(), model_for(shape)), -Rotation.from_rotvec([1, 2, 3]).as_matrix()
    order = np.random.default_rng(0).permutation(24)
    after = attach(before.repeat((1, 2, 3))[order], model_for(shape))
    after.positions, after.cell = after.positions @ turn + 5, after.cell @ turn
    assert_close(after.get_potential_energies(), before.get_potential_energies()[order % 4], 1e-10)
    assert_close(after.get_forces(), before.get_forces()[order % 4] @ turn, 1e-10)
    assert_close(after.get_stress(False), turn.T @ before.get_stress(False) @ turn, 1e-10)
    assert_close(after.get_stresses().sum(axis=0), after.get_stress(), 1e-11)


@every_shape
def test_an_energy_reaches_exactly_as_far_as_is_declared(shape):
    model, rounds = model_for(shape), len(SHAPES[shape]["l_max"])
    extent = model.range_among(np.array([6, 14]))
    assert extent[:3] == (False, 3.6 * rounds, 7.2 * rounds)
    chain = Atoms("Si6", np.outer(np.arange(6), [2.3, 0, 0]))
    energies = [attach(chain[:n], model).get_potential_energies()[0] for n in range(1, 7)]
    assert (np.abs(np.diff(energies)) > 1e-13).tolist() == [n < rounds for n in range(5)]


@every_shape
def test_a_cell_large_enough_for_patches_gives_the_forces_of_its_parts(shape):
    small = attach(carbide(), model_for(shape))
    count = int(np.cbrt(4 * PATCH_SIZE / len(small))) + 1
    forces = attach(carbide().repeat(count), model_for(shape)).get_forces()
    assert_close(forces, np.tile(small.get_forces(), (count**3, 1)), 1e-9)


def test_it_is_smooth_where_an_atom_crosses_the_cutoff():
    inside, outside = (
        attach(Atoms("SiCSi", [(0, 0, 0), (-1.7, 0.6, 0), (r, 0, 0)]), model_for("usual"))
        for r in (3.6 - 1e-8, 3.6 + 1e-8)
    )
    assert_close(inside.get_potential_energy(), outside.get_potential_energy(), 1e-12)
    assert_close(inside.get_forces(), outside.get_forces(), 1e-6)


@every_shape
def test_neither_threads_nor_running_the_layers_twice_change_a_bit(shape, monkeypatch):
    atoms = shaken(carbide().repeat(3), 0)
    expected = GAPCalculator(model_for(shape), threads=1).get_forces(atoms)
    assert_close(GAPCalculator(model_for(shape), threads=3).get_forces(atoms), expected, 0)
    monkeypatch.setattr(network, "_MOST_TAPED", 0)
    assert_close(GAPCalculator(model_for(shape), threads=2).get_forces(atoms), expected, 0)


@every_shape
def test_design_rows_reproduce_predictions(shape):
    model = model_for(shape)
    frame = label(carbide(20), GAPCalculator(model.only(model.terms)))
    target = weigh(Noise(energy=1, force=1, virial=1), read_examples([frame])[0][0])
    rows = weighted_rows(model.terms, [target])
    assert_close(rows[:, :-2] @ model.terms[0].coefficients, rows[:, -2], 1e-10)


def test_it_is_saved_and_pickled_but_not_as_xml(tmp_path):
    (model := model_for("usual")).save(tmp_path / "model.h5")
    for copy in (GAPModel.load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        assert_same_predictions(copy, model, carbide())
        assert copy.terms[0].descriptor == model.terms[0].descriptor != deep_descriptor()
    with pytest.raises(GAPError, match="deep model, whose descriptor is a learnt network"):
        random_model(deep_descriptor(), Polynomial(zeta=1)).save(tmp_path / "gap.xml")


def test_what_it_cannot_do_is_refused():
    with pytest.raises(GAPError, match="knows only C, Si"):
        attach(Atoms("SiO", [(0, 0, 0), (0, 0, 1.6)]), model_for("usual")).get_forces()
    with pytest.raises(GAPError, match="no Jacobian"):
        deep_descriptor().compute(carbide(), jacobian=True)
    with pytest.raises(GAPError, match="parameters must have shape"):
        replace(deep_descriptor(), parameters=np.zeros(10))
    with pytest.raises(GAPError, match="multiple of 16"):
        deep_descriptor(products=24)
