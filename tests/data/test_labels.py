"""Labels are found wherever they are kept, and none is altered or dropped in silence."""

import copy

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, Hookean

from ase_gap import GAPError, GAPTrainer, GAPWarning, Noise
from ase_gap.baselines import StillingerWeber
from ase_gap.data.labels import read_examples
from tests.support import PAIR, assert_close, assert_same_predictions, attach, silicon


def fit(frames, **options):
    return GAPTrainer([PAIR], **options).fit(frames)


def renamed(frames, energy="energy", forces="forces", stress=None, virial=None, shape=(3, 3)):
    copies = [atoms.copy() for atoms in frames]
    for atoms, original in zip(copies, frames, strict=True):
        tensor = original.get_stress(voigt=shape == (6,)).reshape(shape)
        atoms.info[energy] = original.get_potential_energy()
        atoms.arrays[forces] = original.get_forces()
        if stress:
            atoms.info[stress] = tensor
        if virial:
            atoms.info[virial] = -atoms.get_volume() * tensor
    return copies


@pytest.mark.parametrize(
    "names",
    [
        {"stress": "stress"},
        {"forces": "force", "virial": "virial"},
        {"energy": "Energy", "virial": "Virial", "shape": (9,)},
        {"energy": "REF_energy", "forces": "REF_forces", "stress": "REF_stress", "shape": (6,)},
        {"energy": "energy_xtb", "forces": "force_xtb", "virial": "virial_xtb", "shape": (6,)},
    ],
)
def test_every_spelling_gives_the_same_model(frames, names):
    assert_same_predictions(fit(renamed(frames, **names)), fit(frames), silicon(99), 1e-8)


def test_force_and_forces_may_mix(frames):
    mixed = renamed(frames[:4], forces="force", stress="stress") + frames[4:]
    assert_same_predictions(fit(mixed), fit(frames), silicon(99), 1e-8)


def test_ambiguity_lists_the_candidates_and_a_key_settles_it(frames):
    frames = renamed(frames, energy="dft_energy")
    for atoms in frames:
        atoms.info.update(energy_xtb=1.0, energy_sigma=0.1, energy_units="eV", fermi_energy=2.0)
    with pytest.raises(GAPError, match="the energy: dft_energy, energy_xtb. .*energy_key"):
        fit(frames)
    assert fit(frames, energy_key="energy_xtb", e0="average").e0["Si"] == 1 / 8
    with pytest.raises(GAPError, match="Did you mean 'dft_energy'"):
        fit(frames, energy_key="dft_enrgy")
    assert "energy" not in fit(frames, noise=Noise(energy=None)).errors["overall"]


def test_the_name_is_chosen_for_the_whole_set(frames):
    mixed = frames[:5] + renamed(frames[5:], energy="other_energy")
    with pytest.warns(GAPWarning, match="other_energy is not used in frame 5, frame 6, frame 7"):
        assert fit(mixed).errors["overall"]["energy"]["count"] == 5


def test_labels_from_two_calculations_are_not_mixed_in_silence(frames):
    for atoms in frames:
        atoms.info["REF_energy"], atoms.arrays["REF_forces"] = 1.0, np.zeros((8, 3))
    with pytest.warns(GAPWarning, match="REF_forces.*forces_key"):
        fit(frames, energy_key="REF_energy")


def test_a_named_stress_beats_a_standard_virial(frames):
    atoms = renamed(frames, stress="my_stress")[0]
    atoms.info["virial"] = np.ones((3, 3))
    with pytest.warns(GAPWarning, match="stress and the virial disagree in frame 0"):
        assert_close(read_examples([atoms])[0][0].labels["virial"], np.ones(6), 0)
    named = read_examples([atoms], {"virial": None, "stress": "my_stress"})[0][0]
    assert_close(named.labels["virial"], -atoms.get_volume() * frames[0].get_stress(), 1e-12)


def test_constraints_alter_neither_labels_nor_baseline(frames):
    baseline = StillingerWeber(epsilon=1)
    constrained = copy.deepcopy(frames)
    for atoms in constrained:
        atoms.set_constraint([FixAtoms([0, 1]), Hookean(2, 3, k=5, rt=0.5)])
    models = [fit(each, baseline=baseline) for each in (frames, constrained)]
    assert_same_predictions(*models, silicon(99))


def test_the_callers_atoms_are_untouched(frames):
    frames[0].arrays["force_mask"] = np.arange(8) < 2
    before, calculators = copy.deepcopy(frames), [atoms.calc for atoms in frames]
    fit(frames, baseline=StillingerWeber(epsilon=1))
    for atoms, old, calculator in zip(frames, before, calculators, strict=True):
        assert atoms.calc is calculator
        np.testing.assert_equal((atoms.arrays, atoms.info), (old.arrays, old.info))
        np.testing.assert_equal(atoms.calc.results, old.calc.results)


def test_one_live_calculator_shared_by_all_frames_is_stale():
    calculator = StillingerWeber()
    frames = [attach(silicon(seed), calculator) for seed in range(2)]
    for atoms in frames:
        atoms.get_forces()
    with pytest.raises(GAPError, match="frame 0: .*stale"):
        fit(frames)


def set_results(atoms, **results):
    atoms.calc = SinglePointCalculator(atoms, **results)


def overlap(atoms):
    atoms.positions[5] = atoms.positions[2]
    set_results(atoms, energy=-30.0)


def lose_cell(atoms):
    atoms.cell, atoms.pbc = None, False
    set_results(atoms, stress=np.ones(6))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda atoms: atoms.translate((1e-9, 0, 0)), "stale: positions"),
        (lambda atoms: set_results(atoms, energy=np.nan), "'energy' holds NaN"),
        (lambda atoms: atoms.calc.results["forces"].fill(np.inf), "'forces' holds NaN"),
        (lambda atoms: atoms.calc.results.update(energy="*****"), "not a real number"),
        (lambda atoms: atoms.calc.results.update(energy=True), "not a real number"),
        (lambda atoms: set_results(atoms, forces=np.ones((7, 3))), r"shape \(7, 3\)"),
        (lambda atoms: atoms.info.update(energy=3.0), "disagree"),
        (lambda atoms: atoms.info.update(force_sigma=0), "force_sigma must be greater"),
        (lambda atoms: atoms.set_array("force_mask", np.arange(8)), "force_mask"),
        (lambda atoms: atoms.positions.fill(np.nan), "finite"),
        (overlap, "atoms 2 and 5 coincide"),
        (lose_cell, "no volume"),
    ],
)
def test_errors_name_the_frame(frames, spoil, message):
    spoil(frames[3])
    with pytest.raises(GAPError, match=f"frame 3: .*{message}"):
        fit(frames)


def test_frames_without_labels_are_refused(frames):
    with pytest.raises(GAPError, match="no labels in frame 2:"):
        fit([*frames[:2], frames[2].copy()])
    with pytest.raises(GAPError, match="no labels in frame 0, frame 1, frame 2 and 5 more"):
        fit([atoms.copy() for atoms in frames])
    with pytest.raises(GAPError, match="no labels are left"):
        fit(frames, noise=Noise(energy=None, force=None, virial=None))


@pytest.mark.parametrize(
    ("frames", "message"),
    [([], "no frames"), ("train.xyz", "read_frames"), ([1], "frame 0"), ([Atoms()], "no atoms")],
)
def test_what_is_not_a_training_set(frames, message):
    with pytest.raises(GAPError, match=message):
        fit(frames)
