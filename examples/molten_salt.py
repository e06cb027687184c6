"""Fit molten NaCl with learnt charges, and get its density and its radial distribution functions.

A rigid-ion potential with a full Ewald sum stands in for DFT. The fit is not told its charges.
"""

import argparse

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.mixing import SumCalculator
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.bussi import Bussi
from ase.md.nptberendsen import NPTBerendsen
from ase.neighborlist import neighbor_list
from matplotlib.figure import Figure

from ase_gap import GAPCalculator, GAPTrainer
from ase_gap.baselines import Coulomb, PairTable

TEMPERATURE, STEP = 1200, 5 * units.fs
#: For each pair, Pauling's factor, the sum of the ions' radii in Å, and C₆ in eV Å⁶.
PAIRS = {"Na-Na": (1.25, 2.34, 1.05), "Na-Cl": (1.0, 2.755, 6.99), "Cl-Cl": (0.75, 3.17, 72.4)}


def rigid_ions():
    """Return a Born-Mayer potential after Tosi and Fumi. Its short part fades out at 5.2 Å."""
    r = np.linspace(1.5, 5.2, 200)
    fade = np.cos(np.pi / 2 * np.clip((r - 4.2) / 1.0, 0, 1)) ** 2
    tables = {
        pair: (r, fade * (0.211 * factor * np.exp((radii - r) / 0.317) - c6 / r**6))
        for pair, (factor, radii, c6) in PAIRS.items()
    }
    return SumCalculator([PairTable(tables), Coulomb({"Na": 1, "Cl": -1}, width=0)])


def warmed(atoms, temperature, rng):
    speeds = np.sqrt(units.kB * temperature / atoms.get_masses())
    atoms.set_velocities(rng.normal(size=(len(atoms), 3)) * speeds[:, None])
    return Bussi(atoms, STEP, temperature, 100 * units.fs, rng=rng)


def labelled(atoms, calculator):
    frame = atoms.copy()
    results = {
        name: calculator.get_property(name, frame) for name in ("energy", "forces", "stress")
    }
    frame.calc = SinglePointCalculator(frame, **results)
    return frame


def melts(count, seed):
    """Return labelled frames of 64 ions, at several densities and temperatures."""
    rng, atoms = np.random.default_rng(seed), bulk("NaCl", "rocksalt", 6.4, cubic=True).repeat(2)
    atoms.calc = rigid_ions()
    warmed(atoms, 3000, rng).run(200)
    frames = []
    for _ in range(count):
        atoms.set_cell([2 * rng.uniform(6.1, 7.0)] * 3, scale_atoms=True)
        warmed(atoms, rng.uniform(1000, 2200), rng).run(30)
        frames.append(labelled(atoms, atoms.calc))
    return frames


def liquid_at_zero_pressure(start, calculator, picoseconds):
    """Return the density in g/cm³, and r and g(r) by pair, from the last two thirds of a run."""
    atoms = start.copy()
    atoms.calc = calculator
    warmed(atoms, TEMPERATURE, np.random.default_rng(0))
    barostat = {"pressure_au": 0.0, "taup": 300 * units.fs, "compressibility_au": 0.3 / units.GPa}
    md = NPTBerendsen(atoms, STEP, temperature_K=TEMPERATURE, taut=100 * units.fs, **barostat)
    md.run(steps := int(picoseconds * 1000 * units.fs / STEP / 3))
    edges, volumes, counts = np.linspace(1.5, 8, 66), [], dict.fromkeys(PAIRS, 0)
    while md.nsteps < 3 * steps:
        md.run(20)
        volumes.append(atoms.get_volume())
        first, second, r = neighbor_list("ijd", atoms, edges[-1])
        for pair in PAIRS:
            one, other = (atoms.symbols == name for name in pair.split("-"))
            found = np.histogram(r[one[first] & other[second]], edges)[0]
            counts[pair] += found * volumes[-1] / (one.sum() * other.sum())
    shells = len(volumes) * np.diff(4 / 3 * np.pi * edges**3)
    density = atoms.get_masses().sum() / np.mean(volumes) * 1e27 / units.kg
    return density, (edges[1:] + edges[:-1]) / 2, {pair: counts[pair] / shells for pair in PAIRS}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=60, help="how many to train on")
    parser.add_argument("--picoseconds", type=float, default=15, help="of each run")
    arguments = parser.parse_args()

    frames = melts(arguments.frames, seed=0)
    model = GAPTrainer(preset="fast", charges=True).fit(frames)
    model.save("molten_salt.h5")
    charges = GAPCalculator(model).get_charges(frames[0])
    print(f"The learnt charge of sodium is {charges[frames[0].symbols == 'Na'].mean():+.3f} e.")

    figure = Figure(figsize=(6, 4), layout="constrained")
    panel = figure.add_subplot(xlabel="r (Å)", ylabel="g(r)")
    for name, calculator, line in (
        ("model", GAPCalculator(model), "-"),
        ("reference", rigid_ions(), ":"),
    ):
        density, r, curves = liquid_at_zero_pressure(frames[-1], calculator, arguments.picoseconds)
        print(f"The density at {TEMPERATURE} K is {density:.3f} g/cm³ by the {name}.")
        for index, (pair, curve) in enumerate(curves.items()):
            panel.plot(r, curve, f"C{index}{line}", label=f"{pair}, {name}")
    panel.legend()
    figure.savefig("molten_salt.png")
