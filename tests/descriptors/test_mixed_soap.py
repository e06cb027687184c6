"""SOAP on mixed channels, against the plain SOAP that it is a linear function of."""

from dataclasses import replace

import numpy as np
import pytest

from ase_gap import GAPError, GAPModel
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.formats.quip.gap_string import parse_descriptor
from ase_gap.kernels import Polynomial, SquaredExponential
from tests.support import (
    assert_close,
    assert_same_predictions,
    carbide,
    instances_of,
    mixed_soap,
    quippy_calculator,
    random_model,
)


def test_its_vectors_are_the_spectrum_of_the_mixed_densities():
    descriptor, atoms = mixed_soap(), carbide()
    near, found = instances_of(descriptor, atoms)
    plain = descriptor.unmixed().densities(near, np.arange(len(atoms)))[2][..., :8]
    mixings = np.split(descriptor.mixing.reshape(8, -1), np.cumsum(descriptor.channels)[:-1], 1)
    expected = []
    for l, mixing in enumerate(mixings):
        channels = plain[:, l * l : (l + 1) ** 2] @ mixing
        gram = np.einsum("ima,imb->iab", channels, channels) / np.sqrt(2 * l + 1)
        a, b = np.tril_indices(mixing.shape[1])
        expected.append(gram[:, a, b] * np.where(a == b, 1, np.sqrt(2)))
    assert_close(found.values, np.column_stack([*expected, np.ones(len(atoms))]), 1e-12)


@pytest.mark.slow
def test_quippy_runs_it_as_a_plain_soap(tmp_path):
    model = random_model(mixed_soap(), Polynomial(zeta=4, sigma0=0.3))
    model.save(tmp_path / "gap.xml")
    assert_same_predictions(GAPModel.load(tmp_path / "gap.xml"), model, carbide(3), 1e-10)
    assert_same_predictions(quippy_calculator(tmp_path / "gap.xml"), model, carbide(3), 1e-8)


def test_xml_refuses_a_kernel_that_is_no_function_of_dot_products(tmp_path):
    with pytest.raises(GAPError, match="any kernel but a polynomial"):
        random_model(mixed_soap(), SquaredExponential(theta=2.0)).save(tmp_path / "gap.xml")


def test_it_is_equal_by_its_numbers():
    one = mixed_soap()
    assert one == mixed_soap() and hash(one) == hash(mixed_soap())
    assert one != one.scaled(2) and one != replace(one, centres=["C"]) and one != one.unmixed()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"channels": (10, 3)}, "3 counts"),
        ({"channels": (10, 0, 2)}, "channels must be"),
        ({"normalise": True}, "neither normalise"),
        ({"mixing": np.ones((2, 4, 3))}, "mixing must have shape"),
        ({"species": ["Si"]}, "mixing must have shape"),
    ],
)
def test_bad_options_are_named(change, message):
    with pytest.raises(GAPError, match=message):
        replace(mixed_soap(), **change)


def test_its_size_does_not_depend_on_the_elements():
    blank = MixedSOAP.to_be_learnt(5.0, 8, (4, 2))
    assert [replace(blank, species=range(1, n)).dimension for n in (2, 90)] == [14, 14]


def test_channels_that_are_not_learnt_give_no_vectors():
    with pytest.raises(GAPError, match="until a fit has learnt"):
        parse_descriptor("mixed_soap cutoff=4 n_max=6 channels={3 2}")
