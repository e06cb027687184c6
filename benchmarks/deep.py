"""The preset "deep": its errors over three seeds, and its place beside ACE and MACE."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from ase.build import bulk
from fence import training_file
from front import main
from matplotlib.figure import Figure
from processes import PROGRAMS, print_table, run
from workloads import DATA

from ase_gap import GAPModel, read_frames
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import coverage, errors_and_deviations, predictions_for, remainders, score
from ase_gap.geometry.copies import bare
from ase_gap.potential import DEVIATIONS

SEEDS = (0, 1, 2)
#: The config_types of each test set that are scored, where None stands for all frames.
SETS = {
    "3BPA": ("300K", "600K", "1200K"),
    "NbMoTaW": (None, "Multinary_Test"),
    "solvent": (None,),
    "Si": (None,),
    "Mo": (None,),
}
#: ACE's bases. It sees 3BPA at twice its size, so that cutoff is 5 Å.
ACE_BASES = {
    "3BPA": "--order 3 --max-degree 5 --rcut 10.0",
    "NbMoTaW": "--order 3 --max-degree 5 --rcut 5.2",
}


def made(bench, name, *command, threads=1):
    """Return the model that a command writes, and its cost, running it only if need be."""
    path = bench.folder / f"{name}.h5"
    if not (record := path.with_suffix(".json")).exists():
        cost = run(".", PROGRAMS / "ase-gap", *command, "-o", path, threads=threads)
        record.write_text(json.dumps(cost))
    return path, json.loads(record.read_text())


def deep(bench, name, seed):
    options = "--preset", "deep", "--seed", seed
    return made(bench, f"{name}_deep{seed}", "fit", training_file(name), *options)


def examples_of(name, config_type=None):
    examples = read_examples(read_frames(DATA / f"{name}_test.xyz"))[0]
    return [example for example in examples if config_type in (None, example.config_type)]


def figures_of(model, examples):
    """Return the force RMSE and MAE in meV/Å, and the energy MAE in meV/atom."""
    found = score(remainders(model, examples, 2))["overall"]
    return 1000 * np.array(
        [found["forces"]["rmse"], found["forces"]["mae"], found["energy"]["mae"]]
    )


def errors(bench):
    with ThreadPoolExecutor(2) as pool:  # each fit is a process on one thread
        fits = {name: [pool.submit(deep, bench, name, seed) for seed in SEEDS] for name in SETS}
    rows, costs = [], []
    for name, config_types in SETS.items():
        paths, spent = zip(*(fit.result() for fit in fits[name]), strict=True)
        models, default = list(map(GAPModel.load, paths)), GAPModel.load(bench.full(name)).unfenced
        seconds, megabytes = np.median([(one["seconds"], one["megabytes"]) for one in spent], 0)
        costs.append([name, f"{seconds / 60:.1f}", f"{megabytes / 1000:.2f}"])
        for config_type in config_types:
            examples = examples_of(name, config_type)
            found = np.array([figures_of(model, examples) for model in models])
            unfenced = np.median([figures_of(model.unfenced, examples)[0] for model in models])
            predictions = (predictions_for(model, DEVIATIONS, examples, 2) for model in models)
            covered = [coverage(errors_and_deviations(examples, p)["forces"]) for p in predictions]
            rows.append(
                [
                    f"{name} {config_type or ''}",
                    ", ".join(f"{rmse:.1f}" for rmse in found[:, 0]),
                    f"{unfenced:.1f}",
                    "{1:.1f}, {2:.2f}".format(*np.median(found, axis=0)),
                    f"{np.median(covered):.0%}",
                    "{:.1f}; {:.1f}, {:.2f}".format(*figures_of(default, examples)),
                ]
            )
    header = [
        "test set",
        "force RMSE by seed",
        "unfenced",
        "MAEs",
        "within 2σ",
        "default, unfenced",
    ]
    print_table("Errors in meV/Å and meV/atom; medians unless given by seed", header, rows)
    print_table("A fit on one thread", ["set", "minutes", "GB"], costs)


def threads(bench):
    options = DATA / "3BPA_train.xyz", "--preset", "deep"
    cost = made(bench, "3BPA_deep_two_threads", "fit", *options, threads=2)[1]
    row = f"{cost['seconds'] / 60:.1f}", f"{cost['megabytes'] / 1000:.2f}"
    print_table("The fit of 3BPA on two threads", ["minutes", "GB"], [row])


def alloy_cell(repeat):
    atoms = bulk("W", a=3.24, cubic=True).repeat(repeat)
    atoms.symbols = np.random.default_rng(0).permutation(
        ["Nb", "Mo", "Ta", "W"] * (len(atoms) // 4)
    )
    atoms.rattle(0.05, seed=0)
    return atoms


def peer(bench, program, name, setting):
    """Return the folder of a peer's model, fitting that if need be."""
    folder = bench.folder / f"{name}_{program.split()[-1].lower()}"
    if not any(folder.glob("model.*")):
        folder.mkdir(exist_ok=True)
        training = (DATA / f"{name}_train.xyz").resolve()
        cost = run(
            ".", "taskset", "-c", 0, *bench.command(program, "fit", [folder, setting, training])
        )
        (folder / "cost.json").write_text(json.dumps(cost))
    return folder


def our_models(bench, name, compacted=("deep", "default")):
    """Return by title the paths of our presets' models, and of the compact forms of some."""
    ours = {"deep": deep(bench, name, 0)[0], "default": bench.full(name)}
    ours["fast"] = bench.full(name, "fast")
    for title in compacted:
        command = "compact", ours[title], training_file(name)
        ours[f"{title}, compact"] = made(bench, f"{name}_{title}_compact", *command)[0]
    return ours


def contenders(bench, name):
    """Return by title the program and the model of each point on the front."""
    ours, cost = our_models(bench, name), deep(bench, name, 0)[1]
    return {title: ("ase_gap", path) for title, path in ours.items()} | {
        "ACE": ("whole ACE", peer(bench, "whole ACE", name, ACE_BASES[name])),
        "MACE": ("MACE", peer(bench, "MACE", name, cost["seconds"])),
    }


def cell_of(name):
    return alloy_cell(4) if name == "NbMoTaW" else bare(read_frames(DATA / f"{name}_train.xyz")[0])


def front(bench):
    points = {name: {} for name in ACE_BASES}
    for name in ACE_BASES:
        cell, entries, rows = cell_of(name), contenders(bench, name), []
        rounds = bench.costs([(program, [path], cell) for program, path in entries.values()])
        for (title, (program, path)), costs in zip(entries.items(), rounds.T, strict=True):
            if program == "ase_gap":
                rmse = figures_of(GAPModel.load(path), examples_of(name))[0]
            else:
                command = bench.command(program, "errors", [path], DATA / f"{name}_test.xyz")
                rmse = 1000 * json.loads(run(".", *command)["output"].splitlines()[-1])[2]
            cost, ratio = np.median(costs), np.median(costs / rounds[:, 0])
            rows.append([title, f"{rmse:.0f}", f"{cost:.0f}", f"{ratio:.2f}"])
            points[name][title] = cost, rmse
        header = ["model", "force RMSE (meV/Å)", "µs/atom", "cost / deep"]
        print_table(f"{name}: the whole test set, and a step of {len(cell)} atoms", header, rows)
    draw_front(points, bench.plot)


def draw_front(points, path):
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    for panel, (name, models) in zip(figure.subplots(1, len(points)), points.items(), strict=True):
        for title, point in models.items():
            colour = "C0" if title.startswith("deep") else "C2" if title.isupper() else "C1"
            panel.loglog(*point, "o", color=colour)
            offset = {"deep, compact": (-70, 4), "default, compact": (-22, -14)}.get(title, (5, 4))
            panel.annotate(title, point, offset, textcoords="offset points", fontsize=9)
        panel.set(title=f"{name}, one thread", xlabel="µs per atom and step", xmargin=0.2)
        panel.set(ylabel="test force RMSE (meV/Å)", ymargin=0.12)
        panel.grid(alpha=0.3, which="both")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(__doc__, (errors, threads, front), "deep.png")
