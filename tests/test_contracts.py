"""What every descriptor must do with every kernel. A new entry in CASES gets all of it."""

import functools
import pickle

import numpy as np
import pytest
from ase import Atoms
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import (
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    instances_of,
    label,
    random_model,
)

from ase_gap import GAPCalculator, GAPModel, Noise
from ase_gap.descriptors import SOAP, Angle3b, Distance2b
from ase_gap.fitting.labels import read_examples
from ase_gap.fitting.noise import weigh
from ase_gap.fitting.rows import Target, weighted_rows
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.kernels import Polynomial, SquaredExponential

CUTOFF = 3.6
BASIS = {"cutoff": CUTOFF, "n_max": 4, "l_max": 4, "atom_sigma": 0.5}
DESCRIPTORS = {
    "2b": Distance2b(cutoff=CUTOFF),
    "2b with powers and tail": Distance2b(cutoff=CUTOFF, exponents=(-1, 0.5), tail_exponent=2),
    "3b": Angle3b(cutoff=CUTOFF),
    "soap": SOAP(**BASIS),
    "soap, scaled": SOAP(**BASIS, central_weight=0.6, radial_exponent=3, radial_scale=2.5),
    "soap, two lanes": SOAP(**BASIS | {"n_max": 9, "l_max": 1}, covariance_sigma0=0.3),
    "soap, raw": SOAP(
        **BASIS | {"atom_sigma": 1.2}, normalise=False, diagonal_radial=True, species=["Si"]
    ),
}
KERNELS = {
    "gaussian": SquaredExponential(delta=1.5, theta=0.8, f0=0.2),
    "polynomial": Polynomial(delta=0.7, zeta=3, sigma0=0.4),
    "fractional": Polynomial(zeta=2.5),
}
CASES = [(descriptor, kernel) for descriptor in DESCRIPTORS for kernel in KERNELS]
every_case = pytest.mark.parametrize("case", CASES, ids="/".join)
seeds = st.integers(0, 2**32 - 1)


@functools.cache
def model_for(case):
    return random_model(DESCRIPTORS[case[0]], KERNELS[case[1]])


@every_case
@pytest.mark.parametrize("cell", awkward_cells())
def test_forces_and_stress_match_finite_differences(case, cell):
    atoms = attach(awkward_cells()[cell], model_for(case))
    assert_matches_finite_differences(atoms, 1e-7)


@pytest.mark.parametrize("name", DESCRIPTORS)
def test_jacobian_matches_finite_differences(name):
    descriptor = DESCRIPTORS[name].for_elements(["Si", "C"])[1]
    neighbours, instances = instances_of(descriptor, carbide())
    step = np.random.default_rng(0).normal(size=neighbours.vectors.shape)

    def moved(amount):
        vectors = neighbours.vectors + amount * step
        fields = {name: getattr(neighbours, name) for name in Neighbours.__dataclass_fields__}
        shifted = Neighbours(
            **fields | {"vectors": vectors, "distances": np.linalg.norm(vectors, axis=1)}
        )
        return descriptor.instances(shifted, descriptor._centres(shifted))

    jacobian = descriptor.jacobian(neighbours, instances)
    for field in ("values", "weights"):
        per_link = np.einsum("la...,la->l...", getattr(jacobian, field), step[instances.pairs])
        numerical = (getattr(moved(1e-6), field) - getattr(moved(-1e-6), field)) / 2e-6
        assert_close(np.add.reduceat(per_link, instances.offsets[:-1]), numerical, 1e-7)


@every_case
def test_design_rows_reproduce_predictions(case):
    model = model_for(case)
    frame = label(carbide(20), GAPCalculator(GAPModel(terms=model.terms, e0={"C": 0, "Si": 0})))
    target = Target(*weigh(read_examples([frame])[0][0], Noise(energy=1, force=1, virial=1)))
    rows = weighted_rows(model.terms, [target])
    assert len(rows) == 1 + 3 * len(frame) + 6
    coefficients = np.concatenate([term.coefficients for term in model.terms])
    assert_close(rows[:, :-2] @ coefficients, rows[:, -2], 1e-10)


@every_case
@given(seed=seeds, mirror=st.booleans())
def test_rotation_reflection_and_translation(case, seed, mirror):
    rng = np.random.default_rng(seed)
    matrix = Rotation.random(random_state=rng).as_matrix() * (-1 if mirror else 1)
    before = attach(carbide(seed), model_for(case))
    after = attach(before, model_for(case))
    after.positions = before.positions @ matrix + rng.normal(0, 10, 3)
    after.cell = before.cell @ matrix
    assert_close(after.get_potential_energy(), before.get_potential_energy(), 1e-9)
    assert_close(after.get_forces(), before.get_forces() @ matrix, 1e-9)
    assert_close(after.get_stress(False), matrix.T @ before.get_stress(False) @ matrix, 1e-9)


@every_case
@given(seed=seeds, order=st.permutations(range(4)))
def test_permutation(case, seed, order):
    before = attach(carbide(seed), model_for(case))
    after = attach(before[order], model_for(case))
    assert_close(after.get_potential_energies(), before.get_potential_energies()[order], 1e-9)
    assert_close(after.get_forces(), before.get_forces()[order], 1e-9)
    assert_close(after.get_stresses(), before.get_stresses()[order], 1e-9)


@every_case
@given(seed=seeds, repeat=st.tuples(*[st.integers(1, 3)] * 3))
def test_supercell(case, seed, repeat):
    small = attach(carbide(seed), model_for(case))
    large, copies = attach(small.repeat(repeat), model_for(case)), np.prod(repeat)
    assert_close(large.get_potential_energy() / copies, small.get_potential_energy(), 1e-9)
    assert_close(large.get_forces(), np.tile(small.get_forces(), (copies, 1)), 1e-9)
    assert_close(large.get_stress(), small.get_stress(), 1e-9)


@every_case
def test_smooth_where_an_atom_crosses_the_cutoff(case):
    def at(r):
        return attach(Atoms("SiCSi", [(0, 0, 0), (-1.7, 0.6, 0), (r, 0, 0)]), model_for(case))

    for edge in (CUTOFF, CUTOFF - 1):
        inside, outside = at(edge - 1e-7), at(edge + 1e-7)
        assert_close(inside.get_potential_energy(), outside.get_potential_energy(), 1e-6)
        assert_close(inside.get_forces(), outside.get_forces(), 1e-5)
    assert not at(CUTOFF + 1e-7).get_forces()[2].any()
    assert at(CUTOFF - 0.3).get_forces()[2].any()


@every_case
def test_shares_sum_to_totals(case):
    atoms = attach(carbide(), model_for(case))
    assert_close(atoms.get_potential_energies().sum(), atoms.get_potential_energy(), 1e-11)
    assert_close(atoms.get_stresses().sum(axis=0), atoms.get_stress(), 1e-11)


@every_case
def test_saving_and_pickling_change_nothing(case, tmp_path):
    model = model_for(case)
    model.save(tmp_path / "model.h5")
    for copy in (GAPModel.load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        assert_same_predictions(copy, model, carbide())
        assert [term.descriptor for term in copy.terms] == [term.descriptor for term in model.terms]
