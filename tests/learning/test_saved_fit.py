"""An IncrementalFit that is saved one day and continued the next."""

from functools import partial

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from scipy import sparse

from ase_gap import GAPCalculator, GAPError, GAPModel, GAPTrainer, Noise
from ase_gap.baselines import ZBL, StillingerWeber
from ase_gap.cli import main
from ase_gap.learning import IncrementalFit
from tests.fitting.test_more_labels import hessian_of
from tests.support import DATA, PAIR, PAIR_STRING, copper, label, silicon, silicon_set


class Foreign(StillingerWeber):
    def calculate(self, *arguments, **options):
        super().calculate(*arguments, **options)


TRAINERS = {
    "automatic": GAPTrainer(preset="fast", energy_weight=2, seed=3),
    "string": GAPTrainer(PAIR_STRING, baseline=ZBL(), e0={"Si": -1.0}, noise=Noise(virial=None)),
    "terms": GAPTrainer([PAIR], baseline="core", uncertainty=False, e0="average", jitter=1e-6),
}


def results_of(model):
    atoms = silicon(99)
    atoms.calc = GAPCalculator(model, uncertainty=model.posterior is not None)
    atoms.get_forces()
    return atoms.calc.results


@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINERS)
def test_a_loaded_fit_goes_on_exactly_as_the_first_does(name, tmp_path):
    frames, first = silicon_set(16), IncrementalFit(TRAINERS[name])
    frames[0].arrays["force_mask"] = np.arange(8) < 3
    frames[1].info |= {"config_type": "<b>", "opaque": object(), "list": [1, "two"]}
    first.add(frames[:12])
    for step in (lambda fit: fit.add(frames[12:13]), lambda fit: fit.restart()):
        first.save(tmp_path / "fit.h5")
        second = IncrementalFit.load(tmp_path / "fit.h5")
        assert second.model.errors == first.model.errors
        models = step(first), step(second)
        np.testing.assert_equal(*map(results_of, models))
        assert models[0].settings == models[1].settings
        assert (second.n_frames, second.n_restarts) == (first.n_frames, first.n_restarts)
    assert first.n_restarts == 2 or name == "automatic"  # whose points may not suffice


def test_a_baseline_that_files_cannot_hold_is_asked_for_and_checked(tmp_path):
    fit = IncrementalFit(GAPTrainer([PAIR], baseline=Foreign(), noise=Noise()))
    fit.add(silicon_set(4))
    fit.save(path := tmp_path / "fit.h5")
    with pytest.raises(GAPError, match="Pass that calculator as baseline="):
        IncrementalFit.load(path)
    with pytest.raises(GAPError, match="not the one that the model was fitted over"):
        IncrementalFit.load(path, baseline=ZBL())
    loaded = IncrementalFit.load(path, baseline=Foreign())
    np.testing.assert_equal(results_of(loaded.restart()), results_of(fit.restart()))


def test_models_and_fits_are_not_taken_for_each_other():
    with pytest.raises(GAPError, match="is no saved fit"):
        IncrementalFit.load(DATA / "format_1.h5")
    with pytest.raises(GAPError, match="is a saved fit"):
        GAPModel.load(DATA / "format_1_incremental.h5")
    with pytest.raises(GAPError, match="nothing to save"):
        IncrementalFit().save("fit.h5")


def test_the_first_released_file_goes_on():
    """It holds `silicon_set(4)`, fitted with PAIR over the core."""
    fit = IncrementalFit.load(DATA / "format_1_incremental.h5")
    fresh = IncrementalFit(GAPTrainer([PAIR], baseline="core", noise=Noise()))
    fresh.add(silicon_set(4))
    ours, true = (results_of(own.add(silicon_set(1, first=4))) for own in (fit, fresh))
    assert (fit.n_frames, fit.n_restarts) == (5, 1)
    assert ours["forces"] == pytest.approx(true["forces"], abs=1e-6)


def test_the_commands_continue_a_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames = [label(copper(seed), EMT()) for seed in range(6)]
    ase.io.write("old.xyz", frames[:4])
    ase.io.write("new.xyz", frames[3:])
    options = ["--gap", PAIR_STRING, "--noise", "0.002", "0.1", "0.05", "--save-fit", "fit.h5"]
    assert main(["fit", "old.xyz", "-o", "cu.h5", *options]) == 0
    assert main(["add", "fit.h5", "new.xyz", "-o", "cu.h5"]) == 0
    printed = capsys.readouterr()
    assert "from 4 to 6 frames" in printed.out and "already" in printed.err

    fit = IncrementalFit(GAPTrainer(PAIR_STRING, noise=Noise()))
    fit.add(ase.io.read("old.xyz", ":"))
    for model in (fit.add(ase.io.read("new.xyz", "1:")), fit.restart()):
        forces = [GAPCalculator(own).get_forces(copper(9)) for own in (model, "cu.h5")]
        assert forces[0] == pytest.approx(forces[1], abs=1e-9)
        assert main(["add", "fit.h5", "--restart", "-o", "cu.h5"]) == 0
    assert main(["add", "fit.h5", "new.xyz", "-o", "fit.h5"]) == 1
    assert main(["fit", "old.xyz", "-o", "fit.h5", *options]) == 1
    assert IncrementalFit.load("fit.h5").n_frames == 6


def test_frames_with_other_label_names_survive_a_restart():
    frames, renamed = silicon_set(6), silicon_set(2, first=4)
    for atoms in renamed:
        atoms.info["dft_energy"] = atoms.get_potential_energy()
        atoms.info["dft_virial"] = -atoms.get_volume() * atoms.get_stress(voigt=False)
        atoms.arrays["dft_forces"], atoms.calc = atoms.get_forces(), None
    fit = IncrementalFit(trainer := GAPTrainer([PAIR], noise=Noise()))
    fit.add(frames[:4])
    fit.add(renamed)
    ours, true = results_of(fit.restart()), results_of(trainer.fit(frames))
    assert ours["forces"] == pytest.approx(true["forces"], abs=1e-7)


def _in_other_places(atoms, energy, forces, hessian, energies):
    """Give a frame its labels under these names, with no virial or stress."""
    of = partial(StillingerWeber().get_property, atoms=atoms)
    atoms.calc.results = {energy: of("energy"), hessian: hessian_of(StillingerWeber(), atoms)}
    atoms.arrays |= {forces: of("forces"), energies: of("energies")}
    return atoms


USUAL = {"energy": "energy", "forces": "forces", "hessian": "hessian", "energies": "energies"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "keys"),
    [
        ({}, {"forces": "dft_forces"}, {}),
        ({}, {"hessian": "dft_hessian"}, {}),
        ({"energies": "a_energies"}, {"energies": "b_energies"}, {}),
        ({"energy": "E"}, {"energy": "E", "forces": "dft_forces"}, {"energy_key": "E"}),
        ({"forces": "force"}, {"forces": "force", "energy": "dft_energy"}, {"forces_key": "force"}),
    ],
)
def test_no_kind_of_label_is_lost_when_some_names_differ(old, new, keys):
    noise = Noise(virial=None, hessian=0.5, atom_energy=0.01)
    fit = IncrementalFit(GAPTrainer([PAIR], noise=noise, **keys))
    fit.add([_in_other_places(atoms, **USUAL | old) for atoms in silicon_set(3)])
    fit.add([_in_other_places(atoms, **USUAL | new) for atoms in silicon_set(2, first=3)])
    alike = [_in_other_places(atoms, **USUAL) for atoms in silicon_set(5)]
    true = GAPTrainer([PAIR], noise=noise).fit(alike).errors["overall"]
    ours = fit.restart().errors["overall"]
    for kind in USUAL:
        assert ours[kind] == pytest.approx(true[kind], rel=1e-6)


def test_a_renamed_virial_does_not_displace_the_stress_that_was_used():
    frames, both = silicon_set(6), silicon_set(2, first=4)
    for atoms in frames[:4]:
        stress = atoms.calc.results.pop("stress")
        atoms.info["virial"] = -atoms.get_volume() * stress
    for atoms in both:
        atoms.info["rough_virial"] = -1.005 * atoms.get_volume() * atoms.get_stress()
    fit = IncrementalFit(trainer := GAPTrainer([PAIR], noise=Noise()))
    fit.add(frames[:4])
    fit.add(both)
    ours, true = fit.restart().errors["overall"], trainer.fit(frames).errors["overall"]
    assert ours["virial"] == pytest.approx(true["virial"], rel=1e-6)


def test_renamed_curvatures_keep_their_directions_and_their_units():
    def frames(name, unit, first):
        for atoms in silicon_set(2, first=first):
            direction, matrix = np.eye(24)[first], hessian_of(StillingerWeber(), atoms)
            atoms.info |= {f"n_{name}": 1, f"{name}1": matrix[first, first] / unit}
            atoms.arrays[f"{name}1"] = direction.reshape(8, 3)
            atoms.calc.results["forces"] = atoms.calc.results["forces"] / unit
            atoms.info |= {"force_unit": "meV/Å"} if unit != 1 else {}
            yield atoms

    fit = IncrementalFit(trainer := GAPTrainer([PAIR], noise=Noise(hessian=0.5)))
    fit.add(frames("hessian", 1, 0))
    fit.add(frames("dft_hessian", 1e-3, 2))
    true = trainer.fit([*frames("hessian", 1, 0), *frames("hessian", 1, 2)]).errors["overall"]
    assert fit.restart().errors["overall"]["hessian"] == pytest.approx(true["hessian"], rel=1e-6)


def test_a_saved_fit_keeps_a_sparse_hessian(tmp_path):
    frames, first = silicon_set(4), IncrementalFit(GAPTrainer([PAIR], noise=Noise(hessian=0.5)))
    frames[0].info["hessian"] = sparse.csr_array(hessian_of(StillingerWeber(), frames[0]))
    model = first.add(frames)
    first.save(tmp_path / "fit.h5")
    again = IncrementalFit.load(tmp_path / "fit.h5").restart()
    assert again.errors["overall"]["hessian"] == model.errors["overall"]["hessian"]
