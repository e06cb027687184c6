"""Clusters that are broken, empty or unlike the client."""

import os
import signal
import subprocess
import sys
import threading
import warnings

import ase.io
import pytest

import ase_gap
from ase_gap import GAPError, GAPTrainer, GAPWarning, Noise
from ase_gap.cli import main
from ase_gap.fitting.linear.factor import Factor
from ase_gap.fitting.running import dask_workers as cluster
from ase_gap.fitting.running.dask_workers import SchedulerLink
from tests.support import PAIR, PAIR_STRING, assert_same_predictions, silicon

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


def fit(client, frames):
    return GAPTrainer([PAIR], noise=Noise(), client=client).fit(frames)


def replace_the_task(monkeypatch, task):
    submit = cluster.DaskWorkers._submit
    monkeypatch.setattr(
        cluster.DaskWorkers,
        "_submit",
        lambda self, function, *given, **more: submit(
            self, task if function is cluster._factorise else function, *given, **more
        ),
    )


def test_an_empty_cluster_an_unlike_worker_and_workers_that_keep_dying(frames, monkeypatch):
    with (
        distributed.LocalCluster(
            n_workers=0, scheduler_kwargs={"allowed_failures": 1}, **LOOPBACK
        ) as local,
        distributed.Client(local) as client,
    ):
        threading.Timer(1, local.scale, [1]).start()
        with pytest.warns(GAPWarning, match="has no workers"):
            model = fit(client, frames)
        assert_same_predictions(model, fit(None, frames), silicon(99), 1e-7)

        client.run(lambda: setattr(sys.modules["ase_gap"], "__version__", "0.0.9"))
        with pytest.raises(GAPError, match=r"the worker \S+ has ase_gap 0.0.9 .* Install the same"):
            fit(client, frames)
        version = ase_gap.__version__
        client.run(lambda: setattr(sys.modules["ase_gap"], "__version__", version))

        replace_the_task(monkeypatch, lambda *given: os.kill(os.getpid(), signal.SIGKILL))
        with warnings.catch_warnings(), pytest.raises(GAPError, match="died repeatedly"):
            warnings.filterwarnings("ignore", "the Dask cluster has no workers")  # as they restart
            fit(client, frames)


@pytest.mark.parametrize("fault", ["has no ase_gap", "scheduler was lost"])
def test_a_scheduler_that_lacks_the_package_or_dies(fault, frames, tmp_path, monkeypatch, capsys):
    hide = "sys.modules['ase_gap'] = None" if "ase_gap" in fault else ""
    script = f"""
import sys, distributed
{hide}
with distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **{LOOPBACK}) as local:
    print(local.scheduler_address, flush=True)
    sys.stdin.read()"""
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", frames)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as scheduler:
        line = ["fit", "train.xyz", "-o", "model.h5", "--gap", PAIR_STRING, "-q", "--scheduler"]
        line.append(scheduler.stdout.readline().strip())
        result = SchedulerLink.result
        monkeypatch.setattr(SchedulerLink, "result", lambda *a: scheduler.kill() or result(*a))
        assert main(line) == 1
        scheduler.kill()
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("ase-gap: error:") and fault in last


def test_dask_knows_how_large_a_factor_is():
    from dask.sizeof import sizeof

    factor = Factor(2000)
    factor.allocate()
    for held in ({("all", 0): factor}, cluster._Parcel(lambda: factor)):
        assert 4 * 2000**2 < sizeof(held) < 4.5 * 2000**2
