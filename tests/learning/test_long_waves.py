"""Thin cells show a crystal's longest waves, and a far term joins a model that misses them."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.fd import calculate_numerical_forces
from ase.calculators.mixing import SumCalculator
from molten_salt import rigid_ions
from properties import MATERIALS
from scipy.special import erfc

from ase_gap import GAPCalculator, GAPTrainer
from ase_gap.baselines import PairTable
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.baselines.coulomb import FixedCharges
from ase_gap.cli import main
from ase_gap.fitting import fit
from ase_gap.fitting.compact.teacher import Teacher
from ase_gap.fitting.report import Reporter
from ase_gap.formats.quip.gap_string import parse_terms
from ase_gap.geometry.supercells import thin_supercells
from ase_gap.learning.active import final_fit, recipes
from ase_gap.learning.active.folder import CALL
from ase_gap.learning.active.material import Material
from ase_gap.model.terms import lasting
from ase_gap.validation.phonons import thermal_steps
from tests.support import assert_close, label

SALT = bulk("NaCl", "rocksalt", 5.7)


def test_thin_cells_hold_the_long_waves_along_the_lines_of_symmetry():
    cells = thin_supercells(SALT, 64)
    assert len(cells) == 4 and max(map(len, cells)) <= 64
    for cell, direction, layers in zip(
        cells, [(1, 1, 1), (2, 0, 0), (2, 2, 0)], [15, 17, 24], strict=False
    ):
        assert cell.get_volume() / len(cell) == pytest.approx(SALT.get_volume() / 2)
        longest_wave = min(cell.cell.reciprocal().minkowski_reduce()[0], key=np.linalg.norm)
        assert np.sort(abs(longest_wave))[::-1] == pytest.approx(np.divide(direction, 5.7 * layers))
    assert not thin_supercells(SALT, 10)


def quiet_frames(reference, counts, seed):
    frames, rng = [], np.random.default_rng(seed)
    for kind, count in counts.items():
        stream = recipes.stream_of(kind, [Material(SALT, 32)], rng)
        frames += [recipes.of_kind(kind, next(stream)[0]) for _ in range(count)]
    for call, atoms in enumerate(frames):
        atoms.info[CALL] = call
    return [label(atoms, reference) for atoms in frames]


def damped_ions():
    """The rigid ions with Coulomb's law faded out by 13 Å, as a message-passing network has it."""
    r = np.linspace(1.5, 13, 300)
    coulomb = 14.4 / r * np.cos(np.pi / 2 * r / 13) ** 2 * erfc(0.1 * r)
    tables = {"Na-Na": (r, coulomb), "Cl-Cl": (r, coulomb), "Na-Cl": (r, -coulomb)}
    return SumCalculator([rigid_ions().mixer.calcs[0], PairTable(tables)])


def final_model(reference, to_compact=False, **options):
    counts = {"long_wave": 6, "vibrating": 4, "strained": 6, "rattled": 8}
    frames, trainer = quiet_frames(reference, counts, 0), GAPTrainer(preset="fast", **options)
    return final_fit.fit_all(frames, trainer, Reporter(True), 1, to_compact).model


def share_missed(model, reference):
    waves = quiet_frames(reference, {"long_wave": 4}, 1)
    true = np.concatenate([one.get_forces() for one in waves])
    return (
        np.concatenate(list(map(GAPCalculator(model).get_forces, waves))) - true
    ).std() / true.std()


@pytest.fixture(scope="module")
def far():
    return final_model(damped_ions())


def far_part(model):
    return model.only([term for term in model.terms if term.descriptor.cutoff == 13])


@pytest.mark.slow
def test_a_far_term_mends_long_waves_but_never_slows_a_model_to_compact(far):
    near = final_model(damped_ions(), to_compact=True)
    assert far_part(far).terms and not far_part(near).terms
    assert share_missed(far, damped_ions()) < share_missed(near, damped_ions()) / 3


@pytest.mark.slow
def test_a_far_term_fades_in_a_melt_and_has_no_fence(far):
    calculator = GAPCalculator(far_part(far))
    cold, molten = quiet_frames(damped_ions(), {"long_wave": 1, "molten": 1}, 2)
    shares = [calculator.get_forces(one).std() / one.get_forces().std() for one in (cold, molten)]
    assert shares[0] > 0.2 and shares[1] < 0.05
    assert far.fence and all(part.descriptor.cutoff < 6 for part in (*far.fence, *far.boundaries))
    teacher = Teacher.of(far)
    assert teacher.cutoff < 6 and list(teacher.kept) == list(far_part(far).terms)
    assert lasting(far_part(far).terms) == far_part(far).terms  # alone, it does need a fence


@pytest.mark.slow
def test_a_far_term_has_exact_forces_and_its_options_can_be_given_again(far):
    atoms = quiet_frames(damped_ions(), {"rattled": 1}, 3)[0]
    atoms.calc = GAPCalculator(far_part(far))
    assert abs(atoms.get_forces()).max() > 1e-3
    # The usual step would only show round-off, since the term's large coefficients cancel.
    assert_close(atoms.get_forces(), calculate_numerical_forces(atoms, 5e-4), 3e-6)
    first = parse_terms(far.settings["gap"])[0]
    assert first.n_sparse == {"default": 0, "long_wave": 100, "vibrating": 100}


def test_thermal_steps_give_each_mode_half_of_kt():
    atoms, kt = MATERIALS["Cu3Au"].start.repeat((2, 1, 1)), 1e-5
    atoms.calc = EMT()
    at_rest = atoms.get_potential_energy()
    atoms.positions += kt**0.5 * thermal_steps(atoms, EMT(), 0.0, np.random.default_rng(0))
    assert atoms.get_potential_energy() - at_rest == pytest.approx(21 * kt / 2, rel=0.01)


@pytest.mark.long
def test_true_coulomb_forces_call_for_charges_which_then_need_no_far_term(capsys):
    assert share_missed(final_model(rigid_ions()), rigid_ions()) > 0.1
    assert "again with --charges" in capsys.readouterr().out
    assert share_missed(final_model(rigid_ions(), charges=True), rigid_ions()) < 0.01
    assert "far-reaching" not in capsys.readouterr().out


@pytest.mark.slow
def test_charges_are_learnt_once_for_all_the_cutoffs_that_are_tried(monkeypatch, capsys):
    learnt = []
    monkeypatch.setattr(final_fit, "_FEWEST_TO_COMPARE", 1)
    monkeypatch.setattr(fit, "learn_charges", lambda *_: learnt.append(1) or charges)
    charges = FixedCharges(charges={"Na": 1, "Cl": -1}, width=1.0)
    model = final_model(rigid_ions(), charges=True, fence=False, uncertainty=False)
    assert "A cutoff of" in capsys.readouterr().out and len(learnt) == 1
    assert charges_in(model) is charges


def test_learnt_charges_are_refused_for_export_before_any_call(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = "learn a.cif --temperature 900 --budget 50 -o a.h5 --charges --export a.gap"
    assert main(line.split()) == 1 and "cannot be exported" in capsys.readouterr().err
