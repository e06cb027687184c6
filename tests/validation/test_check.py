"""`ase-gap check`, on models whose holes are known. With no seconds to spend, it is repeatable."""

import re
from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.md import Langevin

from ase_gap import GAPModel, GAPTrainer, read_frames
from ase_gap.baselines import PairTable, StillingerWeber
from ase_gap.baselines.adapters import as_potential
from ase_gap.cli import main
from ase_gap.cli.demo.run import sample_clusters
from ase_gap.data.labels import read_examples
from ase_gap.descriptors import WaterDimer
from ase_gap.geometry.molecules import bonds_of, molecules_of
from ase_gap.geometry.packing import random_cell, random_liquid
from ase_gap.kernels import SquaredExponential
from ase_gap.validation.probes import kinds
from ase_gap.validation.probes.landmarks import Landmarks
from ase_gap.validation.probes.watch import Outcome, Watch
from ase_gap.validation.probes.wording import finding
from ase_gap.validation.trial_calculator import TrialCalculator
from tests.support import (
    attach,
    crystal_frames,
    crystal_model,
    molecular_box,
    public_data,
    random_model,
    shaken,
)

WATER_BOXES = [molecular_box(["H2O"] * 4, seed) for seed in range(6)]


def model_of(baseline, elements=("Si",)):
    """A model that is just this potential, so that its holes are that potential's."""
    return GAPModel(terms=(), e0=dict.fromkeys(elements, 0), baseline=as_potential(baseline, ()))


def with_well(depth, at=1.2, width=0.25):
    r = np.linspace(0.1, 2.8, 200)
    well = PairTable({"Si-Si": (r, -depth * np.exp(-(((r - at) / width) ** 2)))})
    return model_of([StillingerWeber(), well])


def landmarks_of(model, frames):
    return Landmarks(model, read_examples(frames, {})[0], 1)


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    def run(model, frames, *options, name="model.h5"):
        model.save(name)
        ase.io.write("data.xyz", [atoms.copy() for atoms in frames])  # which drops the labels
        status = main(["check", name, "data.xyz", "--seconds", "0", *options])
        return status, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.slow
def test_the_fence_closes_the_holes_that_it_finds(check):
    status, printed = check(crystal_model().unfenced, crystal_frames(), "--temperature", "4000")
    assert status == 3 and "HOLE after" in printed and "refit with --fence" in printed
    assert "MD at 4000 K" in printed and "no fence to hold it" in printed
    doubtful = read_frames("doubtful.xyz")
    assert doubtful[0].info["at_hole"] and doubtful[0].info["novelty"] > 10
    assert all(atoms.calc is None and atoms.pbc.all() for atoms in doubtful)
    # The true energy of the first is far above what the model gives.
    true = StillingerWeber().get_potential_energy(doubtful[0])
    assert true > attach(doubtful[0], crystal_model().unfenced).get_potential_energy() + 1

    status, printed = check(crystal_model(), crystal_frames(), "--temperature", "4000")
    assert status == 0 and "None of 19 probes found a hole" in printed and "warning" not in printed
    assert re.search(r"leaned on the fence \d+% of the time, by \S+ meV/atom", printed)


def test_it_takes_quips_xml(check):
    assert check(crystal_model().unfenced, crystal_frames(), name="gap.xml")[0] == 3


@pytest.mark.slow
def test_sound_potentials_pass(check):
    assert check(model_of(StillingerWeber()), crystal_frames(), "--temperature", "5000")[0] == 0
    clusters = sample_clusters(28, seed=0)
    assert check(model_of(StillingerWeber()), clusters)[0] == 0
    assert all(
        atoms.cell.rank == 3 and not atoms.pbc.any() for atoms in read_frames("doubtful.xyz")
    )


def test_a_well_is_found_if_it_can_be_reached():
    def found(model):
        return kinds.dimer(landmarks_of(model, crystal_frames()[:2]), (14, 14))

    near = found(with_well(14, at=1.55))
    assert re.search(r"energy falls by \S+ eV at 1\.[56]", near.hole) and len(near.doubtful) == 2
    assert found(with_well(900, at=0.8, width=0.1)).hole is None  # behind a wall of some 50 eV


def test_compression_and_md_find_a_well_too():
    landmarks = landmarks_of(with_well(40, at=1.5), crystal_frames()[:4])
    start = kinds.Start("crystal", crystal_frames()[0])
    assert "the energy fell" in kinds.scaling(landmarks, start).hole
    outcome = kinds.dynamics(landmarks, start, 4000, deadline=0)
    assert (
        outcome.hole
        and outcome.doubtful.get_all_distances(True)[np.triu_indices(16, 1)].min() > 1.4
    )


def test_the_temperature_and_floor_of_a_thermal_run():
    atoms, frames = attach(bulk("Si", cubic=True).repeat(2), StillingerWeber()), []
    rng = np.random.default_rng(0)
    md = Langevin(atoms, 2 * units.fs, temperature_K=900, friction=0.3, fixcm=False, rng=rng)
    for steps in [300] + [20] * 30:
        md.run(steps)
        frames.append(atoms.copy())
    landmarks = landmarks_of(model_of(StillingerWeber()), frames)
    assert np.mean([frame.temperature for frame in landmarks.frames]) == pytest.approx(
        900, rel=0.15
    )
    assert 1000 <= landmarks.hot <= 1400 and not landmarks.is_molecular
    assert landmarks.floor(atoms.numbers) == pytest.approx(-2 * 2.1683, abs=0.03)


@pytest.mark.parametrize(("rattle", "is_hole"), [(0.01, True), (0.17, False)])
def test_a_familiar_structure_may_lie_below_warm_data_but_not_below_a_cold_crystal(rattle, is_hole):
    crystal = bulk("CuAu", "cesiumchloride", 3.05).repeat(2)
    frames = [shaken(crystal, seed, rattle, 0) for seed in range(12)]
    model = model_of(EMT(), ["Cu", "Au"])
    landmarks = landmarks_of(model, frames)
    sunk = attach(frames[0], model).get_potential_energy() / 16 - landmarks.floor(crystal.numbers)
    atoms = attach(
        frames[0], TrialCalculator(replace(model, e0=dict.fromkeys(model.e0, -sunk - 0.3)))
    )
    watch = Watch(landmarks, Outcome(kinds.RELAXATION, ""), atoms, move_freely=True)
    assert watch.look(0, atoms) == is_hole and watch.outcome.novelty <= 1
    assert watch.outcome.energies == [pytest.approx(-0.3)]
    assert ("HOLE" if is_hole else "within the floor's own") in finding(watch.outcome)


def test_a_high_frame_at_rest_does_not_make_a_hole_of_the_warm_datas_crystal():
    crystal, model = bulk("Cu", cubic=True).repeat(2), model_of(EMT(), ["Cu"])
    frames = [bulk("Cu", a=3.74), *(shaken(crystal, seed, 0.11, 0) for seed in range(8))]
    landmarks = landmarks_of(model, frames)
    floor, energy = landmarks.floor(crystal.numbers), EMT().get_potential_energy(crystal) / 32
    assert floor == pytest.approx(EMT().get_potential_energy(frames[0]))
    assert landmarks.latent_heat(crystal.numbers) >= floor - energy - 0.01 > 0.04


def test_the_floor_is_the_convex_hull():
    copper, gold = bulk("Cu"), bulk("Au")
    stretched = Atoms("CuAu", scaled_positions=[(0, 0, 0), (0.5, 0.5, 0.5)], cell=[4] * 3, pbc=True)
    landmarks = landmarks_of(model_of(EMT(), ["Cu", "Au", "Pt"]), [copper, gold, stretched])
    expected = (3 * EMT().get_potential_energy(copper) + EMT().get_potential_energy(gold)) / 4
    assert landmarks.floor(Atoms("Cu3Au").numbers) == pytest.approx(expected)
    assert landmarks.floor(Atoms("CuPt").numbers) is None


@pytest.mark.parametrize(
    ("atom", "distance", "hole"),
    [(1, 1.05, None), (1, 1.9, "a H-O bond broke"), (1, 0.5, "H-O atoms collapsed to 0.50 Å")],
)
def test_a_molecule_may_stretch_but_not_break(atom, distance, hole):
    model = GAPModel(terms=(), e0={"H": 0, "O": 0})
    landmarks, atoms = (
        landmarks_of(model, WATER_BOXES),
        attach(molecule("H2O"), TrialCalculator(model)),
    )
    watch = Watch(landmarks, Outcome(kinds.DYNAMICS, ""), atoms, move_freely=True)
    atoms.set_distance(0, atom, distance, fix=0)
    assert landmarks.is_molecular and watch.look(1, atoms) == (hole is not None)
    assert (watch.outcome.hole or "").startswith(hole or "")


def test_a_model_of_molecules_is_probed_as_far_as_it_can_be(check):
    model = random_model(WaterDimer(cutoff=5), SquaredExponential(theta=2), WATER_BOXES)
    status, printed = check(model, WATER_BOXES)
    assert "H-O: not run, since a broken or unknown molecule" in printed
    assert "a liquid of" in printed and status == 3 * ("HOLE" in printed)


def test_random_structures_keep_atoms_apart_and_molecules_whole():
    rng, waters = np.random.default_rng(0), molecules_of(WATER_BOXES[0]) * 8
    liquid = random_liquid(waters, rng)
    density = liquid.get_masses().sum() / units.kg * 1e27 / liquid.get_volume()
    assert density == pytest.approx(1, abs=0.05) and len(bonds_of(liquid, 1.6)) == 64
    assert [one.get_chemical_formula() for one in molecules_of(liquid)] == ["H2O"] * 32
    cell = random_cell(np.full(8, 14), 160, rng)
    assert cell.get_volume() == pytest.approx(160) and not bonds_of(cell, 0.85)
    assert molecules_of(bulk("Si")) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--temperature", "-5"], "--temperature must be greater than zero"),
        (["--seconds", "nan"], "--seconds must be a finite number"),
        (["-o", "data.xyz"], "is also an input"),
    ],
)
def test_bad_options_are_refused(check, options, message):
    status, printed = check(crystal_model(), crystal_frames(), *options)
    assert status == 1 and message in printed


def test_data_of_another_element_are_refused(check):
    status, printed = check(crystal_model(), [bulk("Cu")])
    assert status == 1 and "data.xyz, frame 0: the model knows only Si" in printed


def test_lone_atoms_are_all_the_data(check):
    assert check(crystal_model(), [Atoms("Si")])[0] == 0


@pytest.mark.slow
@pytest.mark.long
def test_it_finds_the_solvents_holes_and_the_fence_closes_them(check, monkeypatch):
    frames = read_frames(public_data("solvent_train.xyz"))
    # A mixed SOAP does not react in so short a probe, and a plain one does.
    monkeypatch.setattr("ase_gap.fitting.automatic.is_molecular", lambda _: False)
    model = GAPTrainer(preset="fast").fit(frames[:3] + frames[3::2])
    monkeypatch.setattr(kinds, "_FEWEST_MD_STEPS", 600)
    status, printed = check(model.unfenced, frames)
    assert status == 3 and re.search(r"ps: a \S+ bond (formed|broke)", printed)
    assert check(model, frames)[0] == 0


def test_an_optimisers_overshoot_is_no_hole_unless_it_stays():
    model = model_of(StillingerWeber())
    landmarks = landmarks_of(model, crystal_frames()[:2])
    atoms = attach(crystal_frames()[0], TrialCalculator(model))
    watch = Watch(landmarks, Outcome(kinds.RELAXATION, ""), atoms, move_freely=True)
    atoms.set_distance(0, 1, 1.0)
    assert not watch.look(5, atoms, in_passing=True) and watch.look(10, atoms)
    assert watch.outcome.doubtful.get_distance(0, 1) > 2
