"""Fits to much data, fits on Dask, and MD in LAMMPS. All data are made here, and model-labelled."""

import argparse
import json
import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from processes import PROGRAMS, medians_in_turns, print_table, run

from ase_gap.baselines import StillingerWeber

SOAP = "soap cutoff=4 n_max=5 l_max=3 atom_sigma=0.5 zeta=4 delta=1 covariance_type=dot_product"
WIDE_SOAP = SOAP.replace("cutoff=4 n_max=5 l_max=3", "cutoff=5.4 n_max=8 l_max=8")


def write_frames(path, count):
    """Rattled 64-atom silicon with Stillinger-Weber's energies and forces: 193 labels a frame."""
    rng, reference, crystal = (
        np.random.default_rng(0),
        StillingerWeber(),
        bulk("Si", cubic=True).repeat(2),
    )

    def frame():
        atoms = crystal.copy()
        atoms.set_cell(atoms.cell * rng.uniform(0.97, 1.03), scale_atoms=True)
        atoms.rattle(rng.uniform(0.03, 0.25), rng=rng)
        labels = {name: reference.get_property(name, atoms) for name in ("energy", "forces")}
        atoms.calc = SinglePointCalculator(atoms, **labels)
        return atoms

    ase.io.write(path, (frame() for _ in range(count)), format="extxyz")


def fit(directory, points, *more, terms=SOAP, threads=1):
    options = ["--gap", f"{terms} n_sparse={points} sparse_method=pivoted_cholesky", "--quiet"]
    command = [PROGRAMS / "ase-gap", "fit", "train.xyz", "-o", "model.h5", *options]
    return run(directory, *command, "--noise", "0.002", "0.1", "none", *more, threads=threads)


def growth(directory):
    rows = []
    for count in (10, 260, 2600):
        write_frames(directory / "train.xyz", count)
        cost = fit(directory, 500)
        rows.append((193 * count, cost["seconds"], cost["megabytes"]))
    ratios = [
        "ratio",
        *(f"{large / small:.2f}" for small, large in zip(rows[1][1:], rows[2][1:], strict=True)),
    ]
    table = [[f"{labels:,}", f"{seconds:.1f}", f"{peak:.0f}"] for labels, seconds, peak in rows[1:]]
    print_table("Ten times the data, 500 sparse points", ["labels", "s", "MB"], [*table, ratios])


def million(directory):
    write_frames(directory / "train.xyz", 5200)
    cost = fit(directory, 4000)
    row = [f"{193 * 5200:,}", f"{cost['seconds']:.0f}", f"{cost['megabytes']:.0f}"]
    print_table("4000 sparse points", ["labels", "s", "MB"], [row])


def threads(directory):
    write_frames(directory / "train.xyz", 600)
    costs = medians_in_turns(
        *(partial(fit, directory, 1000, terms=WIDE_SOAP, threads=count) for count in (1, 2))
    )
    print_gain("Threads", "thread", [cost["seconds"] for cost in costs])


def print_gain(title, unit, seconds):
    row = [*(f"{value:.1f}" for value in seconds), f"{seconds[0] / seconds[1]:.2f}"]
    header = [f"one {unit} (s)", "two (s)", "gain"]
    print_table(f"{title}, 115,800 labels, 1000 sparse points", header, [row])


def dask(directory):
    from distributed import LocalCluster

    seconds = []
    for workers in (1, 2):
        with LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster:
            os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask sets it, for its workers
            for count in (30, 600):  # the first warms the workers
                write_frames(directory / "train.xyz", count)
                address = cluster.scheduler_address
                cost = fit(directory, 1000, "--scheduler", address, terms=WIDE_SOAP)
        seconds.append(cost["seconds"])
    print_gain("Dask", "worker", seconds)


def lammps(directory):
    write_frames(directory / "train.xyz", 30)
    fit(directory, 1000)
    steps = []
    for ranks in (1, 2):
        command = [PROGRAMS / "mpiexec", "-n", ranks, sys.executable, __file__, "--as-rank"]
        steps.append(json.loads(run(directory, *command)["output"].splitlines()[-1]))
    row = [*(f"{value:.3f}" for value in steps), f"{steps[0] / steps[1] / 2:.0%}"]
    print_table("LAMMPS, 30,720 atoms", ["one rank (s/step)", "two (s/step)", "efficiency"], [row])


def as_rank():
    from ase_gap.lammps import LAMMPSSimulation

    atoms = bulk("Si", cubic=True).repeat((16, 16, 15))
    with LAMMPSSimulation("model.h5", atoms, arguments=["-screen", "none", "-log", "none"]) as md:
        md.command("velocity all create 600 1\nfix step all nve\nrun 1")
        start = time.perf_counter()
        md.command("run 10 pre no post no")
        if md.rank == 0:
            print((time.perf_counter() - start) / 10)


CASES = {case.__name__: case for case in (growth, threads, dask, lammps, million)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}")
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_rank:
        as_rank()
    for name in () if arguments.as_rank else arguments.names or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            CASES[name](Path(scratch))
