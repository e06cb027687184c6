"""Collisions of molecules, which teach a network that closed shells repel."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from scipy.spatial.distance import pdist

from ase_gap import GAPTrainer
from ase_gap.baselines.adapters import as_potential
from ase_gap.baselines.zbl import ZBLPotential
from ase_gap.data.labels import Example, read_examples
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting import network_stage
from ase_gap.fitting.deep import collisions, recipe, schedule, training
from ase_gap.fitting.deep.student import DeepStudent, with_morse
from ase_gap.fitting.descent.batches import Batch
from ase_gap.fitting.descent.loss import outputs_of
from ase_gap.potential import predict
from tests.support import assert_close, label, shaken, small_network


@pytest.fixture(autouse=True)
def few(monkeypatch):
    monkeypatch.setattr(collisions, "_COLLISIONS", 150)


def among(frames, baseline=None, seed=0):
    examples = [Example(atoms, "", "", {}, np.ones(len(atoms), bool)) for atoms in frames]
    return collisions.collisions_for(examples, np.full((1, 1, 2), 4.0), baseline, seed)


def exerted(forces_of, collision):
    together, *alone = (forces_of(example.atoms) for example in collision.examples)
    return together - np.vstack(alone)


def gap_of(collision):
    _, first, second = (example.atoms.positions for example in collision.examples)
    return np.linalg.norm(first[:, None] - second, axis=2).min()


@pytest.mark.parametrize(
    "atoms",
    [bulk("Cu"), bulk("C"), bulk("NaCl", "rocksalt", 5.6), *map(molecule, ["CH3", "LiF", "O"])],
    ids=Atoms.get_chemical_formula,
)
def test_solids_radicals_salts_and_atoms_do_not_collide(atoms):
    assert among([atoms]) == []


def test_molecules_collide_whole_even_if_the_cell_cuts_them():
    boxed = molecule("CH3OH", cell=[7, 7, 7], pbc=True)
    boxed.wrap()
    found = among([boxed, molecule("NH3"), molecule("OH")])
    assert len(found) == 150
    shapes = {len(one): np.sort(pdist(one.positions)) for one in map(molecule, ["CH3OH", "NH3"])}
    for collision in found:
        for atoms in (example.atoms for example in collision.examples[1:]):
            assert_close(np.sort(pdist(atoms.positions)), shapes[len(atoms)], 1e-9)
        positions = collision.examples[0].atoms.positions
        assert_close(collision.forces.sum(axis=0), 0, 1e-12)
        assert_close(np.cross(positions, collision.forces).sum(axis=0), 0, 1e-12)


def test_contacts_that_the_data_often_show_are_left_to_them():
    alone = molecule("N2")
    chain = Atoms("N2", [(0, 0, 0), (0, 0, 1.1)], cell=[8, 8, 1.1 + 2.0], pbc=True)
    for frames, edge in ([alone], 2.52), ([alone] * 30 + [chain], 2.52), ([alone, chain], 2.0):
        assert max(map(gap_of, among(frames))) == pytest.approx(edge - 0.03, abs=0.03)


def test_a_baseline_takes_over_its_share():
    frames, baseline = [molecule("H2O")], ZBLPotential(cutoff=3.0, cutoff_width=0.5)
    for plain, over in zip(among(frames), among(frames, baseline), strict=True):
        given = exerted(lambda atoms: predict(baseline, atoms).forces, over)
        assert np.abs(given).max() > 0.1
        assert_close(over.forces + given, plain.forces, 1e-10)
    assert among(frames, as_potential(EMT(), [])) == []


def test_the_forces_are_near_those_of_tight_binding():
    tblite = pytest.importorskip("tblite.ase")
    found = among(map(molecule, ["CH3CHO", "CH3CN", "C6H6", "CH3CONH2", "CF3CN", "CH3SH"]))
    true = np.vstack([exerted(tblite.TBLite(verbosity=0).get_forces, one) for one in found])
    expected = np.vstack([one.forces for one in found])
    assert np.linalg.norm(expected - true) < 0.5 * np.linalg.norm(true)


@pytest.mark.slow
def test_the_gradient_of_its_loss_matches_finite_differences():
    collision, rng, width = among([molecule("H2CO")])[0], np.random.default_rng(0), 0.3
    batch = Batch.of(collision.examples, 4.0)
    morse = np.ones((3, 3, 2))
    blank = DeepDescriptor(
        cutoff=4.0, architecture=small_network(), species=["H", "C", "O"], morse=morse
    )
    student = DeepStudent(blank, None, batch, rng)

    def loss():
        together, alone = np.split(outputs_of(student.sweep_for(), batch).forces, 2)
        excess = np.linalg.norm(together - alone - collision.forces, axis=1) - collision.leeway
        assert excess.min() < 0 < excess.max()
        return collisions._WEIGHT * np.hypot(excess.clip(0), width).sum()

    collision.teach(student.sweep_for(flat := student.blank_gradient()), 4.0, width)
    for optimiser, gradient in zip(student.optimisers, student.gradients(flat), strict=True):
        step, losses = 1e-5 * rng.normal(size=optimiser.values.shape), []
        for change in (step, -2 * step, step):
            optimiser.values += change
            losses.append(loss())
        assert np.sum(gradient() * step) == pytest.approx((losses[0] - losses[1]) / 2, 1e-3, 1e-11)


class Springs(Calculator):
    """Holds every distance in one molecule of formaldehyde."""

    implemented_properties = ("energy", "forces")

    def calculate(self, atoms=None, *more):
        super().calculate(atoms, *more)
        vectors, r = atoms.get_all_distances(vector=True), atoms.get_all_distances() + np.eye(4)
        stretches = r - np.eye(4) - molecule("H2CO").get_all_distances()
        stiffness = np.where(molecule("H2CO").get_all_distances() < 1.4, 30, 3)
        forces = np.einsum("ij,ijx->ix", stiffness * stretches / r, vectors)
        self.results = {"energy": np.sum(stiffness * stretches**2) / 4, "forces": forces}


def formaldehydes(scale=1.0):
    frames = [
        label(shaken(molecule("H2CO"), seed, 0.04), Springs(), ["energy", "forces"])
        for seed in range(100)
    ]
    for atoms in frames:
        atoms.calc.results = {name: scale * value for name, value in atoms.calc.results.items()}
    return frames


@pytest.mark.parametrize(("scale", "count"), [(1.0, 150), (0.05, 0)], ids=["whole", "a correction"])
def test_they_are_shown_only_to_a_network_that_learns_the_bonds(scale, count):
    examples = read_examples(formaldehydes(scale))[0]
    blank = DeepDescriptor(cutoff=5.0, architecture=small_network(), species=["H", "C", "O"])
    morse = with_morse(blank, Batch.of(examples, 5.0)).morse
    assert len(collisions.collisions_for(examples, morse, None, 0)) == count


@pytest.mark.slow
def test_a_network_that_saw_only_single_molecules_lets_two_repel(monkeypatch):
    monkeypatch.setattr(recipe, "architecture_for", lambda _: small_network())
    monkeypatch.setattr(schedule, "_WARM_UP", 10)
    monkeypatch.setattr(training, "_ATOMS_IN_A_SHARD", 32)
    monkeypatch.setattr(network_stage, "steps_to_train", lambda *_: 1500)
    unseen = among(frames := formaldehydes(), seed=1)

    def share_that_attract():
        model = GAPTrainer(preset="deep", fence=False, uncertainty=False).fit(frames)
        energies = [[predict(model, one.atoms).energy for one in c.examples] for c in unseen]
        return np.mean(np.array(energies) @ [1, -1, -1] < -0.1)

    taught = share_that_attract()
    monkeypatch.setattr(network_stage, "collisions_for", lambda *_: [])
    assert taught < 0.03 and share_that_attract() > 0.3


def test_a_short_stall_is_no_overfitting_if_there_are_collisions():
    short, long = (schedule.Schedule(error=1, progress=0.3, stale_forces=n) for n in (5, 10))
    assert short.should_restart(False) and not short.should_restart(True)
    assert long.should_restart(True)
