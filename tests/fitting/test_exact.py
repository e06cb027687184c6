"""The exact Gaussian process."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.stress import voigt_6_to_full_3x3_strain

from ase_gap import GAPError, GAPModel, GAPTrainer, Noise, Term
from ase_gap.baselines import StillingerWeber
from ase_gap.data.labels import read_examples
from ase_gap.descriptors import SOAP, Angle3b, Distance2b, Molecules, WaterDimer, WaterMonomer
from ase_gap.fitting.exact import covariance, observe
from ase_gap.fitting.expansion import symmetric_kernel
from ase_gap.kernels import Polynomial, SquaredExponential
from tests.support import (
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    carbide,
    label,
    molecular_box,
    shaken,
    silicon,
)


def water(seed):
    return molecular_box(["H2O"] * 2, seed, length=5.5)


DESCRIPTORS = {
    "2b": (Distance2b(cutoff=3.5), carbide),
    "3b": (Angle3b(cutoff=3.1), carbide),
    "soap": (SOAP(cutoff=3.5, n_max=4, l_max=2, atom_sigma=0.6, species=["C", "Si"]), carbide),
    "monomer": (WaterMonomer(), water),
    "dimer": (WaterDimer(cutoff=4.6), water),
    "molecules": (Molecules(molecules=["OH2"]), water),
}
KERNELS = {
    "gaussian": SquaredExponential(delta=0.7, theta=1.5, f0=0.3),
    "polynomial": Polynomial(zeta=3, sigma0=0.5),
    "linear": Polynomial(zeta=1),
}


def blank(atoms):
    atoms = atoms.copy()
    atoms.info.update(energy=0.0, virial=np.zeros(6))
    atoms.arrays["forces"] = np.zeros((len(atoms), 3))
    return read_examples([atoms])[0]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", DESCRIPTORS)
def test_covariances_match_finite_differences(name, kernel):
    descriptor, make = DESCRIPTORS[name]
    kernel, rng = symmetric_kernel(KERNELS[kernel], descriptor), np.random.default_rng(0)
    frames = make(0), make(1)
    # One direction for each frame, in its positions and its strain together.
    steps = [rng.normal(size=3 * len(atoms) + 6) for atoms in frames]

    def energy_covariance(*amounts):
        found = []
        for atoms, step, amount in zip(frames, steps, amounts, strict=True):
            moved = atoms.copy()
            moved.positions += amount * step[:-6].reshape(-1, 3)
            moved.set_cell(moved.cell @ voigt_6_to_full_3x3_strain(amount * step[-6:]), True)
            found.append(descriptor.compute(moved))
        matrix = kernel(found[0].values, found[1].values)
        return descriptor.multiplicity**2 * found[0].weights @ matrix @ found[1].weights

    matrix = covariance(kernel, *(observe(descriptor, blank(atoms)) for atoms in frames))
    h, k = 2e-5, energy_covariance
    numerical = [
        k(0, 0),
        (k(h, 0) - k(-h, 0)) / (2 * h),
        (k(0, h) - k(0, -h)) / (2 * h),
        (k(h, h) - k(h, -h) - k(-h, h) + k(-h, -h)) / (4 * h * h),
    ]
    analytic = [
        matrix[0, 0],
        -steps[0] @ matrix[1:, 0],
        -matrix[0, 1:] @ steps[1],
        steps[0] @ matrix[1:, 1:] @ steps[1],
    ]
    np.testing.assert_allclose(analytic, numerical, rtol=1e-5, atol=1e-6 * abs(numerical[0]))


@pytest.mark.parametrize("kernel", ["gaussian", "polynomial"])
@pytest.mark.parametrize("name", DESCRIPTORS)
def test_models_predict_save_and_load(name, kernel, tmp_path):
    descriptor, make = DESCRIPTORS[name]
    frames = [make(seed) for seed in range(3)]
    for atoms in frames:
        atoms.info["energy"] = atoms.positions.std()
        atoms.arrays["forces"] = np.sin(atoms.positions) - np.sin(atoms.positions).mean(axis=0)
    scaled = KERNELS[kernel].scaled(0.01 if kernel == "polynomial" and name in ("2b", "3b") else 1)
    model = GAPTrainer([Term(descriptor, scaled)], exact=True, e0=0).fit(frames)
    model.save(tmp_path / "model.h5")
    assert_same_predictions(GAPModel.load(tmp_path / "model.h5"), model, make(9))
    assert_matches_finite_differences(attach(make(9), model), 1e-5)


def test_the_sparse_fit_converges_to_it():
    frames = [label(shaken(bulk("Si"), seed), StillingerWeber()) for seed in range(12)]
    frames[0].arrays["force_mask"] = np.array([True, False])

    def forces(n_sparse, **options):
        terms = [
            Term(Distance2b(cutoff=4), SquaredExponential(theta=0.8), n_sparse=n_sparse // 10),
            Term(Angle3b(cutoff=3), SquaredExponential(delta=0.3, theta=1.5), n_sparse=n_sparse),
        ]
        model = GAPTrainer(terms, noise=Noise(), e0=0, jitter=1e-12, **options).fit(frames)
        return attach(shaken(bulk("Si"), 99, rattle=0.08, strain=0.02), model).get_forces()

    exact = forces(10, exact=True)
    gaps = [np.abs(forces(count) - exact).max() for count in (20, 60, 200)]
    assert gaps == sorted(gaps, reverse=True) and gaps[0] > 0.01 and gaps[-1] < 1e-4


@pytest.mark.filterwarnings("ignore:there are no forces")
@pytest.mark.parametrize("exact", [False, True])
def test_per_atom_energies_are_fitted_only_on_request(exact):
    def dimer(r):  # the total says nothing, and the parts say everything
        atoms = Atoms("SiC", [(0, 0, 0), (r, 0, 0)], info={"energy": 0.0})
        atoms.arrays["local_energy"] = np.sin(r) * np.array([1, -1])
        return atoms

    soap = SOAP(cutoff=4, n_max=6, l_max=1, atom_sigma=0.5)
    terms, frames = (
        [Term(soap, Polynomial(zeta=4), n_sparse=30)],
        map(dimer, np.linspace(1.5, 2.5, 20)),
    )
    frames, e0 = list(frames), {"Si": 0.4, "C": -0.4}
    for sigma, expected in ((None, [0.4, -0.4]), (1e-4, dimer(2).arrays["local_energy"])):
        trainer = GAPTrainer(terms, noise=Noise(atom_energy=sigma), e0=e0, exact=exact)
        assert_close(attach(dimer(2), trainer.fit(frames)).get_potential_energies(), expected, 1e-3)


def test_too_large_a_set_is_refused_at_once():
    frame = silicon(repeat=5)
    frame.arrays["forces"] = np.zeros((1000, 3))
    term = Term(Distance2b(cutoff=4), SquaredExponential(theta=1))
    with pytest.raises(GAPError, match="3,000,000 labels would need 72,000.0 GB"):
        GAPTrainer([term], exact=True, noise=Noise(energy=None)).fit([frame] * 1000)
