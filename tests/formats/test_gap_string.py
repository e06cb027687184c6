"""QUIP's `gap` strings."""

import pytest

from ase_gap import GAPError, GAPWarning
from ase_gap.descriptors import SOAP, Distance2b
from ase_gap.formats.quip.gap_string import parse_terms
from ase_gap.kernels import Polynomial, SquaredExponential

PAIR = "distance_2b cutoff=5 n_sparse=30 covariance_type=ard_se delta=2"


def test_quips_defaults_aliases_and_grouping():
    pair, soap = parse_terms(
        f"""{{{PAIR} theta_fac=0.5 :
        soap cutoff = 4.d0 n_max=3 L_MAX=2 atom_gaussian_width=.5 soap_exponent=4 energy_scale=1
        species_Z={{{{6 14}}}} n_species=2 Z="14" add_species=F covariance_type=DOT_PRODUCT
        n_sparse=9 sparse_method=CUR_POINTS f0=0.0}}"""
    )
    assert pair.descriptor == Distance2b(cutoff=5, cutoff_transition_width=0.5)
    assert pair.kernel == SquaredExponential(delta=2, theta_fac=0.5)
    assert (pair.n_sparse, pair.sparse_method) == (30, "random")
    assert soap.descriptor == SOAP(
        cutoff=4,
        cutoff_transition_width=0.5,
        n_max=3,
        l_max=2,
        atom_sigma=0.5,
        species=("C", "Si"),
        centres="Si",
    )
    assert (soap.kernel, soap.sparse_method) == (Polynomial(zeta=4), "cur_points")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("soop cutoff=5", "Did you mean 'soap'"),
        (PAIR, "exactly one of theta_uniform"),
        (f"{PAIR} theta_uniform=1 cutoff_transition_widht=1", "mean 'cutoff_transition_width'"),
        (f"{PAIR} theta_uniform=1,5", "must be a number"),
        (f"{PAIR} theta_uniform=", "key=value"),
        (f"{PAIR} theta_fac={{1 2", "closing"),
        (f"{PAIR} theta_uniform=1 : {PAIR.replace('cutoff', 'cutof')}", "term 1.*'cutof'"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(GAPError, match=message):
        parse_terms(text)


def test_add_species_overrides_named_elements_and_says_so():
    with pytest.warns(GAPWarning, match="add_species=F"):
        assert parse_terms(f"{PAIR} theta_uniform=1 Z1=14")[0].descriptor.elements is None


def test_an_option_given_twice():
    assert parse_terms(f"{PAIR} theta_uniform=1 cutoff=5.0 energy_scale=2")[0].kernel.delta == 2
    with pytest.warns(GAPWarning, match="cutoff is given twice, so 5 is ignored and 4 used"):
        assert parse_terms(f"{PAIR} theta_uniform=1 cutoff=4")[0].descriptor.cutoff == 4


@pytest.mark.parametrize("option", ["radial_scaling=-0.5", "compact_clusters=T"])
def test_a_copied_key_that_quip_ignores_gets_a_warning(option):
    with pytest.warns(GAPWarning, match=f"{option} is ignored: distance_2b has no such"):
        assert parse_terms(f"{PAIR} theta_uniform=1 {option}")[0].descriptor.cutoff == 5
