"""How well grades and deviations tell the errors, what they cost, and what the fence does."""

import warnings
from functools import partial
from itertools import product

import numpy as np
from ase import units
from ase.md import VelocityVerlet
from deep import cell_of, examples_of, figures_of, our_models
from fence import CRYSTALS, closest, crystal_energy, liquid, random_cells, run_md, training_frames
from front import main
from jobs import mean_time
from matplotlib.figure import Figure
from processes import print_table
from scipy.stats import spearmanr

from ase_gap import GAPCalculator, GAPModel, GAPTrainer
from ase_gap.data.holdout import held_out
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import coverage, errors_and_deviations, predictions_for, subtract
from ase_gap.geometry.molecules import bonds_of
from ase_gap.potential import DEVIATIONS, GRADE

#: The config_types of each test set that are like its training set, and those that are far from it.
SETS = {"3BPA": ("300K", "1200K"), "NbMoTaW": (None, "Multinary_Test"), "solvent": (None, None)}
#: The temperature in K and the step in fs of each hot run, and the models that are slow in it.
RUNS = {
    "3BPA": (600, 1.0, ()),
    "NbMoTaW": (2500, 4.0, ()),
    "solvent": (500, 1.0, ("default", "deep", "deep, compact")),
    "SiC": (4000, 1.0, ("default", "deep", "deep, compact")),
}
PICOSECONDS, IF_SLOW = 100, 25


def loaded(bench, name):
    return {title: GAPModel.load(path) for title, path in our_models(bench, name).items()}


def near_and_far(name):
    near, far = SETS[name]
    far = examples_of(name, far) if far else []
    places = {example.place for example in far}
    return [one for one in examples_of(name, near) if one.place not in places], far


def start_of(name):
    if name == "solvent":
        return liquid(training_frames(name), 0)
    return CRYSTALS[name] if name == "SiC" else cell_of(name)


def cost_of_grades(model, atoms):
    """Return the median ratio of the times of a step with and without them."""
    calculators = (GAPCalculator(model, grade=grade, threads=1) for grade in (True, False))
    steps = [partial(calculator.calculate, atoms, ["forces"]) for calculator in calculators]
    times = np.array([[mean_time(step, 0.02)[0] for step in steps] for _ in range(31)])
    return np.median(times[:, 0] / times[:, 1])


def grades(bench):
    figure, rows = Figure(figsize=(12, 7), layout="constrained"), []
    for panels, name in zip(figure.subplots(len(SETS), 5, sharey="row"), SETS, strict=True):
        examples, near = examples_of(name), near_and_far(name)[0]
        models = loaded(bench, name)
        for panel, (title, model) in zip(panels, models.items(), strict=True):
            found = predictions_for(model.unfenced, [GRADE], examples, 1)
            graded = np.concatenate([one.grades for one in found])
            misses = [one.labels["forces"] for one in map(subtract, examples, found)]
            errors = np.linalg.norm(np.concatenate(misses), axis=1)
            stated = errors_and_deviations(near, predictions_for(model, DEVIATIONS, near, 1))
            rank = spearmanr(graded, errors).statistic
            beyond = (
                np.median(errors[graded > 1]) / np.median(errors) if graded.max() > 1 else np.nan
            )
            rows.append(
                [
                    f"{name}, {title}",
                    f"{rank:.2f}",
                    f"{np.mean(graded > 1):.1%}",
                    f"{beyond:.1f}",
                    f"{cost_of_grades(model, start_of(name)):.2f}",
                    *(f"{coverage(stated[kind]):.0%}" for kind in ("forces", "energy")),
                ]
            )
            panel.loglog(graded, errors.clip(1e-3), ",", alpha=0.5)
            panel.axvline(1, color="grey", linewidth=0.8)
            panel.set(xlabel="grade", xlim=(0.03, 20))
            panel.set_title(f"{name}, {title}", fontsize=10)
        panels[0].set_ylabel("force error (eV/Å)")
    figure.savefig(bench.plot, dpi=80)
    header = ["model", "rank correlation", "atoms above 1", "their median error, over that of all"]
    print_table("Grades", [*header, "a step", "forces within 2σ", "energies within 2σ"], rows)


def accuracy(bench):
    rows = []
    for name in SETS:
        for title, model in loaded(bench, name).items():
            ratios = [
                f"{figures_of(model, part)[0] / figures_of(model.unfenced, part)[0]:.2f}"
                if part
                else ""
                for part in near_and_far(name)
            ]
            rows.append([f"{name}, {title}", *ratios])
    print_table(
        "Force RMSE, fenced over unfenced", ["model", "like the data", "far from them"], rows
    )


def splits(bench, names=tuple(SETS), presets=("fast", "default"), seeds=(0, 1, 2)):
    """Like `accuracy`, but on fifths of the training frames that are held out from a fit."""
    rows = []
    for name, preset in product(names, presets):
        frames, row = training_frames(name), []
        for seed in seeds:
            aside = held_out(frames, 0.2, seed)
            kept = [frames[index] for index in np.setdiff1d(range(len(frames)), aside)]
            model = GAPTrainer(preset=preset, uncertainty=False, seed=seed).fit(kept)
            unseen = read_examples([frames[index] for index in aside])[0]
            fenced, unfenced = (figures_of(one, unseen)[0] for one in (model, model.unfenced))
            row.append(f"{fenced / unfenced:.2f}")
        rows.append([f"{name}, {preset}", ", ".join(row)])
    print_table("Force RMSE on training splits, fenced over unfenced", ["model", "by seed"], rows)


def drift_of(atoms, digits=1):
    """Return the change of the total energy in 1 ps of NVE at 1 fs, in meV per atom."""
    before = atoms.get_total_energy()
    VelocityVerlet(atoms, units.fs).run(1000)
    return f"{1000 * (atoms.get_total_energy() - before) / len(atoms):.{digits}f}"


def hot_run(model, name, picoseconds):
    """Say what happens in Langevin MD, and how the energy drifts after it."""
    start, shares, nearest = start_of(name), [], np.inf
    bonds, is_molecular = bonds_of(start, 1.3), 1 in start.numbers
    for time, atoms in run_md(model, start, *RUNS[name][:2], picoseconds, 0):
        if is_molecular and (bonds_of(atoms, 1.1) - bonds or bonds - bonds_of(atoms, 1.6)):
            return [f"reacts at {time:.1f} ps", "", "", ""]
        shares.append(atoms.calc.results["fence_energy"] / len(atoms))
        nearest = min(nearest, closest(atoms))
    return [f"{time:.0f} ps", f"{nearest:.2f}", f"{1000 * np.mean(shares):.1f}", drift_of(atoms)]


def runs(bench, names=tuple(RUNS)):
    for name in names:
        models, (temperature, _, slow) = loaded(bench, name), RUNS[name]
        rows = [
            [title, *hot_run(model, name, IF_SLOW if title in slow else PICOSECONDS)]
            for title, model in models.items()
        ]
        header = ["model", "lasts", "closest pair (Å)", "fence (meV/atom)", "drift (meV/atom/ps)"]
        print_table(f"{name} at {temperature} K", header, rows)


def calmest(frames):
    examples = (one for one in read_examples(frames)[0] if "Surface" not in one.config_type)
    large = (example for example in examples if len(example.atoms) > 20)
    return min(large, key=lambda example: np.abs(example.labels["forces"]).max()).atoms


def drifts(bench):
    """Set each model's drift against its unfenced one's, from the calmest frame of its data."""
    rows = []
    for name in RUNS:
        start, row = CRYSTALS.get(name) or calmest(training_frames(name)), []
        for model in (models := loaded(bench, name)).values():
            runs = (run_md(one, start, 300, 1.0, 1, 0) for one in (model, model.unfenced))
            row.append(", ".join(drift_of(next(run)[1], 3) for run in runs))
        rows.append([name, *row])
    print_table("Drift at 300 K with the fence, and without (meV/atom/ps)", ["set", *models], rows)


def defects(bench):
    """Try SiC, whose frames hold neither vacancies nor surfaces, on those and on random cells."""
    crystal, rows = CRYSTALS["SiC"], []
    (slab := crystal.copy()).center(vacuum=6, axis=2)
    for title, model in loaded(bench, "SiC").items():
        starts = crystal[1:], slab
        drifts = [drift_of(next(run_md(model, start, 300, 1.0, 1, 0))[1]) for start in starts]
        rows.append([title, *drifts, random_cells(model, "SiC", crystal_energy(model, "SiC"))])
    header = ["model", "vacancy", "slab", "random cells: eV/atom, closest pair"]
    print_table("SiC: the drift in NVE from 300 K (meV/atom/ps), and holes", header, rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "this run leans on|logm result")
    main(__doc__, (grades, accuracy, splits, runs, drifts, defects), "grades.png")
