"""What every descriptor must do with every kernel. A new entry in CASES gets all of it."""

import functools
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from hypothesis import given
from hypothesis import strategies as st
from own_kernel import RationalQuadratic
from scipy.spatial.transform import Rotation

from ase_gap import GAPCalculator, GAPModel, Noise
from ase_gap.data.labels import read_examples
from ase_gap.data.noise import weigh
from ase_gap.descriptors import (
    SOAP,
    Angle3b,
    Compression,
    Distance2b,
    EAMDensity,
    Molecules,
    SOAPTurbo,
    WaterDimer,
    WaterMonomer,
)
from ase_gap.descriptors.distance_nb import Distance3b
from ase_gap.descriptors.overbonding import Overbonding
from ase_gap.fitting.linear.rows import weighted_rows
from ase_gap.geometry.neighbours import Neighbours
from ase_gap.kernels import PiecewisePolynomial, Polynomial, SquaredExponential
from tests.support import (
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    instances_of,
    label,
    mixed_soap,
    molecular_box,
    random_model,
)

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
    "soap, mixed": mixed_soap(),
}
KERNELS = {
    "gaussian": SquaredExponential(delta=1.5, theta=0.8, f0=0.2),
    "polynomial": Polynomial(delta=0.7, zeta=3, sigma0=0.4),
    "fractional": Polynomial(zeta=2.5),
}
WATER, MIXTURE = ["H2O"] * 4, ["H2O", "CO2", "H2O", "N2"]
MOLECULAR = {
    "water monomer": (WaterMonomer(), WATER),
    "water dimer": (WaterDimer(cutoff=5.5), WATER),
    "inverse distances": (WaterDimer(cutoff=5.5, power=-1, dist_shift=0.3), WATER),
    "monomer": (Molecules(molecules=["NH3"]), ["NH3"] * 2),
    "unlike dimer": (Molecules(molecules=["N2", "OH2"], cutoff=5.5, ignore=["CO2"]), MIXTURE),
    "trimer": (Molecules(molecules=["OH2"] * 3, cutoff=5.4), WATER[:3]),
    "mixed trimer": (Molecules(molecules=["OH2", "O2C", "OH2"], cutoff=5.4), MIXTURE),
}
TRIPLETS = {
    "connected triplets": Distance3b(cutoff=CUTOFF, compact=False),
    "compact triplets": Distance3b(cutoff=CUTOFF, elements=["*"] * 3),
}
TURBO = {"cutoff": CUTOFF, "l_max": 3, "atom_sigma_r": 0.5, "atom_sigma_t": 0.4, "n_max": 3}
MODERN = {
    "turbo": SOAPTurbo(
        **TURBO | {"n_max": (4, 2)},
        species=["Si", "C"],
        basis="poly3gauss",
        atom_sigma_r_scaling=(0.05, 0.1),
        atom_sigma_t_scaling=0.1,
        amplitude_scaling=(1, 1.5),
        radial_enhancement=1,
        compression="trivial",
    ),
    "turbo, summed": SOAPTurbo(**TURBO, compression="1_2", amplitude_scaling=2),
    "turbo, projected": SOAPTurbo(
        **TURBO, species=["Si", "C"], compression=[(0, 0, 1), (0, 5, 2), (1, 5, 3), (3, 8, 1)]
    ),
    "soap, gto, sparse": SOAP(
        **BASIS,
        radial_basis="gto",
        compression=Compression(Z_mix=True, R_mix=True, K=6, coupling=False),
    ),
    "soap, average": SOAP(**BASIS, average=True, radial_basis="poly"),
    "density": EAMDensity(cutoff=CUTOFF, mode="FSgen", order=2.5),
    "density, quintic": EAMDensity(cutoff=CUTOFF, pair_function="polycutoff", rmin=2, species="Si"),
    "between molecules": Distance2b(cutoff=CUTOFF, only="inter", resid_name="molecule"),
}
OF_ATOMS = DESCRIPTORS | TRIPLETS | MODERN
EVERY_DESCRIPTOR = OF_ATOMS | {name: case[0] for name, case in MOLECULAR.items()}
EVERY_DESCRIPTOR["overbonding"] = Overbonding(
    cutoff=3.1, species=["C", "Si"], patterns=[[[0, 1, 1], [1, 0, 2]], [[1, 1, 1]]]
)
EVERY_DESCRIPTOR["contacts"] = replace(EVERY_DESCRIPTOR["overbonding"], cutoff=3.5, contacts=True)
EVERY_KERNEL = KERNELS | {"wide": SquaredExponential(delta=1.3, theta=3.0, f0=0.2)}
EVERY_KERNEL["a user's"] = RationalQuadratic(delta=0.8, theta=2.0)
EVERY_KERNEL["pp"] = PiecewisePolynomial(delta=1.2, theta=4.0, f0=0.2)
CASES = [
    *product([*MODERN, "overbonding"], ["gaussian"]),
    *product(["2b", "3b", "turbo", "connected triplets"], ["pp"]),
    *product(DESCRIPTORS, KERNELS),
    *product([*TRIPLETS, *MOLECULAR], ["wide", "polynomial"]),
    *product(["2b", "soap", "water dimer"], ["a user's"]),
]
every_case = pytest.mark.parametrize("case", CASES, ids="/".join)
seeds = st.integers(0, 2**32 - 1)


def sample(name, seed=0):
    """Return a disordered periodic structure that the descriptor of this name can describe."""
    return molecular_box(MOLECULAR[name][1], seed) if name in MOLECULAR else numbered(carbide(seed))


def numbered(atoms):
    """Put the atoms into two molecules, for the descriptors that tell those apart."""
    atoms.arrays["molecule"] = np.arange(len(atoms)) // 2
    return atoms


@functools.cache
def model_for(case):
    samples = [sample(case[0], seed) for seed in (10, 11)]
    return random_model(EVERY_DESCRIPTOR[case[0]], EVERY_KERNEL[case[1]], samples)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "cell"),
    [(case, cell) for case in CASES for cell in (awkward_cells() if case[0] in OF_ATOMS else [""])],
    ids=lambda part: "/".join(part) if isinstance(part, tuple) else part,
)
def test_forces_and_stress_match_finite_differences(case, cell):
    atoms = numbered(awkward_cells()[cell]) if cell else sample(case[0])
    assert_matches_finite_differences(attach(atoms, model_for(case)), 1e-7)


@pytest.mark.parametrize("name", EVERY_DESCRIPTOR)
def test_jacobian_matches_finite_differences(name):
    descriptor = EVERY_DESCRIPTOR[name].for_elements(["Si", "C"])[:2][-1]
    neighbours, instances = instances_of(descriptor, sample(name))
    step = np.random.default_rng(0).normal(size=neighbours.vectors.shape)

    def moved(amount):
        vectors = neighbours.vectors + amount * step
        fields = {name: getattr(neighbours, name) for name in Neighbours.__dataclass_fields__}
        shifted = Neighbours(
            **fields | {"vectors": vectors, "distances": np.linalg.norm(vectors, axis=1)}
        )
        return descriptor.instances(shifted, descriptor.find_centres(shifted))

    jacobian = descriptor.jacobian(neighbours, instances)
    for field in ("values", "weights"):
        per_link = np.einsum("la...,la->l...", getattr(jacobian, field), step[instances.pairs])
        numerical = (getattr(moved(1e-6), field) - getattr(moved(-1e-6), field)) / 2e-6
        assert_close(np.add.reduceat(per_link, instances.offsets[:-1]), numerical, 1e-7)


@every_case
def test_design_rows_reproduce_predictions(case):
    model = model_for(case)
    frame = label(sample(case[0], 20), GAPCalculator(model.only(model.terms)))
    target = weigh(Noise(energy=1, force=1, virial=1), read_examples([frame])[0][0])
    rows = weighted_rows(model.terms, [target])
    assert len(rows) == 1 + 3 * len(frame) + 6
    coefficients = np.concatenate([term.coefficients for term in model.terms])
    assert_close(rows[:, :-2] @ coefficients, rows[:, -2], 1e-10)


@every_case
@given(seed=seeds, mirror=st.booleans())
def test_rotation_reflection_and_translation(case, seed, mirror):
    rng = np.random.default_rng(seed)
    matrix = Rotation.random(random_state=rng).as_matrix() * (-1 if mirror else 1)
    before = attach(sample(case[0], seed), model_for(case))
    after = attach(before, model_for(case))
    after.positions = before.positions @ matrix + rng.normal(0, 10, 3)
    after.cell = before.cell @ matrix
    assert_close(after.get_potential_energy(), before.get_potential_energy(), 1e-9)
    assert_close(after.get_forces(), before.get_forces() @ matrix, 1e-9)
    assert_close(after.get_stress(False), matrix.T @ before.get_stress(False) @ matrix, 1e-9)


@every_case
@given(seed=seeds)
def test_permutation(case, seed):
    before = attach(sample(case[0], seed), model_for(case))
    order = np.random.default_rng(seed).permutation(len(before))
    after = attach(before[order], model_for(case))
    assert_close(after.get_potential_energies(), before.get_potential_energies()[order], 1e-9)
    assert_close(after.get_forces(), before.get_forces()[order], 1e-9)
    assert_close(after.get_stresses(), before.get_stresses()[order], 1e-9)


@pytest.mark.parametrize("case", [case for case in CASES if "average" not in case[0]], ids="/".join)
@given(seed=seeds, repeat=st.tuples(*[st.integers(1, 3)] * 3))
def test_supercell(case, seed, repeat):
    small = attach(sample(case[0], seed), model_for(case))
    large, copies = attach(small.repeat(repeat), model_for(case)), np.prod(repeat)
    assert_close(large.get_potential_energy() / copies, small.get_potential_energy(), 1e-9)
    assert_close(large.get_forces(), np.tile(small.get_forces(), (copies, 1)), 1e-9)
    assert_close(large.get_stress(), small.get_stress(), 1e-9)


@pytest.mark.parametrize("case", [case for case in CASES if case[0] in OF_ATOMS], ids="/".join)
def test_smooth_where_an_atom_crosses_the_cutoff(case):
    def at(r):
        atoms = Atoms("SiCSi", [(0, 0, 0), (-1.7, 0.6, 0), (r, 0, 0)])
        return attach(numbered(atoms), model_for(case))

    for edge in (CUTOFF, CUTOFF - 1):
        inside, outside = at(edge - 1e-9), at(edge + 1e-9)
        assert_close(inside.get_potential_energy(), outside.get_potential_energy(), 1e-6)
        assert_close(inside.get_forces(), outside.get_forces(), 1e-5)
    assert not at(CUTOFF + 1e-7).get_forces()[2].any()
    assert at(CUTOFF - 0.3).get_forces()[2].any()


@every_case
def test_shares_sum_to_totals(case):
    atoms = attach(sample(case[0]), model_for(case))
    assert_close(atoms.get_potential_energies().sum(), atoms.get_potential_energy(), 1e-11)
    assert_close(atoms.get_stresses().sum(axis=0), atoms.get_stress(), 1e-11)


@every_case
def test_saving_and_pickling_change_nothing(case, tmp_path):
    model = model_for(case)
    model.save(tmp_path / "model.h5")
    for copy in (GAPModel.load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        assert_same_predictions(copy, model, sample(case[0]))
        assert [term.descriptor for term in copy.terms] == [term.descriptor for term in model.terms]


@pytest.mark.parametrize("name", ["water dimer", "inverse distances", "trimer"])
def test_smooth_where_a_molecule_crosses_the_cutoff(name):
    def at(r):
        atoms = Atoms()
        for x in (0, r, -3)[: 2 + (name == "trimer")]:
            water = molecule("H2O")
            water.translate((x, 0, 0))
            atoms += water
        return attach(atoms, model_for((name, "wide")))

    cutoff = EVERY_DESCRIPTOR[name].cutoff
    for edge in (cutoff, cutoff - 1):
        inside, outside = at(edge - 1e-7), at(edge + 1e-7)
        assert_close(inside.get_potential_energy(), outside.get_potential_energy(), 1e-6)
        assert_close(inside.get_forces(), outside.get_forces(), 1e-5)
    assert not at(cutoff + 1e-7).get_forces().any() and at(cutoff - 0.3).get_forces().any()
