"""The benchmarks' way of timing, on a clock that the test winds, and their data."""

import json

import convert_data
import jobs
import numpy as np
import pytest
from processes import medians_in_turns

from ase_gap import read_frames
from ase_gap.baselines import StillingerWeber
from tests.support import public_data, silicon_set


def test_a_timing_is_the_mean_over_its_whole_length(monkeypatch):
    clock, costs = [0.0], iter([1, 3] * 10)
    monkeypatch.setattr(jobs.time, "perf_counter", lambda: clock[0])

    def work():
        clock[0] += next(costs)

    assert jobs.mean_time(work, 8)[0] == 2 and clock == [8]


def test_the_sides_take_turns_and_report_their_medians():
    seconds = iter([5, 50, 1, 70, 3, 90])
    found = medians_in_turns(*[lambda: {"seconds": next(seconds)}] * 2)
    assert [run["seconds"] for run in found] == [3, 70]


def test_mlearns_json_becomes_ases_units_signs_and_order(tmp_path, capsys):
    atoms = silicon_set(1)[0]
    (xx, xy, zx), (_, yy, yz), (*_, zz) = -atoms.get_stress(voigt=False) * 1602.1766
    entry = {
        "structure": {
            "lattice": {"matrix": atoms.cell.tolist()},
            "sites": [{"species": [{"element": "Si"}], "xyz": r} for r in atoms.positions.tolist()],
        },
        "group": "Elastic",
        "outputs": {
            "energy": atoms.get_potential_energy(),
            "forces": atoms.get_forces().tolist(),
            "virial_stress": [xx, yy, zz, xy, yz, zx],
        },
    }
    (path := tmp_path / "training.json").write_text(json.dumps([entry]))
    convert_data.main(["Si", str(path), str(path)], tmp_path)
    (frame,) = read_frames(tmp_path / "Si_test.xyz")
    assert frame.get_stress() == pytest.approx(atoms.get_stress(), rel=1e-6)
    assert frame.get_forces() == pytest.approx(StillingerWeber().get_forces(frame), abs=1e-6)
    assert "1 frames and 8 atoms, but ours has 214 and 13233" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        convert_data.main(["Si", str(path), str(path)], tmp_path)


def test_water_dimers_are_drawn_apart_and_converted_from_kcal(tmp_path):
    energies, shape = np.arange(2600.0), (2600, 6, 3)
    arrays = {"R": np.random.default_rng(0).random(shape), "F": np.full(shape, 23.060548)}
    np.savez(tmp_path / "dimers.npz", z=[8, 1, 1] * 2, E=23.060548 * energies, **arrays)
    train, test = convert_data.converted("water_dimer", [tmp_path / "dimers.npz"]).values()
    drawn = {round(atoms.get_potential_energy(), 2) for atoms in train + test}
    assert (len(train), len(test), len(drawn)) == (2000, 500, 2500) and drawn <= set(energies)
    assert test[0].get_forces() == pytest.approx(1)


@pytest.mark.parametrize("name", convert_data.COUNTS)
def test_the_counts_are_those_of_the_public_data(name):
    frames = read_frames(public_data(name))
    assert (len(frames), sum(map(len, frames))) == convert_data.COUNTS[name]
