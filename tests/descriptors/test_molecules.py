"""Monomers, dimers and trimers, and the symmetry of their kernels."""

import functools

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from hypothesis import given
from hypothesis import strategies as st

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, Noise, Term, read_frames
from ase_gap.descriptors import Molecules, WaterDimer, WaterMonomer
from ase_gap.formats.quip.gap_string import parse_descriptor
from ase_gap.kernels import Polynomial, SquaredExponential, Symmetrised
from tests.descriptors.test_contracts import MIXTURE, WATER
from tests.descriptors.test_contracts import MOLECULAR as CASES
from tests.descriptors.test_descriptors import in_order
from tests.support import (
    assert_close,
    assert_same_predictions,
    attach,
    gap_fit,
    label,
    molecular_box,
    public_data,
    quippy_calculator,
    random_model,
)

KERNELS = {
    "gaussian": SquaredExponential(delta=1.3, theta=3.0, f0=0.2),
    "polynomial": Polynomial(zeta=3, sigma0=0.5),
}
every_case = pytest.mark.parametrize("name", CASES)


def box(name, seed):
    return molecular_box(CASES[name][1], seed)


@functools.cache
def model_for(name, kernel="gaussian"):
    return random_model(CASES[name][0], KERNELS[kernel], [box(name, 10), box(name, 11)])


@every_case
@given(seed=st.integers(0, 10_000))
def test_order_wrapping_and_supercells_change_nothing(name, seed):
    rng = np.random.default_rng(seed)
    small = attach(box(name, seed), model_for(name))
    order = rng.permutation(2 * len(small))
    large = attach(small.repeat((1, 2, 1))[order], model_for(name))
    large.positions += rng.integers(-2, 3, (len(large), 3)) @ large.cell + rng.normal(size=3)
    assert_close(large.get_potential_energy(), 2 * small.get_potential_energy(), 1e-9)
    assert_close(large.get_forces(), np.tile(small.get_forces(), (2, 1))[order], 1e-9)
    assert_close(2 * large.get_stresses(), np.tile(small.get_stresses(), (2, 1))[order], 1e-9)


@every_case
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_fit_recovers_the_model_that_made_its_labels(name, kernel, tmp_path):
    truth = model_for(name, kernel)
    points = truth.terms[0].sparse_points
    term = Term(CASES[name][0], KERNELS[kernel], sparse_points=points)
    frames = [label(box(name, seed), GAPCalculator(truth)) for seed in range(4)]
    noise = Noise(energy=1e-9, force=1e-9, virial=1e-9)
    GAPTrainer([term], noise=noise, e0=truth.e0).fit(frames).save(tmp_path / "model.h5")
    assert_same_predictions(GAPModel.load(tmp_path / "model.h5"), truth, box(name, 50), 1e-6)


@pytest.mark.parametrize(
    "text",
    ["water_dimer cutoff=6", "water_dimer cutoff=7.5 power=-2 dist_shift=0.5", "water_monomer"],
)
def test_values_match_quippy(text):
    quippy = pytest.importorskip("quippy.descriptors")
    atoms, descriptor = molecular_box(WATER, 3), parse_descriptor(text)
    ours = descriptor.compute(atoms)
    table = np.column_stack([ours.values, ours.weights])
    if descriptor.multiplicity == 2:  # QUIP also lists (B, A)
        swap = [0, 7, 8, 5, 6, 3, 4, 1, 2, 14, 10, 12, 11, 13, 9]
        assert tuple(swap) in descriptor.permutations
        table = np.vstack([table, table[:, [*swap, 15]]])
    theirs = quippy.Descriptor(f"{text}{' cutoff=1.5' * ('cutoff' not in text)}").calc(atoms)
    expected = np.column_stack([theirs["data"], theirs["covariance_cutoff"]])
    assert_close(in_order(table), in_order(expected), 1e-12)


def test_a_water_dimer_fit_is_gap_fits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = GAPCalculator(model_for("water dimer"))
    frames = [label(molecular_box(WATER, seed), truth) for seed in range(5)]
    found = parse_descriptor("water_dimer cutoff=5.5").compute(molecular_box(WATER, 20))
    np.savetxt("points", np.c_[found.weights, found.values][:12].ravel())
    gap = (
        "water_dimer cutoff=5.5 covariance_type=ard_se theta_fac=0.8 delta=0.5 f0=0.1 "
        "sparse_method=file sparse_file=points"
    )
    options = ["default_sigma={0.002 0.1 0.05 0}", "e0=0", "sparse_jitter=1e-8"]
    theirs = gap_fit(tmp_path, frames, f"gap={{{gap}}}", *options, "force_parameter_name=forces")
    ours = GAPTrainer(gap, noise=Noise(), e0=0).fit(read_frames("train.xyz"))
    assert_same_predictions(ours, quippy_calculator(theirs), molecular_box(WATER, 9), 1e-7)


@pytest.mark.slow
def test_real_dimers():
    train, test = (read_frames(public_data(f"water_dimer_{x}.xyz")) for x in ("train", "test"))
    term = Term(WaterDimer(cutoff=7, power=-1), SquaredExponential(theta_fac=1), n_sparse=1000)
    noise = Noise(energy=5e-4, force=5e-3)
    model = GAPTrainer([term], noise=noise, e0=0, uncertainty=False).fit(train)
    misses = [attach(atoms, model).get_forces() - atoms.get_forces() for atoms in test[:200]]
    assert np.abs(misses).mean() < 0.0085  # two seeds give 0.0076 and 0.0078; the forces are 0.048


@pytest.mark.parametrize(
    ("name", "count"), [("water dimer", 8), ("monomer", 6), ("trimer", 48), ("mixed trimer", 16)]
)
def test_the_number_of_permutations(name, count):
    assert len(CASES[name][0].permutations) == count


def test_a_trimer_counts_once_with_two_or_three_contacts():
    def weights(*corners):
        atoms = sum(
            (Atoms("N2", [corner, np.add(corner, (0, 0, 1))]) for corner in corners), Atoms()
        )
        return Molecules(molecules=["N2"] * 3, cutoff=5).compute(atoms).weights

    assert_close(weights((0, 0, 0), (3, 0, 0), (0, 2.5, 0)), [1], 1e-14)
    assert_close(weights((0, 0, 0), (3, 0, 0), (7.5, 0, 0)), [0.5], 1e-14)
    assert len(weights((0, 0, 0), (3, 0, 0), (9, 0, 0))) == 0


def test_a_short_hydrogen_bond_joins_nothing():
    atoms = Atoms(
        "OHHOHH", [(x, y, 0) for x, y in [(0, 0), (1, 0), (0, 1), (2.4, 0), (3, 0.8), (3, -0.8)]]
    )
    for order in ([0, 1, 2, 3, 4, 5], [3, 1, 2, 0, 5, 4]):
        owners = WaterMonomer().compute(atoms[order]).owners
        assert sorted(map(sorted, np.take(order, owners).tolist())) == [[0, 1, 2], [3, 4, 5]]


def test_a_broken_molecule_names_its_atoms():
    atoms = molecule("H2O") + Atoms("NaOHH", [(0, 3, 0), (4, 0, 0), (5, 0, 0), (4, 1.7, 0)])
    with pytest.raises(GAPError, match=r"HO, of the atoms 4 \(O\), 5 \(H\).*monomer_cutoff"):
        WaterDimer(cutoff=6).compute(atoms)
    assert len(WaterDimer(cutoff=6, monomer_cutoff=1.8).compute(atoms).values) == 1
    with pytest.raises(GAPError, match="ignore="):
        WaterDimer(cutoff=6).compute(molecular_box(MIXTURE, 0))
    with pytest.raises(GAPError, match="endless chain"):
        Molecules(molecules="N2").compute(
            Atoms("N2", [(0, 0, 0), (1.2, 0, 0)], cell=[2.4, 9, 9], pbc=True)
        )


def test_the_symmetrised_kernel_is_the_papers():
    group, rng = [(0, 1, 2), (1, 2, 0), (2, 0, 1)], np.random.default_rng(0)
    x, y, plain = rng.random((4, 3)), rng.random((5, 3)), SquaredExponential(theta=0.7)

    def h(a, b):
        return sum(plain(a, b[:, order]) for order in group)

    expected = 4 * h(x, y) / np.sqrt(np.outer(h(x, x).diagonal(), h(y, y).diagonal())) + 0.09
    kernel = Symmetrised(SquaredExponential(delta=2, theta=0.7, f0=0.3), group)
    assert_close(kernel(x, y), expected, 1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Symmetrised(KERNELS["gaussian"], [(0, 1, 2), (1, 2, 0)]), "not a group"),
        (lambda: Symmetrised(KERNELS["gaussian"], [(0, 0)]), "once"),
        (lambda: Symmetrised(SquaredExponential(theta=(1, 2)), [(0, 1), (1, 0)]), "same value"),
        (lambda: Molecules(molecules=["Water"]), "formulae"),
        (lambda: Molecules(molecules=["OH2", "H2O"], cutoff=5), "same molecule"),
        (lambda: Molecules(molecules=["C6H6"]), "limit"),
        (lambda: Molecules(molecules=["OH2", "OH2"]), "cutoff"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(GAPError, match=message):
        make()
