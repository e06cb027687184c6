"""What the fence gains in MD and relaxations, and what it costs in accuracy and in time."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from ase import units
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.md import Langevin
from ase.optimize import BFGS
from jobs import mean_time
from processes import print_table
from workloads import DATA

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, read_frames
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score
from ase_gap.geometry.copies import bare
from ase_gap.geometry.molecules import bonds_of, molecules_of
from ase_gap.geometry.neighbours import Structure
from ase_gap.geometry.packing import random_cell, random_liquid
from ase_gap.validation.crystals import elastic_constants, relaxed

CRYSTALS = {
    "Si": bulk("Si", "diamond", 5.468, cubic=True).repeat(2),
    "Mo": bulk("Mo", "bcc", 3.168, cubic=True).repeat(3),
    "SiC": bulk("SiC", "zincblende", 4.38, cubic=True).repeat(2),
}
MELTS = {"Si": 3500, "Mo": 6000, "SiC": 4000}  # K
#: Frames further above the lowest than this, in eV per atom, are molten.
SOLID_UP_TO = {"Si": 0.3, "Mo": 0.62}
_SUNK = 1.0  # eV per atom below the crystal, at which a run is given up


def training_file(name):
    return DATA / ("SiC.xyz" if name == "SiC" else f"{name}_train.xyz")


def training_frames(name):
    """Return a training set. "Si crystal" is that of Si without its liquids and surfaces."""
    element = name.split()[0]
    frames = read_frames(training_file(element))
    if not name.endswith("crystal"):
        return frames
    energies = np.array([atoms.get_potential_energy() / len(atoms) for atoms in frames])
    solid = energies < energies.min() + SOLID_UP_TO[element]
    bulk_frames = [atoms.info["config_type"] != "Surface" for atoms in frames]
    return [frames[index] for index in np.flatnonzero(solid & bulk_frames)]


def fitted(directory, preset, name):
    if not (path := Path(directory, f"{name.replace(' ', '_')}_{preset}.h5")).exists():
        GAPTrainer(preset=preset).fit(training_frames(name)).save(path)
    return GAPModel.load(path)


def compacted(directory, preset, name):
    if not (path := Path(directory, f"{name.replace(' ', '_')}_{preset}_compact.h5")).exists():
        fitted(directory, preset, name).compact(training_frames(name)).save(path)
    return GAPModel.load(path)


def run_md(model, start, temperature, step, picoseconds, seed):
    """Yield the time and the atoms every 50 steps."""
    atoms, rng = bare(start), np.random.default_rng(seed)
    atoms.calc = GAPCalculator(model, threads=1)
    speeds = np.sqrt(units.kB * temperature / atoms.get_masses())
    atoms.set_velocities(rng.normal(size=(len(atoms), 3)) * speeds[:, None])
    friction = 0.01 / units.fs
    md = Langevin(
        atoms, step * units.fs, temperature_K=temperature, friction=friction, fixcm=False, rng=rng
    )
    while md.nsteps * step < 1000 * picoseconds:
        md.run(50)
        yield md.nsteps * step / 1000, atoms


def closest(atoms):
    return Structure(atoms, 3.5).neighbours(3.5).distances.min(initial=3.5)


def common_molecules(frames):
    """Return a list of the molecules of each kind that the frames hold 20 times or more."""
    kinds = {}
    for atoms in frames:
        for molecule in molecules_of(atoms) if bonds_of(atoms, 1.2) == bonds_of(atoms, 1.4) else ():
            kinds.setdefault(molecule.get_chemical_formula(), []).append(molecule)
    return [kind for kind in kinds.values() if len(kind) >= 20]


def liquid(frames, seed):
    """Return about 128 atoms of the commonest kinds of molecule in the frames, at 1 g/cm³."""
    rng, chosen = np.random.default_rng(seed), []
    pool = [molecule for kind in common_molecules(frames) for molecule in kind]
    while sum(map(len, chosen)) < 122:
        chosen.append(pool[rng.integers(len(pool))])
    mass = sum(molecule.get_masses().sum() for molecule in chosen)
    return random_liquid(chosen, rng, volume=mass * 1e27 / units.kg)


def _melt(model, name, floor):
    lowest, nearest = np.inf, np.inf
    step = 1 if name == "SiC" else 2
    for _, atoms in run_md(model, CRYSTALS[name], MELTS[name], step, 2.5 * step, 0):
        lowest = min(lowest, atoms.get_potential_energy() / len(atoms) - floor)
        nearest = min(nearest, closest(atoms))
        if lowest < -_SUNK:
            return "sinks"
    return f"{lowest:.2f}, {nearest:.2f}"


def random_cells(model, name, floor):
    crystal, rng, found = CRYSTALS[name], np.random.default_rng(0), []
    for size in (4, 6, 8, 8, 12) * 2:
        volume = size * crystal.get_volume() / len(crystal) * rng.uniform(0.8, 1.3)
        atoms = random_cell(crystal.numbers[:size], volume, rng)
        atoms.calc = GAPCalculator(model, threads=1)
        for _ in BFGS(FrechetCellFilter(atoms), logfile=None).irun(0.02, 200):
            if atoms.get_potential_energy() / size < floor - _SUNK:
                return "sinks"
        found.append((atoms.get_potential_energy() / size - floor, closest(atoms)))
    return "{:.3f}, {:.2f}".format(*np.min(found, axis=0))


def crystal_energy(model, name):
    """Return that of the relaxed crystal, in eV per atom."""
    crystal = relaxed(CRYSTALS[name], GAPCalculator(model), cell_too=True)
    return crystal.get_potential_energy() / len(crystal)


def solids(model_of):
    rows = []
    for name, data in (("Si", "Si crystal"), ("Mo", "Mo crystal"), ("SiC", "SiC")):
        model = model_of(data)
        floor = crystal_energy(model, name)
        runs = [(run, own) for run in (_melt, random_cells) for own in (model.unfenced, model)]
        rows.append([data, *(run(own, name, floor) for run, own in runs)])
    header = ["data", "MD, no fence", "MD", "random cells, no fence", "random cells"]
    print_table("Lowest energy above the crystal (eV/atom), closest pair (Å)", header, rows)


def _cost_of_a_step(pair, atoms):
    """Return the median ratio of two models' times, over many short turns."""
    steps = [partial(GAPCalculator(own, threads=1).calculate, atoms, ["stress"]) for own in pair]
    times = np.array([[mean_time(step, 0.05)[0] for step in steps] for _ in range(41)])
    return np.median(times[:, 0] / times[:, 1])


def costs(model_of):
    rows = []
    for name in ("Si", "Mo"):
        model, test = model_of(name), read_frames(DATA / f"{name}_test.xyz")
        pair = model, model.unfenced
        scores = [score(remainders(own, read_examples(test)[0], 1))["overall"] for own in pair]
        row = [scores[0][kind]["mae"] / scores[1][kind]["mae"] for kind in ("energy", "forces")]
        inside = test[0].repeat((2, 1, 1))
        outside = inside.copy()  # the worst case, in which every atom is beyond the fence
        outside.rattle(0.6)
        for atoms in (inside, outside):
            row.append(_cost_of_a_step(pair, atoms))
        rows.append([name, *(f"{ratio:.3f}" for ratio in row)])
    header = ["data", "test energy MAE", "test force MAE", "a step", "a step far outside"]
    print_table("With the fence, against without", header, rows)


def silicon(model_of):
    rows = []
    for fence in (True, False):
        calculator = GAPCalculator(model_of("Si"), fence=fence)
        crystal = relaxed(bulk("Si", cubic=True), calculator, cell_too=True)
        stiffness, vacancy = elastic_constants(crystal, calculator), crystal.repeat(3)[1:]
        vacancy.rattle(0.02)
        energy = relaxed(vacancy, calculator, cell_too=False, force=0.005).get_potential_energy()
        energy -= len(vacancy) * crystal.get_potential_energy() / len(crystal)
        numbers = crystal.cell.lengths().mean(), *stiffness[[0, 0, 3], [0, 1, 3]], energy
        rows.append([str(fence), *(f"{number:.4f}" for number in numbers)])
    print_table("Silicon", ["fence", "a (Å)", "C11", "C12", "C44 (GPa)", "vacancy (eV)"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (solids, costs, silicon)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--preset", default="default")
    parser.add_argument("--models", default=".", help="where the fitted models are kept")
    parser.add_argument("--compact", action="store_true", help="try the models' compact forms")
    arguments = parser.parse_args()
    make = compacted if arguments.compact else fitted
    warnings.filterwarnings("ignore", "this run leans on|logm result")
    for part in arguments.parts or parts:
        parts[part](partial(make, arguments.models, arguments.preset))
