"""What learnt charges gain over the same preset without them, and what they cost."""

import sys
import warnings
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from fence import liquid, training_frames
from front import main
from jobs import mean_time
from matplotlib.figure import Figure
from processes import print_table
from workloads import DATA

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, read_frames
from ase_gap.baselines.charge_potential import charges_in
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score
from ase_gap.geometry.molecules import molecules_of
from ase_gap.validation.crystals import relaxed

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from molten_salt import labelled, melts, rigid_ions, warmed  # noqa: E402

KINDS = {"short range": False, "charges": True}
TOLERANCE = 0.025  # eV/Å, about the default of the salt with no charges


def kept(bench, name, make):
    """Return the frames of a file, making them if need be."""
    if not (path := bench.folder / f"{name}.xyz").exists():
        ase.io.write(path, make())
    return read_frames(path)


def fitted(bench, name, frames, charges, preset="default", seed=0):
    path = bench.folder / f"{name}_{preset}{seed or ''}{'_charges' * charges}.h5"
    if not path.exists():
        GAPTrainer(preset=preset, charges=charges, seed=seed).fit(frames).save(path)
    return GAPModel.load(path)


def compacted(bench, name, frames, charges, tolerance=TOLERANCE):
    """Both of the salt's models get one tolerance, or that with charges would get a finer one."""
    if not (path := bench.folder / f"{name}_compact{'_charges' * charges}.h5").exists():
        fitted(bench, name, frames, charges).compact(frames, tolerance=tolerance).save(path)
    return GAPModel.load(path)


def rmse_of(model, frames):
    """Return the errors of energies in meV/atom and of forces in meV/Å."""
    found = score(remainders(model, read_examples(frames)[0], 1))["overall"]
    return 1000 * found["energy"]["rmse"], 1000 * found["forces"]["rmse"]


def comparison(title, pair, test):
    """Return a row of the errors without charges and with them."""
    without, with_them = (rmse_of(model, test) for model in pair)
    errors = ("{:.2f}, {:.1f}".format(*each) for each in (without, with_them))
    return [title, *errors, f"{without[1] / with_them[1]:.1f}"]


def salt_frames(bench):
    return kept(bench, "salt", partial(melts, 100, 0)), kept(
        bench, "salt_test", partial(melts, 30, 1)
    )


def salt(bench, presets=("fast", "default", "compact", "deep")):
    (frames, test), rows = salt_frames(bench), []
    for preset in presets:
        make = compacted if preset == "compact" else partial(fitted, preset=preset)
        pair = [make(bench, "salt", frames, charges) for charges in KINDS.values()]
        found = np.concatenate([GAPCalculator(pair[1]).get_charges(atoms) for atoms in test])
        misses = np.abs(found - np.where(np.concatenate([a.numbers for a in test]) == 11, 1, -1))
        rows.append([*comparison(preset, pair, test), f"{misses.mean():.1%}, {misses.max():.1%}"])
    header = ["preset", *KINDS, "ratio of the forces'", "charges off by, mean and most"]
    print_table("Molten NaCl: test RMSEs (meV/atom, meV/Å)", header, rows)


def pull_between(atoms, forces):
    """Return the net force on the first ion towards the second, in eV/Å."""
    first = len(molecules_of(atoms)[0])
    towards = atoms[first:].get_center_of_mass() - atoms[:first].get_center_of_mass()
    return forces[:first].sum(axis=0) @ towards / np.linalg.norm(towards)


def ion_pairs(bench):
    curves, rows = read_frames(DATA / "ion_pairs.xyz"), []
    frames = [atoms for index, atoms in enumerate(curves) if index % 13 < 10]
    test = [atoms for index, atoms in enumerate(curves) if index % 13 >= 10]
    expected = np.array([pull_between(atoms, atoms.get_forces()) for atoms in test])
    for charges, seed in ((False, 0), (True, 0), (True, 1), (True, 2)):
        model = fitted(bench, "ion_pairs", frames, charges, seed=seed)
        pulls = [pull_between(atoms, GAPCalculator(model).get_forces(atoms)) for atoms in test]
        misses, title = (
            np.abs(pulls / expected - 1),
            f"charges, seed {seed}" if charges else "short range",
        )
        figures = f"{misses.mean():.0%}", f"{misses.max():.0%}", f"{np.sum(misses < 0.2)}"
        rows.append([title, *figures, "{:.2f}, {:.1f}".format(*rmse_of(model, test))])
    header = [
        "model",
        "mean error of the pull",
        "worst",
        "of 30 within 20%",
        "RMSEs (meV/atom, meV/Å)",
    ]
    print_table("Ion pairs at the three longest distances", header, rows)


def xtb_clusters(count, seed):
    """Return clusters of Na and Cl with total charges of -1, 0 and 1, from MD with GFN2-xTB.

    Each is labelled in the state in which it was run. All have closed shells.
    """
    from tblite.ase import TBLite

    rng, frames = np.random.default_rng(seed), []
    lattice = bulk("NaCl", "rocksalt", 5.4, cubic=True).repeat(3)
    while len(frames) < count:
        pairs, total = rng.integers(4, 13), rng.integers(-1, 2)
        nearest = np.argsort(np.linalg.norm(lattice.positions - rng.uniform(5, 9, 3), axis=1))
        sizes = {11: pairs + (total > 0), 17: pairs + (total < 0)}
        chosen = [nearest[lattice.numbers[nearest] == z][:size] for z, size in sizes.items()]
        atoms = lattice[np.concatenate(chosen)]
        atoms = Atoms(atoms.numbers, atoms.positions - atoms.positions.mean(axis=0))
        atoms.calc = TBLite(method="GFN2-xTB", charge=int(total), verbosity=0)
        md = warmed(atoms, rng.uniform(600, 1500), rng)
        for _ in range(4):
            md.run(15)
            results = {name: atoms.calc.results[name] for name in ("energy", "forces", "dipole")}
            frames.append(Atoms(atoms.numbers, atoms.positions, info={"total_charge": int(total)}))
            frames[-1].calc = SinglePointCalculator(frames[-1], **results)
    return frames


def clusters(bench, presets=("default",)):
    frames = kept(bench, "clusters", partial(xtb_clusters, 300, 0))
    test, rows = kept(bench, "clusters_test", partial(xtb_clusters, 80, 1)), []
    expected = np.array([atoms.get_dipole_moment() for atoms in test])
    for preset in presets:
        pair = [fitted(bench, "clusters", frames, charges, preset) for charges in KINDS.values()]
        found = np.array([GAPCalculator(pair[1]).get_dipole_moment(atoms) for atoms in test])
        error = np.sqrt(np.mean((found - expected) ** 2))
        rows.append([*comparison(preset, pair, test), f"{error:.3f} of {expected.std():.2f}"])
    header = ["preset", *KINDS, "ratio of the forces'", "dipoles (e Å)"]
    print_table("Clusters by xTB: test RMSEs (meV/atom, meV/Å)", header, rows)
    figure = Figure(figsize=(4.4, 4), layout="constrained")
    panel = figure.add_subplot(xlabel="xTB's dipole (e Å)", ylabel="the model's dipole (e Å)")
    totals = np.array([atoms.info["total_charge"] for atoms in test])
    panel.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    for total in np.unique(totals):
        points = expected[totals == total].ravel(), found[totals == total].ravel()
        panel.plot(*points, ".", label=f"total charge {total:+d}")
    panel.legend(frameon=False)
    figure.savefig(bench.plot, dpi=100)


def warm_crystals(count):
    rng, frames = np.random.default_rng(0), []
    for _ in range(count):
        atoms = bulk("NaCl", "rocksalt", rng.uniform(5.55, 5.8), cubic=True).repeat(2)
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.01, (3, 3))), scale_atoms=True)
        atoms.rattle(rng.uniform(0.03, 0.15), rng=rng)
        frames.append(labelled(atoms, rigid_ions()))
    return frames


def phonon_frequencies(calculator, born_charges=None):
    """Return those of rock salt in THz, at Γ along x and at some other wave vectors, by phonopy."""
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    crystal = relaxed(bulk("NaCl", "rocksalt", 5.65), calculator, cell_too=True)
    cell = PhonopyAtoms(
        crystal.get_chemical_symbols(), positions=crystal.positions, cell=crystal.cell[:]
    )
    phonons = Phonopy(cell, 3 * (1 - 2 * np.eye(3, dtype=int)), primitive_matrix=np.eye(3))
    phonons.generate_displacements()
    phonons.forces = [
        calculator.get_forces(Atoms(one.symbols, one.positions, cell=one.cell, pbc=True))
        for one in phonons.supercells_with_displacements
    ]
    phonons.produce_force_constants()
    if born_charges is not None:
        factor = units.Hartree * units.Bohr
        phonons.nac_params = {
            "born": born_charges(crystal),
            "dielectric": np.eye(3),
            "factor": factor,
        }
    waves = [(0, 0, 0), *(share * np.array(end) for end in ZONE_BOUNDARY for share in SHARES)]
    phonons.run_qpoints(waves, nac_q_direction=ZONE_BOUNDARY[0])
    return phonons.qpoints.frequencies


ZONE_BOUNDARY, SHARES = ((0, 0.5, 0.5), (0.5, 0.5, 0.5), (0.375, 0.375, 0.75)), (0.25, 0.5, 0.75, 1)


def phonons(bench):
    frames = kept(bench, "crystals", partial(warm_crystals, 60))
    expected = phonon_frequencies(rigid_ions(), lambda _: np.array([np.eye(3), -np.eye(3)]))
    rows, moving = [["reference", *(f"{one:.2f}" for one in expected[0, 4:]), ""]], expected > 0.1
    for title, charges in KINDS.items():
        calculator = GAPCalculator(fitted(bench, "crystals", frames, charges))
        born = partial(calculator.get_property, "born_effective_charges") if charges else None
        found = phonon_frequencies(calculator, born)
        worst = np.abs(found[moving] / expected[moving] - 1).max()
        rows.append([title, *(f"{one:.2f}" for one in found[0, 4:]), f"{worst:.1%}"])
    header = ["model", "TO at Γ", "LO at Γ", "worst error of any mode"]
    print_table("Rock salt's phonons (THz)", header, rows)


def cost(bench, rounds=9):
    """Time each kind of charges in a model whose fit has chosen that kind."""
    frames, test = salt_frames(bench)
    of_clusters = kept(bench, "clusters", partial(xtb_clusters, 300, 0))
    of_solvent = training_frames("solvent")
    melt = test[0], (5, 5, 6), (10, 10, 15)  # a cell, and its repeats for both sizes
    cases = {
        "molten NaCl": ("salt", frames, TOLERANCE, *melt),
        "charged NaCl clusters": ("clusters", of_clusters, None, *melt),
        "the solvent": ("solvent", of_solvent, None, liquid(of_solvent, 0), (4, 4, 5), (8, 10, 10)),
    }
    rows = []
    for title, (name, lessons, tolerance, start, repeat, large) in cases.items():
        short, charged = (compacted(bench, name, lessons, one, tolerance) for one in KINDS.values())
        small = start.repeat(repeat)
        runs = (short, small), (charged, small), (charged, start.repeat(large))
        steps = [partial(GAPCalculator(m, threads=1).calculate, at, ["stress"]) for m, at in runs]
        times = np.array([[mean_time(step, 0.3)[0] for step in steps] for _ in range(rounds + 1)])
        each = (f"{1e6 * time / len(small):.1f}" for time in np.median(times[1:, :2], axis=0))
        over, larger = np.median(times[1:, 1:] / times[1:, :-1], axis=0)
        rows.append([title, kind_of(charged), *each, f"{over:.2f}", f"{larger:.1f}"])
    header = ["fitted to", "charges", "µs an atom", "with charges", "ratio"]
    print_table(
        "A step of 10,000 atoms, compact, on one thread", [*header, "ten times the atoms"], rows
    )


def kind_of(model):
    if (charges := charges_in(model)).increments is not None:
        return "increments"
    return "a network" if charges.read_out.any() else "constant"


if __name__ == "__main__":
    warnings.filterwarnings(
        "ignore", "this run leans on|this structure has a total|the frames are in"
    )
    main(__doc__, (salt, ion_pairs, clusters, phonons, cost), "dipoles.png")
