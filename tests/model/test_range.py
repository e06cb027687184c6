"""A user's code is given the whole structure, unless it says that a part will do."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from own_descriptor import Density

from ase_gap import GAPModel
from ase_gap.baselines import ZBL, StillingerWeber
from ase_gap.baselines.total import SumPotential
from ase_gap.baselines.zbl import ZBLPotential
from ase_gap.descriptors import SOAP
from ase_gap.geometry.patches import PATCH_SIZE
from ase_gap.potential import potential_of, predict
from ase_gap.potential.base import dimer_curve
from tests.formats.test_quip_files import CUBIC, GAUSSIAN, pair_model
from tests.lammps.far_reaching import FilteredSOAP, MeanField, ShrinkingSOAP
from tests.support import assert_close, carbide, random_model

SMALL = {"cutoff": 3.0, "n_max": 2, "l_max": 1, "atom_sigma": 0.5, "species": ("C", "Si")}
NUMBERS = np.array([6, 14])


@pytest.fixture(scope="module")
def large():
    atoms = carbide().repeat(9)
    assert len(atoms) > PATCH_SIZE
    return atoms


def test_a_users_potential_sees_all_of_a_large_structure(large):
    expected = np.prod(np.unique(large.numbers, return_counts=True)[1]) / len(large)
    above = GAPModel(terms=(), e0={"C": 0, "Si": 0}, baseline=MeanField())
    for potential in (MeanField(), above, SumPotential((MeanField(),))):
        assert_close(predict(potential, large).energy, expected, 1e-9)
        assert potential.range_among(NUMBERS).halo == np.inf
    assert_close(dimer_curve(MeanField(), (6, 14), np.array([1.0, 2.0]))[0], [0.5, 0.5], 0)


@pytest.mark.parametrize("kind", [ShrinkingSOAP, FilteredSOAP])
def test_a_users_descriptor_does_not_inherit_a_range(kind):
    model = random_model(SOAP(**SMALL), CUBIC)
    own = replace(model, terms=[replace(term, descriptor=kind(**SMALL)) for term in model.terms])
    assert model.is_local and model.range_among(NUMBERS).halo == 6
    assert not own.is_local and own.range_among(NUMBERS).halo == np.inf


def test_a_subclass_that_adds_to_a_local_potential_is_not_local():
    class Charged(ZBLPotential):
        def add_to(self, tally, structure):
            super().add_to(tally, structure)
            MeanField().add_to(tally, structure)

    class Renamed(ZBLPotential):
        pass

    assert Renamed.is_local and not Charged.is_local


def test_a_declared_range_is_taken():
    @dataclass(frozen=True, kw_only=True)
    class TwoShells(Density):
        instance_span = 7.0

    assert random_model(TwoShells(cutoff=3.5), GAUSSIAN).range_among(NUMBERS).halo == 14


def test_the_built_in_baselines_are_local():
    parts = potential_of(ZBL()), potential_of(StillingerWeber()), pair_model()
    assert all(part.is_local for part in (*parts, SumPotential(parts)))
