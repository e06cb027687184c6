"""Patches, groups and packed matrices save time, and must change no answer."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.lj import LennardJones
from ase.data import chemical_symbols

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, Noise, Term
from ase_gap._support.compiled.packed import PackedMatrix
from ase_gap._support.splines import Spline
from ase_gap.baselines import ZBL, PairTable
from ase_gap.baselines.adapters import as_potential
from ase_gap.baselines.embedding import EmbeddingPotential
from ase_gap.baselines.total import SumPotential
from ase_gap.descriptors import SOAP, Angle3b, Distance2b
from ase_gap.descriptors.distance_nb import Distance3b
from ase_gap.geometry import patches
from ase_gap.kernels import Polynomial, SquaredExponential
from ase_gap.lammps.domain import Domain
from ase_gap.lammps.rank import RankAtoms
from ase_gap.model.groups import in_groups
from ase_gap.potential import DEVIATIONS
from ase_gap.potential import base as potential
from tests.support import assert_close, attach, awkward_cells, carbide, label, random_model, shaken

GAUSSIAN = SquaredExponential(theta=1.5)
RECIPES = [
    (Distance2b(cutoff=4), GAUSSIAN),
    (Angle3b(cutoff=3.2), GAUSSIAN),
    (SOAP(cutoff=3.6, n_max=3, l_max=2, atom_sigma=0.5), Polynomial(zeta=3)),
]


@pytest.fixture(scope="module")
def binary():
    terms = [term for recipe in RECIPES for term in random_model(*recipe).terms]
    return GAPModel(terms=tuple(terms), e0={"C": -1.5, "Si": -0.7})


@pytest.fixture(scope="module")
def layered(binary):
    """Every kind of term and baseline that can take a patch."""
    r = np.linspace(0.5, 4.5, 30)
    fall = (4.5 - r) ** 3 / 50
    table = PairTable(dict.fromkeys(("C-C", "C-Si", "Si-Si"), (r, fall)))
    glue = EmbeddingPotential(("C", "Si"), (Spline(r, fall),) * 2, (Spline(r, np.sqrt(r) + 1),) * 2)
    below = SumPotential((as_potential(ZBL(), ()), as_potential(table, ()), glue))
    return replace(binary, baseline=replace(binary.tabulate(tolerance=0.1), baseline=below))


def mixed(pbc=True):
    atoms = shaken(carbide().repeat((3, 4, 4)), 1, rattle=0.05)
    atoms.pbc = pbc
    atoms.positions[::7] += 3 * atoms.cell[0] * atoms.pbc[0]
    return atoms[np.random.default_rng(0).permutation(len(atoms))]


def everything(model, atoms, threads=1):
    calculator = GAPCalculator(model, threads=threads)
    names = ("stresses", "energies", "energy", "forces", "stress")
    return np.concatenate([np.ravel(calculator.get_property(name, atoms)) for name in names])


@pytest.fixture
def small_patches(monkeypatch):
    """Return a switch that makes patches of 20 atoms, and lists those that are then made."""

    def switch():
        made = []
        for module in (potential, patches):
            monkeypatch.setattr(module, "PATCH_SIZE", 20)
        monkeypatch.setattr(potential, "Patch", lambda *a: made.append(a) or patches.Patch(*a))
        return made

    return switch


@pytest.mark.parametrize("pbc", [True, False, (True, False, True)], ids=str)
def test_patches_add_up_to_the_whole_on_any_number_of_threads(layered, small_patches, pbc):
    whole = everything(layered, mixed(pbc))
    made = small_patches()
    one = everything(layered, mixed(pbc))
    assert len(made) >= 12
    assert_close(one, whole, 1e-10)
    for threads in (2, 7):
        assert np.array_equal(everything(layered, mixed(pbc), threads), one)


def test_a_domain_of_lammps_takes_patches_too(layered, small_patches):
    atoms = shaken(carbide().repeat((8, 2, 2)), 1, rattle=0.05)
    atoms = atoms[np.argsort(np.abs(atoms.get_scaled_positions()[:, 0] - 0.5))]  # own atoms first
    whole, made = attach(atoms, layered), small_patches()
    atoms.wrap()
    ids, box = np.arange(len(atoms)), (atoms.cell.array, atoms.pbc, np.array([True, False, False]))
    of_rank = RankAtoms(20, ids, atoms.numbers, np.ones_like(ids), atoms.positions, *box)
    own = Domain(layered, atoms.numbers).evaluate(of_rank, 1)
    assert 20 < sum(len(centres) for _, centres in made) < len(atoms)
    assert_close(own.forces, whole.get_forces()[:20], 1e-10)
    assert_close(own.energies, whole.get_potential_energies()[:20], 1e-10)


def test_a_large_crystal_repeats_its_cell(silicon_model):
    cell = attach(awkward_cells()["tiny cell"].repeat(2), silicon_model)
    large = attach(cell.repeat(6), silicon_model)
    assert len(large) > patches.PATCH_SIZE
    assert_close(large.get_potential_energy() / 216, cell.get_potential_energy(), 1e-7)
    assert_close(large.get_stress(), cell.get_stress(), 1e-7)


def test_what_is_no_sum_over_centres_gets_the_whole_structure(binary, small_patches):
    foreign = as_potential(LennardJones(sigma=1.5, rc=4), [("frame", carbide())])
    models = [replace(binary, baseline=foreign), random_model(Distance3b(cutoff=2.5), GAUSSIAN)]
    made = small_patches()
    for model in models:
        assert np.isfinite(attach(mixed(), model).get_potential_energy())
    assert not made


def test_errors_name_atoms_of_the_whole_structure(layered, small_patches):
    small_patches()
    stranger, doubled = mixed(), mixed()
    stranger.symbols[150], doubled.positions[170] = "O", doubled.positions[33]
    for atoms, message in ((stranger, "first at atom 150"), (doubled, "atoms 33 and 170 coincide")):
        with pytest.raises(GAPError, match=message):
            attach(atoms, layered).get_forces()


def term_by_term(model):
    apart = replace(model)
    vars(apart)["groups"] = in_groups(model.terms)
    return apart


@pytest.mark.parametrize("atoms", [mixed(), carbide(), Atoms("C", cell=[9] * 3)], ids=len)
def test_a_group_is_the_sum_of_its_terms(binary, atoms):
    assert [len(group.terms) for group in binary.groups] == [3, 6, 2]
    assert_close(everything(binary, atoms), everything(term_by_term(binary), atoms), 1e-11)


@pytest.mark.parametrize("chosen", [(0, 1), (0, 1, 1, 2), (3, 4, 5, 6, 7), (9,)], ids=str)
def test_terms_that_overlap_or_leave_gaps_form_no_group(binary, chosen):
    model = replace(binary, terms=tuple(binary.terms[index] for index in chosen))
    assert [group.terms for group in model.groups] == [[term] for term in model.terms]


def test_a_model_that_lists_every_element_builds_no_table_of_them(binary):
    model = replace(binary, e0=dict.fromkeys(chemical_symbols[1:], 0.0))
    tracemalloc.start()
    groups, (_, peak) = model.groups, tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(groups) == len(model.terms)
    assert peak < 118**3


def test_a_group_is_as_unsure_as_its_terms():
    frames = [label(carbide(seed), ZBL(cutoff=3.5)) for seed in range(8)]
    terms = [Term(*recipe, n_sparse=8) for recipe in RECIPES]
    model = GAPTrainer(terms, noise=Noise(), e0=0).fit(frames)
    together, apart = (GAPCalculator(own, uncertainty=True) for own in (model, term_by_term(model)))
    for name in DEVIATIONS:
        expected = apart.get_property(name, mixed())
        np.testing.assert_allclose(together.get_property(name, mixed()), expected, rtol=1e-9)


@pytest.mark.parametrize("shape", [(1, 1), (5, 8), (37, 19)], ids=str)
def test_a_packed_matrix_multiplies_any_number_of_rows(shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape)
    packed = PackedMatrix(matrix)
    for count in range(20):
        rows = rng.normal(size=(count, shape[0]))
        assert_close(packed.times(rows), rows @ matrix, 1e-13)
