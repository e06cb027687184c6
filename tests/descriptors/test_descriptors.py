"""Descriptor values against quippy and closed forms."""

import numba
import numpy as np
import pytest
from ase import Atoms
from scipy.special import sph_harm_y

from ase_gap import GAPError
from ase_gap._support.compiled.lanes import load
from ase_gap.descriptors import SOAP, Angle3b, Distance2b
from ase_gap.descriptors.harmonics import fill_harmonics, recurrence_table
from ase_gap.formats.quip.gap_string import parse_terms
from tests.support import assert_close, awkward_cells, carbide, instances_of

SMALL = "soap cutoff=4 n_max=4 l_max=3 atom_sigma=0.5"
TWO = "n_species=2 species_Z={14 6}"
STRINGS = [
    "distance_2b cutoff=4.5",
    "distance_2b cutoff=4.5 cutoff_transition_width=1.3 Z1=14 Z2=6",
    "distance_2b cutoff=4.5 Z1=6",
    "distance_2b cutoff=4 n_exponents=3",
    "distance_2b cutoff=4 n_exponents=2 exponents={3 -2} tail_exponent=2 tail_range=0.7",
    "angle_3b cutoff=3.6",
    "angle_3b cutoff=3.6 Z=14 Z1=6 Z2=14 cutoff_transition_width=1",
    "angle_3b cutoff=3.6 Z_center=6 Z2=14",
    "soap cutoff=5.4 n_max=8 l_max=8 atom_sigma=0.5",
    "soap cutoff=5 n_max=12 l_max=6 atom_sigma=0.3 cutoff_transition_width=1",
    "soap cutoff=3 n_max=1 l_max=0 atom_sigma=1",
    f"{SMALL} {TWO}",
    f"{SMALL} {TWO} Z=6 central_weight=0.3 central_reference_all_species=T",
    f"{SMALL} n_species=3 species_Z={{6 1 14}} n_Z=2 Z={{6 14}}",
    f"{SMALL} n_species=1 species_Z=14",
    f"{SMALL} n_species=1 species_Z=14 central_reference_all_species=F",
    f"{SMALL} central_weight=0",
    f"{SMALL} cutoff_dexp=4 cutoff_scale=3 cutoff_rate=2",
    f"{SMALL} cutoff_dexp=2 cutoff_scale=2 cutoff_rate=0",
    f"{SMALL} {TWO} diagonal_radial=T",
    f"{SMALL} normalise=F covariance_sigma0=0.4 basis_error_exponent=6",
]


def from_string(text):
    fit_options = "add_species=F covariance_type=dot_product delta=1 zeta=1 n_sparse=1"
    return parse_terms(f"{text} {fit_options}")[0].descriptor


def in_order(table):
    return table[np.argsort(table @ np.random.default_rng(0).normal(size=table.shape[1]))]


@pytest.mark.parametrize("cell", ["triclinic", "slab", "boxed", "unwrapped"])
@pytest.mark.parametrize("text", STRINGS)
def test_values_match_quippy(text, cell):
    quippy = pytest.importorskip("quippy.descriptors")
    atoms, descriptor = awkward_cells()[cell], from_string(text)
    ours = instances_of(descriptor, atoms)[1]
    table = np.column_stack([ours.values, ours.weights]).repeat(descriptor.multiplicity, axis=0)
    theirs = quippy.Descriptor(text).calc(atoms)
    expected = np.column_stack([theirs["data"], theirs["covariance_cutoff"]])
    assert_close(in_order(table), in_order(expected), 1e-10)


def test_soap_reference_vector():
    """QUIP's value, so that one check needs no quippy."""
    atoms = Atoms("Si3", [(0, 0, 0), (2.7, 0, 0), (-1, 2, 0)])
    soap = SOAP(cutoff=3, l_max=1, n_max=2, atom_sigma=1, cutoff_transition_width=0.5)
    expected = [0.998967074391, 2.1346e-8, 0.045425511414, 4.575609e-6, 1.032805355e-3]
    assert_close(instances_of(soap, atoms)[1].values[0], [*expected, 4.90394822e-4, 0], 1e-11)


def test_pairs_and_triplets_of_a_right_angle():
    atoms = Atoms("CSiSi", [(0, 0, 0), (1.5, 0, 0), (0, 2, 0)])
    pairs = instances_of(Distance2b(cutoff=2.4), atoms)[1]
    fade = (1 + np.cos(np.pi * np.array([0.1, 0.6]))) / 2
    assert_close(
        in_order(np.c_[pairs.values, pairs.weights]), in_order(np.c_[[1.5, 2], fade]), 1e-14
    )
    triplets = instances_of(Angle3b(cutoff=2.4), atoms)[1]
    assert_close(triplets.values, [[3.5, 0.25, 2.5]], 1e-14)
    assert_close(triplets.weights, [fade.prod()], 1e-14)


def test_an_empty_density_is_zero_and_not_nan():
    soap = SOAP(cutoff=3, l_max=1, n_max=2, atom_sigma=1, central_weight=0)
    assert_close(instances_of(soap, Atoms("Si"))[1].values, np.zeros((1, 7)), 0)


@numba.njit
def _harmonics(recurrence, directions, out):
    lanes = load(directions, (0, 0)), load(directions, (1, 0)), load(directions, (2, 0))
    fill_harmonics(recurrence, lanes, False, out, 0)


def test_harmonics_match_scipy_even_at_the_poles():
    directions = np.r_[np.random.default_rng(0).normal(size=(6, 3)), [(0, 0, 1), (0, 0, -1)]]
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    recurrence = recurrence_table(32)
    out = np.empty((1, 33**2, 8))
    _harmonics(recurrence, directions.T.copy(), out)
    polar, azimuth = np.arccos(directions[:, 2]), np.arctan2(directions[:, 1], directions[:, 0])
    for l in range(33):
        for m in range(-l, l + 1):
            value = sph_harm_y(l, abs(m), polar, azimuth) * (-1) ** m * (np.sqrt(2) if m else 1)
            assert_close(out[0, l * l + l + m], value.imag if m < 0 else value.real, 1e-12)


def test_one_term_per_combination_of_elements():
    soap = SOAP(cutoff=3, n_max=2, l_max=1, atom_sigma=0.5)
    descriptors = (Distance2b(cutoff=3), Angle3b(cutoff=3), soap)
    assert [len(each.for_elements(["H", "C", "O"])) for each in descriptors] == [6, 18, 3]
    assert soap.for_elements(["H", "C", "O"])[0].dimension == 6 * 7 // 2 * 2 + 1
    named = Distance2b(cutoff=3, elements=(6, "*"))
    assert named.for_elements(["H", "C"]) == [Distance2b(cutoff=3.0, elements=["C", "*"])]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": -1}, "cutoff must be greater than zero"),
        ({"cutoff": np.nan}, "finite"),
        ({"n_max": 2.5}, "whole number"),
        ({"l_max": 10**6}, "from 0 to"),
        ({"species": ["Si", "Xx"]}, "not an element"),
        ({"species": ["Si", "*"]}, "overlap"),
        ({"species": range(1, 90), "n_max": 20}, "limit"),
        ({"n_max": 32, "atom_sigma": 3}, "Lower n_max or atom_sigma"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(GAPError, match=message):
        soap = SOAP(**{"cutoff": 3, "n_max": 2, "l_max": 1, "atom_sigma": 0.5} | options)
        instances_of(soap, carbide())


def test_a_misspelt_option_gets_the_nearest_spelling():
    with pytest.raises(TypeError, match="no option 'cutof'. Did you mean 'cutoff'"):
        Distance2b(cutof=3)
