"""Counterexamples, which keep a compact model from attracting where its teacher repels."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.filters import UnitCellFilter
from ase.optimize import LBFGS

from ase_gap import GAPModel, GAPTrainer, read_frames
from ase_gap.baselines.adapters import as_potential
from ase_gap.data.labels import read_examples
from ase_gap.descriptors import SOAP
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting.compact import compaction, counterexamples, courses, training
from ase_gap.fitting.compact.counterexamples import Counterexamples
from ase_gap.fitting.compact.sizes import Size
from ase_gap.fitting.deep.student import DeepStudent
from ase_gap.fitting.descent.batches import Batch
from ase_gap.fitting.fence.building import fence_for
from ase_gap.geometry.copies import bare
from ase_gap.geometry.molecules import molecules_of
from ase_gap.geometry.packing import random_cell, random_liquid
from ase_gap.kernels import Polynomial
from ase_gap.potential import predict
from tests.support import (
    assert_close,
    assert_same_predictions,
    attach,
    label,
    leans_on_the_fence,
    public_data,
    random_model,
    shaken,
    small_network,
)

HYDRIDE = bulk("PdH", "rocksalt", 4.1, cubic=True)


def spheres(sigma=1.0, e0=0.0):
    pairs = as_potential(LennardJones(sigma=sigma, epsilon=0.02, rc=3, smooth=True), ())
    return GAPModel(terms=(), e0=dict.fromkeys(["H", "O", "Pd"], e0), baseline=pairs)


def found_in(frame, student, teacher, searches=4):
    lessons = read_examples([frame], {})[0]
    stock = Counterexamples(lambda: student, teacher, lessons, np.random.default_rng(0), 1, 0.1)
    return [lesson for step in range(searches) for lesson in stock.for_step(step)]


def test_the_teacher_labels_what_the_student_has_relaxed():
    student, teacher = spheres(1.9), spheres(2.2)
    assert len(found := found_in(HYDRIDE, student, teacher)) == 4
    for lesson in found:
        taught, own = (predict(model, lesson.atoms) for model in (teacher, student))
        assert_close(lesson.labels["forces"], taught.forces, 1e-12)
        assert lesson.labels["energy"] == pytest.approx(taught.energy)
        assert own.energy < min(taught.energy, 0) and set(lesson.weights.values()) == {0.1}
        assert np.abs(own.forces).max() < np.abs(taught.forces).max()


def test_molecules_are_packed_whole_or_scrambled(monkeypatch):
    monkeypatch.setattr(counterexamples, "_LEGS", 1)
    found = found_in(molecule("H2O"), spheres(0.86), spheres(0.86), 12)
    assert {len(lesson.atoms) for lesson in found} == {3, 18}
    for lesson in (one for one in found if len(one.atoms) == 18):
        assert [piece.get_chemical_formula() for piece in molecules_of(lesson.atoms)] == ["H2O"] * 6


def test_lone_atoms_and_wild_labels_give_none():
    assert found_in(Atoms("H"), spheres(), spheres()) == []
    assert found_in(HYDRIDE, spheres(), spheres(e0=10.0)) == []


def fenced(is_deep, frames):
    """A teacher with random coefficients."""
    elements, examples = sorted(set(frames[0].symbols)), read_examples(frames, {})[0]
    if is_deep:
        blank = DeepDescriptor(cutoff=4.0, architecture=small_network(), species=elements)
        lessons = read_examples([label(atoms, EMT(), ["energy", "forces"]) for atoms in frames])[0]
        model = DeepStudent(blank, None, Batch.of(lessons, 4.0), np.random.default_rng(0)).model()
    else:
        soap = SOAP(cutoff=4, n_max=3, l_max=3, atom_sigma=0.5)
        model = random_model(soap, Polynomial(zeta=1), frames[:4], elements)
    return replace(model, fence=fence_for(model, examples, {}, 1, floors=False))


@pytest.mark.slow
@pytest.mark.parametrize("is_deep", [False, True])
def test_they_serve_a_fenced_teacher_with_hydrogen_whatever_the_threads(is_deep, monkeypatch):
    monkeypatch.setattr(training, "_FEWEST_STEPS", 30)
    monkeypatch.setattr(compaction, "_MOST_COPIES", 2)
    monkeypatch.setattr(courses, "collisions_for", lambda *_: [])
    monkeypatch.setattr(counterexamples, "_TOO_MUCH", np.inf)  # since the teacher is random
    monkeypatch.setattr(courses, "ladder", lambda *_: [Size((4, 2, 2, 1), 8)])
    monkeypatch.setattr(courses, "smaller_networks", lambda full: [full])

    def compacted(name, has_fence=True, threads=1):
        frames = [shaken(molecule(name), seed, 0.04) for seed in range(20)]
        model = fenced(is_deep, frames)
        return (model if has_fence else model.unfenced).compact(
            frames, tolerance=50, threads=threads
        )

    def are_used(*arguments):
        with monkeypatch.context() as without:
            without.setattr(Counterexamples, "for_step", lambda *_: [])
            plain = compacted(*arguments)
        energy = partial(predict, atoms=molecule(arguments[0]))
        return energy(compacted(*arguments)).energy != energy(plain).energy

    assert are_used("H2CO") and not are_used("H2CO", False) and not are_used("CO2")
    assert_same_predictions(compacted("H2CO"), compacted("H2CO", threads=2), molecule("H2CO"))


@leans_on_the_fence
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:No size came within")
def test_the_compact_solvent_has_no_false_minima():
    frames, rng = read_frames(public_data("solvent_train.xyz")), np.random.default_rng(1)
    model = GAPTrainer().fit(frames).compact(frames)

    def relaxed(atoms):
        atoms = attach(atoms, model)
        LBFGS(UnitCellFilter(atoms) if atoms.pbc.all() else atoms, logfile=None).run(0.02, 200)
        return atoms.get_potential_energy() / len(atoms)

    pieces = (piece for atoms in frames for piece in molecules_of(atoms))
    carbonate = next(piece for piece in pieces if piece.get_chemical_formula() == "C3H6O3")
    free = relaxed(bare(carbonate))
    packed = [relaxed(random_liquid([carbonate] * 4, rng)) for _ in range(4)]
    loose = [relaxed(random_cell(carbonate.numbers, 110, rng)) for _ in range(8)]
    assert min(packed + loose) > free - 0.1
