"""The count of an atom's excess bonds, and the fence that a deep model gets from it."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.data import covalent_radii

from ase_gap import GAPCalculator, GAPError, GAPModel
from ase_gap.data.labels import read_examples
from ase_gap.descriptors.bond_counts import BondCounter
from ase_gap.descriptors.overbonding import Overbonding
from ase_gap.fitting.fence.building import boundaries_for, fence_for
from ase_gap.geometry.neighbours import neighbours_within
from ase_gap.kernels import Polynomial
from ase_gap.model import FittedTerm
from ase_gap.potential import GRADE, predict
from tests.support import (
    assert_close,
    assert_matches_finite_differences,
    attach,
    deep_descriptor,
    leans_on_the_fence,
    shaken,
    small_network,
)

KNOWN = [molecule(name) for name in ("H3CNH2", "C5H5N", "CH3CH2OH", "H2CO")]
ELEMENTS = ["H", "C", "N", "O"]


def excess(atoms):
    return Overbonding.beyond(KNOWN, ELEMENTS).compute(atoms).values[:, 0]


def with_neighbour(name, element, distance):
    """Return a molecule whose first atom has one more neighbour, on its free side."""
    atoms = molecule(name)
    away = atoms.positions[0] - atoms.positions[1:].mean(axis=0)
    return atoms + Atoms(element, [atoms.positions[0] + distance * away / np.linalg.norm(away)])


def test_it_is_zero_for_known_patterns_and_for_fewer_bonds():
    for atoms in (*KNOWN, *map(molecule, ("NH3", "H2O", "CH3", "C6H6", "N"))):
        assert excess(atoms).max() <= 0.1
    assert excess(shaken(KNOWN[0], 0, 0.03, 0)).max() < 0.02


@pytest.mark.parametrize(("distance", "bonds"), [(1.0, 1), (1.495, 0.5), (1.9, 0)])
def test_a_fourth_bond_of_nitrogen_counts_as_the_closed_form_says(distance, bonds):
    descriptor = Overbonding.beyond([molecule("NH3")], ["H", "N"])
    found = descriptor.compute(with_neighbour("NH3", "H", distance)).values[:, 0]
    assert_close(found, [bonds, 0, 0, 0, 0], 1e-9)


def test_a_contact_counts_unless_an_atom_is_bonded_to_both_ends():
    counter = BondCounter.of(["C", "O"], contacts=True)
    half_way = 2 * covalent_radii[8] + (0.1 + 1.1) / 2
    bent = Atoms("CO2", [(0, 0.7, 0), (half_way / 2, 0, 0), (-half_way / 2, 0, 0)])

    def counts(atoms):
        return counter.counts(neighbours_within(atoms, counter.cutoff), np.arange(len(atoms)))

    def falling(u, start, end):
        return np.cos(np.pi / 2 * (u - start) / (end - start)) ** 2

    # The two oxygens are so close that each also bridges a little of the other's bond.
    bond = falling(bent.get_distance(0, 1) - covalent_radii[[6, 8]].sum(), -0.3, 0.5)
    one = bond + (1 - bond) * falling(falling(0.6, 0, 0.9), 0, 1)
    assert_close(counts(bent), one * np.array([[0, 2, 2], [1, 0, 1], [1, 0, 1]]), 1e-12)
    assert_close(counts(bent[1:]), [[0, 0.5, 0.5]] * 2, 1e-12)


def test_a_new_partner_counts_though_the_total_is_known():
    assert excess(molecule("H2O2"))[:2].min() > 0.8
    assert excess(with_neighbour("NH3", "Cu", 1.8)).max() <= 0.1


def test_damaged_patterns_are_refused():
    for patterns in ([[[0, 0, 1]]], [[[0, 0, 1]], []], [[[0, 1]], [[0, 1]]]):
        with pytest.raises(GAPError, match="patterns"):
            Overbonding(cutoff=2.5, species=["H", "N"], patterns=patterns)


@leans_on_the_fence
def test_a_deep_model_pays_for_an_extra_bond_and_for_nothing_in_its_data():
    weights = np.random.default_rng(0).normal(0, 0.25, small_network().count_parameters(4))
    deep = replace(deep_descriptor(), species=ELEMENTS, parameters=weights, morse=None)
    term = FittedTerm.on_points(deep, Polynomial(zeta=1), np.eye(deep.dimension))
    model = GAPModel(terms=(term,), e0=dict.fromkeys(ELEMENTS, 0.0))
    examples = read_examples([shaken(one, n, 0.03, 0) for one in KNOWN for n in range(3)], {})[0]
    fence = fence_for(model, examples, {}, 1)
    assert boundaries_for(model, examples, 1)[-1].descriptor == fence[-1].descriptor
    alone = replace(model.only([]), fence=fence[-1:])
    assert not any(predict(alone, example.atoms).energy for example in examples)
    ammonium = predict(alone, with_neighbour("NH3", "H", 1.02), [GRADE])
    assert 1.5 < ammonium.fence_energies[0] == ammonium.energy and ammonium.grades[0] > 4
    crowded = shaken(KNOWN[0] + KNOWN[3], 0, 0.3, 0)
    assert_matches_finite_differences(crowded := attach(crowded, alone))
    assert GAPCalculator(alone).get_property("fence_energy", crowded) > 5
