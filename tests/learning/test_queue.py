"""Learning with no reference, from the outputs of jobs."""

import shlex

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from ase_gap import GAPError, GAPModel, GAPTrainer, GAPWarning, read_frames
from ase_gap.cli import main
from ase_gap.fitting.report import Reporter
from ase_gap.geometry.copies import bare
from ase_gap.learning.active.final_fit import fit_all
from tests.learning.small_runs import run
from tests.support import PAIR_STRING, copper, label


def as_a_code_returns(atoms):
    """Shuffle, turn, shift, wrap and round a structure, forget its keys, and label it."""
    rng = np.random.default_rng(atoms.info["learn_call"])
    atoms = atoms[rng.permutation(len(atoms))]
    atoms.info = {}
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    atoms.translate((0.3, 1, 2))
    atoms.wrap()
    atoms.positions = atoms.positions.round(5)
    return label(atoms, EMT())


@pytest.mark.slow
def test_the_same_command_goes_on_from_the_outputs(hasty, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ase.io.write("POSCAR", bulk("Cu"))
    options = shlex.split("--temperature 500 --budget 22 --max-atoms 9 --preset fast -o cu.h5")
    waiting, sizes = tmp_path / "cu-learning" / "to_label.xyz", []
    assert main(["learn", "POSCAR", *options]) == 0
    (tmp_path / "job_crashed.xyz").write_text("9\n\nCu 0 0")
    while waiting.exists():
        assert "structures wait in" in capsys.readouterr().out and not (tmp_path / "cu.h5").exists()
        sizes.append(len(structures := ase.io.read(waiting, ":")))
        for atoms in structures:
            ase.io.write(f"job_{atoms.info['learn_call']}.xyz", as_a_code_returns(atoms))
        assert main(["learn", "POSCAR", *map(str, tmp_path.glob("job_*")), *options]) == 0
    assert "job_crashed.xyz" in capsys.readouterr().err
    frames = read_frames("cu-learning/labelled.xyz")
    assert sizes == [12, 10] and sorted(a.info["learn_call"] for a in frames) == [*range(1, 23)]
    assert GAPModel.load("cu.h5").errors["overall"]["forces"]["rmse"] < 0.03


@pytest.mark.slow
def test_it_waits_for_half_of_a_round_and_takes_late_outputs(hasty, tmp_path):
    outputs = [as_a_code_returns(atoms) for atoms in run(tmp_path, None).to_label]
    assert len(run(tmp_path, None).to_label) == 12
    assert len(run(tmp_path, None, outputs[:3]).to_label) == 9
    outputs[3].info["scf_unconverged"] = "ran out of steps"
    with pytest.warns(GAPWarning, match="no output for call 11, 12"):
        result = run(tmp_path, None, outputs[:10])
    assert (len(result.frames), result.n_calls, len(result.to_label)) == (9, 12, 8)

    result = run(tmp_path, None, outputs)
    assert (len(result.frames), result.n_calls, len(result.to_label)) == (11, 12, 8)
    (failed,) = read_frames(result.folder / "failed.xyz")
    assert "did not converge" in failed.info["failure"]
    assert run(tmp_path, EMT).n_calls == 20 and not (result.folder / "to_label.xyz").exists()


def test_a_smeared_output_gives_its_free_energy(tmp_path):
    output = as_a_code_returns(run(tmp_path, None).to_label[1])
    free = output.calc.results["free_energy"] = output.get_potential_energy() - 0.02
    assert run(tmp_path, None, [output]).frames[0].get_potential_energy() == pytest.approx(free)


def test_a_bad_frame_is_named_by_its_place_among_what_was_given(hasty, tmp_path, capsys):
    output, bad = as_a_code_returns(run(tmp_path, None).to_label[0]), copper(0)
    bad.info["REF_energy"], bad.arrays["force_mask"] = 1.0, np.full(len(bad), 2)
    with pytest.raises(GAPError, match="^frame 1: force_mask"):
        run(tmp_path, None, [output, bad])
    ase.io.write(tmp_path / "a.xyz", bulk("Cu"))
    ase.io.write(tmp_path / "b.xyz", [copper(1), bad])
    files = [str(tmp_path / name) for name in ("a.xyz", "b.xyz", "other.h5")]
    assert main(["learn", *files[:2], "-o", files[2], "--temperature", "9", "--budget", "9"]) == 1
    assert "b.xyz, frame 1: force_mask" in capsys.readouterr().err


def test_the_last_fit_names_a_frame_by_its_place_in_the_folder():
    frames = [label(copper(seed), EMT()) for seed in range(24)]
    frames[23].info["config_type"] = "perfect"  # which is never held out
    frames[23].calc.results["forces"] += 0.1
    with pytest.warns(GAPWarning, match=r"sum to zero in labelled.xyz, frame 23\."):
        fit_all(frames, GAPTrainer(PAIR_STRING), Reporter(False), 1)


@pytest.mark.parametrize(("mark", "newline"), [("\ufeff", "\r\n"), ("", "\r")])
def test_a_folder_that_an_editor_has_saved_keeps_its_labels(hasty, tmp_path, mark, newline):
    outputs = [as_a_code_returns(atoms) for atoms in run(tmp_path, None).to_label]
    folder = run(tmp_path, None, outputs[:3]).folder
    for path in (folder / "labelled.xyz", folder / "notes.json"):
        path.write_text(mark + path.read_text(), "utf-8", newline=newline)
    assert len(run(tmp_path, None, outputs[3:4]).frames) == 4
    energies = [atoms.get_potential_energy() for atoms in read_frames(folder / "labelled.xyz")]
    assert energies == pytest.approx([atoms.get_potential_energy() for atoms in outputs[:4]])


def test_sheared_copies_of_an_answered_crystal_are_data(tmp_path):
    asked = run(tmp_path, None).to_label
    crystal = next(atoms for atoms in asked if atoms.info["config_type"] == "perfect")
    run(tmp_path, None, [as_a_code_returns(crystal)])
    sheared = [bare(crystal) for _ in range(3)]
    for atoms, shear in zip(sheared, (0.002, 0.005, 0.01), strict=True):
        strain = np.eye(3) + shear * np.eye(3, k=1)
        atoms.set_cell(atoms.cell @ strain, scale_atoms=True)
    frames = run(tmp_path, None, [label(atoms, EMT()) for atoms in sheared]).frames
    assert ["learn_call" in atoms.info for atoms in frames] == [True, False, False, False]


@pytest.mark.parametrize("is_output", [True, False])
@pytest.mark.parametrize("order", [1, -1])
def test_a_correction_holds_even_if_the_old_labels_are_given_again(tmp_path, is_output, order):
    asked = run(tmp_path, None).to_label[2]
    right, wrong = (
        as_a_code_returns(asked) if is_output else label(copper(0), EMT()) for _ in "ab"
    )
    wrong.calc.results["energy" if order > 0 else "forces"] *= 1.01 if order > 0 else -1
    run(tmp_path, None, [wrong])
    with pytest.warns(GAPWarning, match="there are new labels for"):
        run(tmp_path, None, [wrong, right][::order])
    result = run(tmp_path, None, [wrong, right][::order])
    for frames, given in (
        (result.frames, right),
        (read_frames(result.folder / "replaced.xyz"), wrong),
    ):
        assert [own.get_potential_energy() for own in frames] == [given.get_potential_energy()]
        assert frames[0].get_forces() == pytest.approx(given.get_forces(), abs=1e-7)


def test_an_edit_unlabels_no_frame_and_a_kill_only_the_last(tmp_path):
    outputs = [as_a_code_returns(atoms) for atoms in run(tmp_path, None).to_label[1:5]]
    path = run(tmp_path, None, outputs).folder / "labelled.xyz"
    whole = path.read_text()
    path.write_text(whole.rstrip())
    assert len(run(tmp_path, None).frames) == 4 and path.read_text() == whole
    lines = whole.splitlines(keepends=True)
    for frame, start in enumerate(n for n, line in enumerate(lines) if line.strip().isdigit()):
        path.write_text(edited := "".join([*lines[:start], "900\n", *lines[start + 1 :]]))
        with pytest.raises(GAPError, match=f"labelled.xyz: frame {frame}"):
            run(tmp_path, None)
        assert path.read_text() == edited
    for cut in (2, 17, len(lines[-1])):
        path.write_text(whole[:-cut])
        with pytest.warns(GAPWarning, match="cut short"):
            assert len(run(tmp_path, None).frames) == 3
