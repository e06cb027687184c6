"""Fixed and learnt charges and D3, as baselines and within models."""

import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, GAPWarning, Noise
from ase_gap.baselines import D3, ZBL, Coulomb
from ase_gap.baselines.total import sum_of
from ase_gap.cli.baseline_option import parse_baselines
from ase_gap.electrostatics.ewald import coulomb_sum
from ase_gap.geometry.copies import repeated
from ase_gap.potential import base, potential_of, predict
from tests.formats.test_quip_files import over, pair_model
from tests.support import (
    PAIR,
    assert_close,
    assert_matches_finite_differences,
    assert_same_predictions,
    attach,
    awkward_cells,
    carbide,
    learnt_charges,
    shaken,
    silicon_set,
)

CELLS, IONS, FIELD = awkward_cells(), {"C": -0.7, "Si": 0.5}, np.array([0.3, -0.2, 0.1])
GAINS = np.array([-0.3, 0.5, -0.9])
each_cell = pytest.mark.parametrize("atoms", CELLS.values(), ids=CELLS)
each_total = pytest.mark.parametrize("total", [0, 1, -2])


def charged_model(**changes):
    return replace(pair_model(), baseline=learnt_charges(**changes))


def incremented(**changes):
    increments = np.multiply.outer([[0, 1], [-1, 0]], GAINS)
    changes = {"sharing_increments": np.random.default_rng(0).normal(size=(2, 2, 3, 4))} | changes
    return charged_model(increments=increments, read_out=np.zeros((8, 5)), **changes)


def at_charge(atoms, total, model=None, **options):
    atoms = attach(atoms, GAPCalculator(model or charged_model(), **options))
    atoms.info["total_charge"] = total
    return atoms


@each_total
@each_cell
def test_learnt_charges_add_up_and_have_exact_forces_and_stress(atoms, total):
    atoms = at_charge(atoms, total)
    assert_close(atoms.get_charges().sum(), total, 1e-12)
    assert_close(atoms.get_dipole_moment(), atoms.get_charges() @ atoms.positions, 1e-12)
    assert_matches_finite_differences(atoms)
    assert_close(atoms.get_potential_energies().sum(), atoms.get_potential_energy(), 1e-10)
    if atoms.cell.rank == 3:
        assert_close(atoms.get_stresses().sum(axis=0), atoms.get_stress(), 1e-10)


@each_total
def test_charges_that_do_not_vary_are_the_limit_of_those_that_do(total):
    models = (charged_model(read_out=np.full((8, 5), size)) for size in (0, 1e-14))
    assert_same_predictions(*models, at_charge(carbide(), total), 1e-10)


@each_cell
def test_fixed_charges_have_exact_forces_and_stress(atoms):
    assert_matches_finite_differences(atoms := attach(atoms, Coulomb(IONS)))
    assert_close(atoms.get_charges(), [IONS[name] for name in atoms.symbols], 0)


def test_two_far_ions_follow_coulombs_law():
    ions = attach(Atoms("LiCl", [(0, 0, 0), (0, 0, 20)]), Coulomb({"Li": 1, 17: -1}))
    assert ions.get_potential_energy() == pytest.approx(-14.399645 / 20)


@each_total
def test_a_supercell_with_as_much_more_charge_has_as_much_more_energy(total):
    small = at_charge(carbide(), total)
    large = attach(repeated(small, (1, 2, 3)), charged_model(totals=(-12, 12)))
    assert_close(large.get_potential_energy() / 6, small.get_potential_energy(), 1e-6)
    assert_close(large.get_charges(), np.tile(small.get_charges(), 6), 1e-12)
    assert_close(large.get_stress(), small.get_stress(), 1e-6)


def test_a_large_cell_goes_by_patches_and_a_mesh_to_the_same_result(monkeypatch):
    model, small = charged_model(), predict(charged_model(), carbide(), ["stresses"])
    patched, add_patches = [], base.add_patches
    monkeypatch.setattr(base, "add_patches", lambda *a: patched.append(add_patches(*a)))
    large = predict(model, carbide().repeat((5, 8, 8)), ["stresses"], threads=2)
    assert patched
    assert_close(large.energy / 320, small.energy, 1e-5)
    assert_close(large.forces, np.tile(small.forces, (320, 1)), 1e-4)
    assert_close(large.virials, np.tile(small.virials, (320, 1)), 1e-4)


def test_a_change_of_the_total_charge_alone_is_noticed():
    atoms = at_charge(carbide(), 0)
    neutral = atoms.get_potential_energy()
    atoms.info = {"charge": np.int64(1)}
    assert atoms.get_potential_energy() == at_charge(carbide(), 1).get_potential_energy() != neutral


@pytest.mark.parametrize(
    ("info", "message"),
    [
        ({"charge": "1"}, "Give the total charge as a number"),
        ({"total_charge": np.nan}, "Give the total charge as a number"),
        ({"charge": 1, "total_charge": 0}, "two total charges"),
    ],
)
def test_a_total_charge_that_means_nothing_is_refused(info, message):
    atoms = at_charge(carbide(), 0)
    atoms.get_forces()
    atoms.info = info
    with pytest.raises(GAPError, match=message):
        atoms.get_forces()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (pair_model, "sees only elements and positions"),
        (lambda: over(pair_model(), Coulomb(IONS)), "fixed charges add up to 0.8"),
        (lambda: charged_model(totals=(0, 0)), "the training frames had 0\\."),
    ],
)
def test_a_charge_that_a_model_does_not_know_is_warned_of_once(make, message):
    atoms = attach(carbide(), make())
    atoms.get_forces()
    atoms.info["total_charge"] = 1
    with pytest.warns(GAPWarning, match=message):
        atoms.get_forces()
    atoms.rattle()
    assert np.isfinite(atoms.get_forces()).all()


def test_the_energy_is_given_by_range_and_the_results_can_be_stored():
    atoms = at_charge(carbide(), 1)
    energy, results = atoms.get_potential_energy(), atoms.calc.results
    assert results["short_range_energy"] == pytest.approx(predict(pair_model(), carbide()).energy)
    assert results["short_range_energy"] + results["long_range_energy"] == pytest.approx(energy)
    parts = {part.name: part.energy for part in atoms.calc.model.split_energy(atoms)}
    assert parts["learnt charges"] == pytest.approx(results["long_range_energy"])
    assert "dipole" in SinglePointCalculator(atoms, **results).results
    with pytest.raises(PropertyNotImplementedError):
        attach(carbide(), pair_model()).get_charges()


def born_charges(atoms):
    return atoms.calc.get_property("born_effective_charges", atoms)


def dipole_slopes(atoms, step=1e-5):
    slopes = np.zeros((len(atoms), 3, 3))
    for atom, axis, sign in np.ndindex(len(atoms), 3, 2):
        moved = atoms.copy()
        moved.positions[atom, axis] += (-1) ** sign * step
        slopes[atom, :, axis] += (-1) ** sign * atoms.calc.get_dipole_moment(moved) / (2 * step)
    return slopes


@each_total
@pytest.mark.parametrize("make", [charged_model, incremented])
def test_born_charges_are_the_slopes_of_the_dipole_along_open_directions(make, total):
    cluster, slab = (at_charge(CELLS[name], total, make()) for name in ("no cell", "slab"))
    assert np.abs(born_charges(cluster) * (1 - np.eye(3))).max() > 0.01
    assert_close(born_charges(cluster), dipole_slopes(cluster), 1e-7)
    normal = np.cross(*slab.cell[:2])
    assert_close(normal @ born_charges(slab), normal @ dipole_slopes(slab), 1e-6)
    for atoms in (slab, at_charge(carbide(), total, make())):
        assert_close(born_charges(atoms).sum(axis=0), total * np.eye(3), 1e-10)


@pytest.mark.parametrize("make", [charged_model, incremented])
def test_born_charges_of_a_crystal_are_those_at_the_centre_of_a_large_piece(make):
    crystal = at_charge(bulk("SiC", "zincblende", 4.6), 0, make())
    piece = at_charge(crystal.repeat(7), 0, make())
    piece.pbc, middle = False, 2 * (3 * 49 + 3 * 7 + 3)
    # The piece's surface shifts all charges alike, and it has no sum rule for single cells.
    found, expected = born_charges(crystal), born_charges(piece)[middle : middle + 2]
    assert_close(found[0] - found[1], expected[0] - expected[1], 1e-8)
    assert abs(found[0, 0, 0] - crystal.get_charges()[0]) > 0.01


@each_cell
@each_total
def test_increments_have_exact_forces_and_stress(atoms, total):
    assert_matches_finite_differences(at_charge(atoms, total, incremented()))


def test_increments_say_where_added_charge_goes_and_what_it_costs():
    atoms, others = Atoms("CSiC", [(0, 0, 0), (0, 0, 1.8), (9, 0, 0)]), np.zeros((2, 2, 3, 4))
    others[0, 1, 0, :2] = np.array([np.log(2), 3.0]) / 0.75**2  # s and u of a carbon beside silicon
    blank = {"increments": np.zeros((2, 2, 3)), "read_out": np.zeros((8, 5))}
    plain = learnt_charges(offsets=np.zeros((2, 5)), **blank)
    atoms.info["total_charge"] = 1
    found = predict(replace(plain, sharing_increments=others), atoms)
    assert_close(q := found.extras["charges"], [0.5, 0.25, 0.25], 1e-12)
    coulomb = q @ coulomb_sum(atoms.positions, np.eye(3), atoms.pbc, q, plain.width).potentials / 2
    assert found.energy == pytest.approx(coulomb + 0.5 * 3.0)
    with pytest.raises(GAPError, match="need increments of charge"):
        learnt_charges(sharing_increments=others)


def test_an_increment_moves_charge_along_its_bond_alone():
    dimers = Atoms("CSiCSi", [(0, 0, 0), (0, 0, 1.8), (9, 0, 0), (9, 0, 3.7)])
    gain = GAINS @ 0.75 ** np.array([2, 4, 8])  # half way to the cutoff
    model = incremented(offsets=np.zeros((2, 5)))
    assert_close(attach(dimers, model).get_charges(), [gain, -gain, 0, 0], 1e-14)
    with pytest.raises(GAPError, match="antisymmetric"):
        charged_model(increments=np.ones((2, 2, 3)), read_out=np.zeros((8, 5)))


@pytest.mark.parametrize(
    "make", [charged_model, incremented, lambda: over(pair_model(), Coulomb(IONS))]
)
@pytest.mark.parametrize("name", ["boxed", "slab", "wire", "triclinic"])
def test_a_field_pulls_on_the_born_charges(make, name):
    plain = attach(CELLS[name], make())
    pulled = attach(CELLS[name], GAPCalculator(make(), electric_field=FIELD))
    assert_close(pulled.get_forces() - plain.get_forces(), FIELD @ born_charges(plain), 1e-9)
    work = pulled.get_potential_energy() - plain.get_potential_energy()
    if name == "boxed":
        assert_close(work, -FIELD @ plain.get_dipole_moment(), 1e-10)
        assert_matches_finite_differences(pulled)
    if name == "triclinic":
        assert work == 0


def test_a_field_needs_charges_and_three_numbers():
    with pytest.raises(GAPError, match="no charges for an electric field"):
        GAPCalculator(pair_model(), electric_field=FIELD)
    with pytest.raises(GAPError, match="electric_field must have shape"):
        GAPCalculator(charged_model(), electric_field=1.0)


def test_all_of_them_are_saved_and_none_goes_into_xml(tmp_path):
    pytest.importorskip("dftd3")
    in_field = GAPCalculator(charged_model(), electric_field=FIELD).model
    for model in (in_field, over(pair_model(), [Coulomb(IONS, width=0.6), D3("pbe0"), ZBL()])):
        model.save(tmp_path / "model.h5")
        for again in (GAPModel.load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
            assert_same_predictions(again, model, carbide())
        with pytest.raises(GAPError, match="QUIP cannot express the baseline"):
            model.save(tmp_path / "model.xml")


def test_charges_are_never_counted_twice():
    coulomb = Coulomb({"Si": 1})
    for options in ({"baseline": [coulomb, coulomb]}, {"baseline": coulomb, "charges": True}):
        with pytest.raises(GAPError, match="counted twice"):
            GAPTrainer([PAIR], noise=Noise(), **options).fit(silicon_set(2))
    with pytest.raises(GAPError, match="counted twice"):
        predict(sum_of([learnt_charges(), potential_of(Coulomb(IONS))]), carbide())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Coulomb([1, -1]), "by element"),
        (lambda: Coulomb({"Xx": 1}), "not an element"),
        (lambda: Coulomb({"Li": np.nan}), "finite number"),
        (lambda: Coulomb(IONS, width=-1), "zero or more"),
        (lambda: Coulomb({"C": 1}).get_forces(carbide()), "knows only C.*holds Si"),
        (lambda: parse_baselines(["coulomb"]), "write it as 'coulomb:Li=1,Cl=-1'"),
        (lambda: parse_baselines(["coulomb:Li=1,Li=2"]), "each parameter once"),
        (lambda: parse_baselines(["d3"]), "write it as 'd3:pbe'"),
        (lambda: GAPTrainer(baseline=[ZBL(), "core"]), "goes only with Coulomb and D3"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises(GAPError, match=message):
        make()


def test_the_option_spells_them():
    pytest.importorskip("dftd3")
    found = parse_baselines(["coulomb:Si=+0.5,C=-0.7,width=0.6 + D3:pbe,damping=zero", "core"])
    assert found[2] == "core"
    assert_same_predictions(found[0], Coulomb(IONS, width=0.6), carbide())
    assert_same_predictions(found[1], D3("pbe", damping="zero"), carbide())


@pytest.mark.parametrize("name", ["triclinic", "no cell", "boxed", "slab", "unwrapped", "skewed"])
def test_d3_has_exact_forces_and_stress(name):
    pytest.importorskip("dftd3")
    assert_matches_finite_differences(atoms := attach(CELLS[name], D3("pbe")), 2e-5)
    assert_close(atoms.get_potential_energies().sum(), atoms.get_potential_energy(), 1e-10)
    moved = attach(atoms, D3("pbe"))
    moved.positions[0] += 9 * atoms.pbc @ atoms.cell
    assert_close(moved.get_potential_energy(), atoms.get_potential_energy(), 1e-8)


def test_d3_is_that_of_its_makers_calculator_and_of_its_formula():
    theirs = pytest.importorskip("dftd3.ase").DFTD3
    tweaks = {"method": "pbe", "atm": True}
    for atoms in (shaken(molecule("C6H6"), 0), carbide()):
        expected = theirs(damping="d3bj", params_tweaks=tweaks)
        assert_same_predictions(D3("PBE", three_body=True), expected, atoms, 1e-9)
    far = attach(Atoms("Ar2", [(0, 0, 0), (0, 0, 25)]), D3("pbe"))
    assert far.get_potential_energy() * 25**6 == pytest.approx(-64.65 * 0.5975, rel=0.03)  # C₆


def test_d3_says_what_it_lacks(monkeypatch, tmp_path):
    pytest.importorskip("dftd3")
    with pytest.raises(GAPError, match="no parameters for the functional 'pbf'"):
        D3("pbf")
    with pytest.raises(GAPError, match="no parameters for X"):
        D3("pbe").get_forces(Atoms("X"))
    over(pair_model(), D3("pbe")).save(tmp_path / "model.h5")
    monkeypatch.setitem(sys.modules, "dftd3", None)
    with pytest.raises(GAPError, match=r"pip install .ase_gap\[d3\]"):
        GAPCalculator(tmp_path / "model.h5").get_forces(carbide())
