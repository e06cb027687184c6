"""The two classes that stand in for quippy's, against quippy."""

import pickle

import numpy as np
import pytest

from ase_gap import GAPError
from ase_gap.quippy import Descriptor, Potential
from tests.descriptors.test_descriptors import in_order
from tests.formats.test_modern_models import PP, TWO
from tests.formats.test_quip_files import FIT, SE, SOAP_TERM, labelled, pair_model, water
from tests.support import assert_close, attach, carbide, forget_quips_basis, gap_fit

SMALL = "soap cutoff=3.5 n_max=2 l_max=2 atom_sigma=0.5"
SLOPES = "virial", "gap_variance_gradient"  # those of QUIP's soap_turbo are not quite exact
STRINGS = [
    "distance_2b cutoff=3.5 add_species=T n_sparse=9 delta=1",
    "angle_3b cutoff=3 Z=14",
    "distance_Nb order=2 cutoff=3.5",
    "distance_Nb order=3 cutoff=3",
    "water_dimer cutoff=5",
    f"{SMALL} n_species=1 species_Z=14",
    f"{SMALL} average=T",
    "soap_turbo cutoff=3.5 l_max=2 alpha_max=3 atom_sigma=0.5 species_Z=14",
]


@pytest.fixture(scope="module")
def quippy():
    pytest.importorskip("quippy.descriptors")
    pytest.importorskip("quippy.potential")
    return pytest.importorskip("quippy")


@pytest.fixture(scope="module")
def xml(tmp_path_factory):
    gap = f"distance_2b cutoff=4 {SE} : angle_3b cutoff=3 {PP} : {SOAP_TERM} zeta=2"
    gap += f" : distance_Nb order=3 cutoff=3 add_species=F {SE} : {TWO} atom_sigma=0.5"
    return gap_fit(tmp_path_factory.mktemp("quippy"), labelled(), f"gap={{{gap}}}", *FIT)


@pytest.mark.parametrize("text", STRINGS)
def test_descriptors(quippy, text):
    forget_quips_basis()
    atoms = water(0) if "water" in text else carbide()
    ours, theirs = Descriptor(text), quippy.descriptors.Descriptor(text)
    for name in ("sizes", "count"):
        assert getattr(ours, name)([atoms]) == getattr(theirs, name)([atoms])
    assert (len(ours), ours.n_dim, ours.cutoff()) == (len(theirs), theirs.n_dim, theirs.cutoff())
    found, wanted = ours.calc(atoms), theirs.calc(atoms)
    assert found.keys() == wanted.keys() and sorted(found["ci"]) == sorted(wanted["ci"])
    tables = [np.c_[one["data"], one["covariance_cutoff"]] for one in (found, wanted)]
    assert_close(*(tables if "soap" in text else map(in_order, tables)), 1e-11)


@pytest.mark.parametrize("text", STRINGS[:4] + STRINGS[-1:])
def test_counting_within_a_shorter_cutoff(quippy, text):
    ours, theirs = Descriptor(text), quippy.descriptors.Descriptor(text)
    assert ours.sizes(carbide(), cutoff=2.2) == theirs.sizes(carbide(), cutoff=2.2)
    assert ours.sizes(carbide(), cutoff=2.2) != ours.sizes(carbide())


def test_keywords_and_a_centre_that_is_absent(quippy):
    options = {"cutoff": 3.5, "n_max": 2, "l_max": 1, "atom_sigma": 0.5, "Z": 1}
    ours, theirs = (kind("soap", **options) for kind in (Descriptor, quippy.descriptors.Descriptor))
    assert ours.calc(carbide())["data"].shape == theirs.calc(carbide())["data"].shape == (1, 0)


@pytest.mark.parametrize("text", [STRINGS[0], STRINGS[4], STRINGS[5]])
def test_gradients_are_finite_differences(text):
    atoms, descriptor = water(0) if "water" in text else carbide(), Descriptor(text)
    step = np.random.default_rng(0).normal(size=(len(atoms), 3))

    def summed(amount):
        moved = atoms.copy()
        moved.positions += amount * step
        found = descriptor.calc(moved)
        firsts = found["ci"].reshape(len(found["data"]), -1)[:, 0]
        return firsts @ np.c_[found["data"], found["covariance_cutoff"]]

    found = descriptor.calc(atoms, grad=True)
    first, moving = found["grad_index_0based"].T
    slopes = np.dstack([found["grad_data"], found["grad_covariance_cutoff"]])
    total = np.einsum("g,gad,ga->d", first + 1, slopes, step[moving])
    assert_close(total, (summed(1e-6) - summed(-1e-6)) / 2e-6, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "calc_args",
    [
        "local_gap_variance energy_per_coordinate=terms",
        "local_gap_variance=doubt gap_variance_regularisation=0.05 only_descriptor=5",
        {"only_descriptor": 2, "energy_per_coordinate": "terms"},
    ],
)
def test_results_and_extra_results(quippy, xml, calc_args):
    forget_quips_basis()
    label = xml.read_text().partition(">")[0].strip("< ")
    options = {"param_filename": str(xml), "calc_args": calc_args}
    ours = Potential(f"Potential xml_label={label}", **options)
    theirs = quippy.potential.Potential(f"Potential xml_label={label}", **options)
    for calculator in (ours, theirs):
        calculator.calculate(carbide(9), ["energy", "forces", "stress", "energies", "stresses"])
    for name in ("energy", "free_energy", "forces", "stress", "energies"):
        assert_close(ours.results[name], theirs.results[name], 1e-5)
    assert_close(ours.results["stresses"].sum(axis=0), theirs.results["stresses"].sum(axis=0), 1e-5)
    assert_close(ours.get_virial(carbide(9)), theirs.get_virial(carbide(9)), 1e-5)
    for part, entries in theirs.extra_results.items():
        assert ours.extra_results[part].keys() == entries.keys()
        for name, values in entries.items():
            assert ours.extra_results[part][name].shape == values.shape
            if name != "local_virial":  # which the two share out unalike
                assert_close(
                    ours.extra_results[part][name], values, 1e-5 if name in SLOPES else 1e-8
                )


@pytest.mark.slow
def test_the_variances_gradient_is_its_finite_difference(xml):
    calculator = pickle.loads(
        pickle.dumps(Potential(param_filename=xml, calc_args="local_gap_variance"))
    )
    step = np.random.default_rng(0).normal(size=(4, 3))

    def extras(amount):
        atoms = attach(carbide(9), calculator)
        atoms.positions += amount * step
        atoms.get_potential_energy()
        return calculator.extra_results["atoms"]

    ahead, behind = (extras(amount)["local_gap_variance"].sum() for amount in (1e-5, -1e-5))
    slope = np.sum(extras(0)["gap_variance_gradient"] * step)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)


def test_sums_text_and_the_arguments_of_one_call(xml):
    zbl, atoms = Potential("IP ZBL cutoff=2.5"), carbide(9)
    pair_model().save(xml.with_name("pairs.xml"))
    pairs = Potential(param_str=xml.with_name("pairs.xml").read_text())
    whole = pairs.get_potential_energy(atoms)
    total = Potential("Sum", pot1=zbl, pot2=pairs).get_potential_energy(atoms)
    assert total == pytest.approx(zbl.get_potential_energy(atoms) + whole)
    pairs.calculate(atoms, calc_args="only_descriptor=1")
    assert pairs.results["energy"] != whole == pairs.get_potential_energy(atoms)
    with pytest.raises(GAPError, match="calc_args: .*Did you mean 'local_gap_variance'"):
        Potential(param_filename=xml, calc_args="local_gap_varience")
    with pytest.raises(GAPError, match="need one GAP, and the potential has 0"):
        Potential("IP ZBL cutoff=2.5", calc_args="local_gap_variance")
