"""Frames from disk, checkpoints and Dask."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import ase.io
import numpy as np
import pytest

from ase_gap import GAPCalculator, GAPError, GAPTrainer, GAPWarning, Noise, Term, read_frames
from ase_gap.baselines import ZBL, StillingerWeber
from ase_gap.cli import main
from ase_gap.data import spool
from ase_gap.descriptors import Angle3b, Distance2b
from ase_gap.fitting.running import checkpoint, workers
from ase_gap.fitting.running import dask_workers as cluster
from ase_gap.formats.hdf5 import read_spec
from ase_gap.formats.migrations import hashed_checkpoint
from ase_gap.geometry.copies import detached
from ase_gap.kernels import SquaredExponential
from tests.support import DATA, PAIR, assert_same_predictions, silicon, silicon_set

GAP = "angle_3b cutoff=3.9 n_sparse=300 covariance_type=ard_se theta_uniform=1 delta=0.3"
TERMS = [PAIR, Term(Angle3b(cutoff=3.8), SquaredExponential(theta=1), n_sparse=100)]
# The command, saving after every batch and slowed so that a signal finds it at work.
SLOWLY = """
import signal, sys, time
from ase_gap.cli import main
from ase_gap.fitting.running import checkpoint
from ase_gap.fitting.running import workers
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
checkpoint._LEAST_INTERVAL = checkpoint._WORK_PER_SAVE = 0
rows = workers.weighted_rows
workers.weighted_rows = lambda *given: time.sleep(0.2) or rows(*given)
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(scope="module")
def many():
    return silicon_set(160)


@pytest.mark.slow
def test_frames_spilt_to_disk_give_the_same_model(many, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", many[:30])
    monkeypatch.setattr(spool, "_ATOMS_IN_MEMORY", 100)
    assert (
        main(["fit", "train.xyz", "-o", "model.h5", "--gap", GAP, "--baseline", "zbl", "-q"]) == 0
    )
    expected = GAPTrainer(GAP, baseline=ZBL()).fit(read_frames("train.xyz"))
    assert_same_predictions(GAPCalculator("model.h5"), expected, silicon(999))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [[], ["--noise", "0.002", "0.1", "0.05"]])
def test_a_fit_that_is_killed_resumes_to_the_same_model(many, tmp_path, monkeypatch, capsys, noise):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", many)
    line = ["fit", "train.xyz", "--gap", GAP, *noise, "--threads", "1"]
    resumable = [*line, "-o", "resumed.h5", "--checkpoint", "progress.h5"]
    done = 0
    for sent in (signal.SIGKILL, signal.SIGINT):
        process = subprocess.Popen([sys.executable, "-c", SLOWLY, *resumable, "-q"])
        while not os.path.exists("progress.h5") or read_spec("progress.h5").done.sum() <= done:
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(sent)
        assert process.wait(timeout=20) == {signal.SIGKILL: -9, signal.SIGINT: 130}[sent]
        done = read_spec("progress.h5").done.sum()
    assert 0 < done < len(many) and not os.path.exists("resumed.h5")

    assert main(resumable) == main([*line, "-o", "whole.h5"]) == 0
    assert f"Resuming with {done} of 160" in capsys.readouterr().out
    assert_same_predictions(
        GAPCalculator("resumed.h5"), GAPCalculator("whole.h5"), silicon(999), 1e-9
    )


def test_a_checkpoint_that_cannot_be_saved_costs_one_warning(many, tmp_path, monkeypatch):
    def run_out_of_space(path, spec):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpoint, "write_spec", run_out_of_space)
    with pytest.warns(GAPWarning, match="No space left.*The fit goes on") as caught:
        model = GAPTrainer([PAIR], checkpoint=tmp_path / "progress.h5").fit(many[:20])
    assert len(caught) == 1
    assert_same_predictions(model, GAPTrainer([PAIR]).fit(many[:20]), silicon(99), 1e-9)


@pytest.mark.slow
def test_the_last_bit_of_the_coefficients_hardly_matters(many):
    """No order of folding can agree better than this, so it bounds what Dask can promise."""
    model, rng = GAPTrainer(preset="fast").fit(many[:40]), np.random.default_rng(0)
    assert model.terms[0].kernel.delta > 50
    for _ in range(10):
        nudged = []
        for term in model.terms:
            towards = rng.choice([-np.inf, np.inf], term.size)
            nudged.append(replace(term, coefficients=np.nextafter(term.coefficients, towards)))
        assert_same_predictions(replace(model, terms=tuple(nudged)), model, silicon(999), 3e-8)


def test_a_checkpoint_of_another_fit_is_refused_and_kept(frames, silicon_model, tmp_path):
    path = tmp_path / "progress.h5"
    GAPTrainer([PAIR], checkpoint=path).fit(frames)
    before = path.read_bytes()
    for options in ({"seed": 1}, {"baseline": ZBL()}, {"e0": 1}, {"terms": TERMS}):
        with pytest.raises(GAPError, match="other settings"):
            GAPTrainer(**{"terms": [PAIR]} | options, checkpoint=path).fit(frames)
    frames[3].calc.results["energy"] += 1e-6
    with pytest.raises(GAPError, match="other data"):
        GAPTrainer([PAIR], checkpoint=path).fit(frames)
    assert path.read_bytes() == before
    silicon_model.save(path)
    with pytest.raises(GAPError, match="not a checkpoint"):
        GAPTrainer([PAIR], checkpoint=path).fit(frames)


def test_a_checkpoint_allows_for_rounding_and_no_more(frames, tmp_path):
    """Another processor may round volumes, Cartesian positions and lengths differently."""

    def fit(change, cutoff=4.0):
        changed = [detached(atoms) for atoms in frames]
        for atoms in changed:
            change(atoms)
            atoms.calc.atoms = atoms.copy()
        term = replace(PAIR, descriptor=Distance2b(cutoff=cutoff))
        return GAPTrainer([term], checkpoint=tmp_path / "progress.h5").fit(changed)

    def swap(atoms):
        atoms.positions[[0, 1]] = atoms.positions[[1, 0]]

    first = fit(lambda atoms: None)
    again = fit(lambda atoms: atoms.set_cell(atoms.cell * (1 + 3e-16), True), np.nextafter(4, 5))
    assert_same_predictions(again, first, silicon(99), 1e-9)
    for change in (swap, lambda atoms: atoms.rattle(1e-8), lambda atoms: atoms.set_pbc([1, 1, 0])):
        with pytest.raises(GAPError, match="other data"):
            fit(change)
    with pytest.raises(GAPError, match="other settings"):
        fit(lambda atoms: None, 4 + 1e-9)


@pytest.mark.parametrize("name", ["checkpoint_1.h5", "checkpoint_2.h5"])
def test_a_released_checkpoint_refuses_another_fit(name, tmp_path):
    frames, path = read_frames(DATA / "checkpoint_frames.xyz"), tmp_path / name
    path.write_bytes((DATA / name).read_bytes())
    with pytest.raises(GAPError, match="other settings"):
        GAPTrainer([PAIR], seed=1, checkpoint=path).fit(frames)
    frames[-1].calc.results["stress"][0] += 1e-9
    with pytest.raises(GAPError, match="other data"):
        GAPTrainer([PAIR], checkpoint=path).fit(frames)


@pytest.mark.parametrize("name", ["checkpoint_1.h5", "checkpoint_2.h5"])
@pytest.mark.parametrize("rounding", [0, 3e-16])
def test_a_released_checkpoint_resumes(name, rounding, tmp_path, monkeypatch):
    """These files are never regenerated: a format change needs a migration."""
    volume = ase.Atoms.get_volume
    monkeypatch.setattr(ase.Atoms, "get_volume", lambda atoms: volume(atoms) * (1 + rounding))
    frames, path = read_frames(DATA / "checkpoint_frames.xyz"), tmp_path / "progress.h5"
    path.write_bytes((DATA / name).read_bytes())
    expected, seen, rows = GAPTrainer([PAIR]).fit(frames), [], workers.weighted_rows
    monkeypatch.setattr(
        workers, "weighted_rows", lambda *given: seen.extend(given[1]) or rows(*given)
    )
    assert_same_predictions(
        GAPTrainer([PAIR], checkpoint=path).fit(frames), expected, silicon(99), 1e-7
    )
    assert len(seen) == len(frames) // 2


def test_hashed_checkpoints_try_the_volume_of_each_kind_of_processor():
    """These are ASE's, under OPENBLAS_CORETYPE=Haswell, SkylakeX and Sandybridge."""
    atoms = ase.Atoms(cell=[[5.9, -2.2, -3.8], [4.6, 3.7, 2.0], [5.5, 5.1, 3.0]])
    volumes = [hashed_checkpoint._volume(last, atoms) for last in hashed_checkpoint._ROUNDINGS]
    assert volumes == [0.34799999999993, 0.3479999999999396, 0.34799999999994885]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as local,
        distributed.Client(local) as own,
    ):
        yield own


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"terms": TERMS, "noise": Noise(), "baseline": StillingerWeber(epsilon=1)},
        {"preset": "fast"},
    ],
)
def test_a_cluster_gives_the_local_model(client, many, options):
    spread, local = (GAPTrainer(**options, client=own).fit(many[:40]) for own in (client, None))
    assert spread.settings == local.settings
    assert_same_predictions(spread, local, silicon(999), 1e-7)


@pytest.mark.slow
def test_the_command_takes_a_scheduler_and_a_checkpoint(client, many, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(checkpoint, "_LEAST_INTERVAL", 0)
    ase.io.write("train.xyz", many)
    line = ["fit", "train.xyz", "--gap", GAP, "--noise", "0.002", "0.1", "none", "-q"]
    on_cluster = ["--scheduler", client.scheduler.address, "--checkpoint", "progress.h5"]
    assert main([*line, "-o", "spread.h5", *on_cluster]) == main([*line, "-o", "local.h5"]) == 0
    assert_same_predictions(
        GAPCalculator("spread.h5"), GAPCalculator("local.h5"), silicon(999), 1e-7
    )


@pytest.mark.slow
def test_a_worker_that_is_killed_loses_no_frame(client, many, tmp_path, monkeypatch):
    factorise, marker = cluster._factorise, str(tmp_path / "killed")

    def die_once(*given):
        factors = factorise(*given)
        try:
            os.mkdir(marker)
        except FileExistsError:
            return factors
        os.kill(os.getpid(), signal.SIGKILL)

    submit = cluster.DaskWorkers._submit
    monkeypatch.setattr(
        cluster.DaskWorkers,
        "_submit",
        lambda self, function, *given, **more: submit(
            self, die_once if function is factorise else function, *given, **more
        ),
    )
    spread = GAPTrainer(TERMS, noise=Noise(), client=client).fit(many)
    assert os.path.exists(marker)
    assert_same_predictions(spread, GAPTrainer(TERMS, noise=Noise()).fit(many), silicon(999), 1e-7)
