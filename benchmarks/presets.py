"""Each kind of model on one element and on a molecule: its error, its cost and its time to fit."""

import numpy as np
from deep import cell_of, examples_of, figures_of, made
from fence import training_file
from front import main, silicon_cell
from processes import print_table

from ase_gap import GAPModel


def models_of(bench, name):
    """Return by title the path of each model, and what it took to make on one thread."""
    fit, models = ("fit", training_file(name)), {}
    for preset in "fast", "default", "deep":
        models[preset] = made(bench, f"{name}_{preset}", *fit, "--preset", preset)
    parent = models["default"][0]
    models["default, compact"] = made(bench, f"{name}_default_compact", "compact", parent, fit[1])
    if name != "Si":
        models["default, with charges"] = made(bench, f"{name}_charges", *fit, "--charges")
    return models


def table(bench):
    for name, cell in ("Si", silicon_cell(5)), ("3BPA", cell_of("3BPA")):
        models, rows = models_of(bench, name), []
        rounds = bench.costs([("ase_gap", [path], cell) for path, _ in models.values()])
        for (title, (path, spent)), costs in zip(models.items(), rounds.T, strict=True):
            rmse, _, energy = figures_of(GAPModel.load(path), examples_of(name))
            cost = f"{np.median(costs):.1f}", f"{np.median(costs / rounds[:, 1]):.2f}"
            fit = f"{spent['seconds'] / 60:.1f}", f"{spent['megabytes'] / 1000:.1f}"
            rows.append([title, f"{rmse:.0f}", f"{energy:.2f}", *cost, *fit])
        header = ["model", "force RMSE (meV/Å)", "energy MAE (meV/atom)", "µs/atom"]
        header += ["cost / default", "minutes to make", "GB"]
        print_table(f"{name}: the whole test set, and a step of {len(cell)} atoms", header, rows)


if __name__ == "__main__":
    main(__doc__, (table,), None)
