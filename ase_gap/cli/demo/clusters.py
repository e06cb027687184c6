"""Hot silicon clusters, labelled by the Stillinger-Weber potential."""

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md import Langevin

from ase_gap.baselines import StillingerWeber

TEMPERATURE = 2000
_SIZES = range(7, 14)
_TIME_STEP = 2 * units.fs
_EQUILIBRATION_STEPS = 1000
_STEPS_BETWEEN_SAMPLES = 50
_SEPARATION = 500.0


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
