"""The paper's example, from making the data to running the saved model."""

import time
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md import Langevin, VelocityVerlet
from ase.optimize import BFGS

from ase_gap._support.atomic import check_writable
from ase_gap._support.threads import thread_count
from ase_gap.baselines import StillingerWeber
from ase_gap.calculator import GAPCalculator
from ase_gap.cli.demo.figures import plot_angle_term, plot_pair_term
from ase_gap.data.labels import read_examples
from ase_gap.data.noise import Noise
from ase_gap.data.scores import remainders, score
from ase_gap.fitting.report import error_table
from ase_gap.fitting.trainer import GAPTrainer

CUTOFF = 4.1
_KERNEL = "covariance_type=ard_se theta_fac=0.5 delta=1 sparse_method=pivoted_cholesky"
_RANGE = f"cutoff={CUTOFF} cutoff_transition_width=1"
GAP = f"distance_2b {_RANGE} n_sparse=250 {_KERNEL} : angle_3b {_RANGE} n_sparse=500 {_KERNEL}"
NOISE = Noise(energy=0.001, force=0.05, virial=None)
TEMPERATURE = 2000
_SIZES = range(7, 14)
_TIME_STEP = 2 * units.fs
_EQUILIBRATION_STEPS = 1000
_STEPS_BETWEEN_SAMPLES = 50
_SEPARATION = 500.0


def run_demo(directory: Path, threads: int | None) -> None:
    start = time.perf_counter()
    thread_count(threads)
    directory.mkdir(parents=True, exist_ok=True)
    path = directory / "model.h5"
    check_writable(path)

    print(
        f"1. Sampling Si7 to Si13 clusters from Stillinger-Weber MD at {TEMPERATURE} K", flush=True
    )
    training, fresh = sample_clusters(600, seed=0), sample_clusters(140, seed=1)
    ase.io.write(directory / "train.xyz", training)
    ase.io.write(directory / "test.xyz", fresh)

    print("\n2. Fitting a pair term and an angle term to total energies and forces")
    GAPTrainer(GAP, noise=NOISE, e0=0.0, threads=threads, verbose=True).fit(training).save(path)
    calculator = GAPCalculator(path, threads=threads)
    errors = score(remainders(calculator.model, read_examples(fresh)[0], 1))
    print(f"\n3. Errors on {len(fresh)} fresh clusters:\n{error_table(errors)}")

    print("\n4. Drawing the learnt terms against the analytic ones")
    plot_pair_term(calculator, training, CUTOFF, directory / "pair_term.png")
    plot_angle_term(calculator, training, directory / "angle_term.png")

    print(f"\n5. Running {path}")
    cluster = fresh[-1].copy()
    cluster.calc = calculator
    _relax(cluster)
    _run_dynamics(cluster)
    print(
        f"\nThe model, data and figures are in {directory} ({time.perf_counter() - start:.0f} s)."
    )


def _relax(cluster: Atoms) -> None:
    before = cluster.get_potential_energy()
    optimiser = BFGS(cluster, logfile=None)
    optimiser.run(fmax=0.01, steps=500)
    print(
        f"  Relaxed {cluster.get_chemical_formula()} in {optimiser.nsteps} steps, from "
        f"{before:.3f} to {cluster.get_potential_energy():.3f} eV "
        f"(Stillinger-Weber there: {StillingerWeber().get_potential_energy(cluster):.3f} eV)"
    )


def _run_dynamics(cluster: Atoms) -> None:
    thermalise(cluster, 1000, np.random.default_rng(2))
    totals = [cluster.get_total_energy() for _ in VelocityVerlet(cluster, units.fs).irun(1000)]
    spread = 1000 * np.ptp(totals) / len(cluster)
    print(f"  1 ps of NVE dynamics kept the total energy within {spread:.3f} meV/atom")


def thermalise(atoms: Atoms, temperature: float, rng: np.random.Generator) -> None:
    spread = np.sqrt(atoms.get_masses() * units.kB * temperature)
    atoms.set_momenta(spread[:, None] * rng.standard_normal((len(atoms), 3)))


def sample_clusters(count: int, seed: int) -> list[Atoms]:
    """Run one cluster of each size, all in one simulation but far apart, and take snapshots."""
    rng = np.random.default_rng(seed)
    crystal = bulk("Si", cubic=True).repeat(3).positions
    nearest = crystal[np.argsort(np.linalg.norm(crystal - crystal.mean(axis=0), axis=1))]
    system = Atoms()
    for size in _SIZES:
        system += Atoms(
            f"Si{size}", nearest[:size] + (size * _SEPARATION, 0, 0), tags=[size] * size
        )
    system.calc = StillingerWeber()
    thermalise(system, TEMPERATURE, rng)
    dynamics = Langevin(
        system,
        _TIME_STEP,
        temperature_K=TEMPERATURE,
        friction=0.01 / units.fs,
        fixcm=False,
        rng=rng,
    )
    dynamics.run(_EQUILIBRATION_STEPS)
    clusters: list[Atoms] = []
    while len(clusters) < count:
        dynamics.run(_STEPS_BETWEEN_SAMPLES)
        clusters += [_labelled(system.positions[system.get_tags() == size]) for size in _SIZES]
    return clusters[:count]


def _labelled(positions: np.ndarray) -> Atoms:
    name = f"Si{len(positions)}"
    cluster = Atoms(name, positions - positions.mean(axis=0), info={"config_type": name})
    reference = StillingerWeber()
    cluster.calc = SinglePointCalculator(
        cluster,
        energy=reference.get_potential_energy(cluster),
        forces=reference.get_forces(cluster),
    )
    return cluster
