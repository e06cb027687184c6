"""Model files: old ones open, bad ones are refused, and a failed save loses nothing."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase import Atoms

from ase_gap import GAPCalculator, GAPError, GAPModel
from ase_gap._support.atomic import replacing
from ase_gap.formats.hdf5 import FORMAT_VERSION
from tests.baselines.test_baselines import doubled
from tests.support import (
    DATA,
    assert_close,
    assert_same_predictions,
    attach,
    leans_on_the_fence,
    silicon,
)

RELEASED = json.loads((DATA / "released_models.json").read_text())


@pytest.fixture
def path(silicon_model, tmp_path):
    silicon_model.save(tmp_path / "model.h5")
    return tmp_path / "model.h5"


@leans_on_the_fence
@pytest.mark.parametrize("name", RELEASED)
def test_released_files_predict_what_they_did(name):
    """These files and numbers are never regenerated: a format change needs a migration."""
    expected = RELEASED[name]
    model = GAPModel.load(DATA / name, baseline=doubled() if "foreign" in name else None)
    atoms = attach(Atoms(**expected["atoms"]), model)
    assert_close(atoms.get_potential_energy(), expected["energy"], 1e-9)
    assert_close(atoms.get_forces(), expected["forces"], 1e-9)
    for extra in expected.keys() & {"grade", "forces_std", "energy_std"}:
        found = GAPCalculator(model, uncertainty=True).get_property(extra, atoms)
        assert_close(found, expected[extra], 1e-6)
    assert model.settings["seed"] == 0 and model.errors["overall"]["frames"] > 0


def test_every_format_version_has_a_released_file():
    for version in range(1, FORMAT_VERSION + 1):
        with h5py.File(DATA / f"format_{version}.h5") as file:
            assert file.attrs["format_version"] == version


def test_settings_and_errors_come_back(silicon_model, path):
    loaded = GAPModel.load(path)
    assert (loaded.settings, loaded.errors) == (silicon_model.settings, silicon_model.errors)
    assert loaded.settings["noise"]["force"] == 0.1


def test_the_documented_layout(silicon_model, path):
    with h5py.File(path) as file:
        term = file["model/terms/0"]
        assert term["descriptor"].attrs["type"] == b"distance_2b"
        assert json.loads(term["descriptor"].attrs["parameters"])["cutoff"] == 4
        assert np.array_equal(term["coefficients"], silicon_model.terms[0].coefficients)


@pytest.mark.parametrize("fraction", [0, 0.0001, 0.01, 0.5, 0.999])
def test_a_truncated_file(path, fraction):
    os.truncate(path, int(fraction * path.stat().st_size))
    with pytest.raises(GAPError, match="model.h5: .*truncated"):
        GAPModel.load(path)


def test_foreign_files(path):
    path.write_text("1\n\nSi 0 0 0\n")
    with pytest.raises(GAPError, match="not an ase_gap model"):
        GAPModel.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(GAPError, match="not an ase_gap model"):
        GAPModel.load(path)


def replace_coefficients(file, values):
    del file["model/terms/0/coefficients"]
    file["model/terms/0/coefficients"] = values


def leave_a_hole(file):
    del file["model/terms/0/coefficients"]
    options = {"chunks": (8,), "compression": "gzip"}
    file.create_dataset("model/terms/0/coefficients", (15,), float, **options)[:8] = np.sin(
        range(8)
    )


def nest_deeply(file):
    group = file["model"]
    for _ in range(2000):
        group = group.create_group("x")
        group.attrs.update(type="list", parameters="{}")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 99), "newer.*Upgrade"),
        (lambda file: file["model/terms"].pop("2"), "damaged"),
        (lambda file: file["model/terms/0/kernel"].attrs.create("parameters", "{}"), "missing"),
        (
            lambda file: file["model/terms/0/kernel"].attrs.create("type", "os.system"),
            "not defined",
        ),
        (lambda file: replace_coefficients(file, np.full(15, np.nan)), "NaN"),
        (lambda file: replace_coefficients(file, np.ones(14)), "shape"),
        (lambda file: replace_coefficients(file, h5py.ExternalLink("other.h5", "/x")), "link"),
        (lambda file: replace_coefficients(file, h5py.SoftLink("/model")), "link"),
        (lambda file: replace_coefficients(file, file["model/terms"]), "link"),
        (lambda file: replace_coefficients(file, ["text"] * 15), "not a plain array"),
        (lambda file: file.create_dataset("model/x", (10**6, 10**6), float), "declares more"),
        (lambda file: file.create_dataset("model/x", (9,), float, external="other"), "plain array"),
        (leave_a_hole, "declares more"),
        (nest_deeply, "nested more than"),
        (lambda file: file["model"].attrs.create("parameters", "[" * 50_000), "damaged"),
        (lambda file: file["model/posterior"].pop("sketches"), "missing"),
    ],
)
def test_altered_files(path, spoil, message):
    with h5py.File(path, "r+") as file:
        spoil(file)
    with pytest.raises(GAPError, match=message):
        GAPModel.load(path)


def test_a_flipped_byte_never_changes_an_energy(silicon_model, path):
    original, refused = path.read_bytes(), 0
    for offset in np.random.default_rng(0).integers(len(original), size=200):
        flipped = bytearray(original)
        flipped[offset] ^= 0x41
        path.write_bytes(flipped)
        try:
            model = GAPModel.load(path)
        except GAPError:
            refused += 1
        else:
            assert_same_predictions(model, silicon_model, silicon())
    assert refused > 100


def test_a_failed_save_leaves_the_earlier_file_and_no_litter(silicon_model, path, monkeypatch):
    def run_out_of_space(self, data):
        with self.open("wb") as stream:
            stream.write(data[:100])
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", run_out_of_space)
    with pytest.raises(OSError, match="No space"):
        silicon_model.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_kill_while_saving_leaves_the_earlier_file_and_the_next_save_tidies(silicon_model, path):
    script = f"""
import os, signal, ase_gap
os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
ase_gap.GAPModel.load({str(DATA / "format_1.h5")!r}).save({str(path)!r})"""
    before = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert path.read_bytes() == before
    assert len(list(path.parent.iterdir())) == 2
    silicon_model.save(path)
    assert list(path.parent.iterdir()) == [path]


def test_tidying_spares_saves_in_progress_here_and_on_other_machines(silicon_model, path):
    elsewhere, long_dead = (path.with_name(f".{digit * 12}.{path.name}") for digit in "01")
    for scratch in (elsewhere, long_dead):
        scratch.touch()
    os.utime(long_dead, (0, 0))
    with replacing(path) as busy:
        silicon_model.save(path)
        assert set(path.parent.iterdir()) == {path, busy, elsewhere}
