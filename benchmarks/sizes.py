"""Cost against the number of atoms, on two threads, with uncertainties, and at start-up."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from processes import PROGRAMS, job, medians_in_turns, print_table, run
from workloads import WORKLOADS

ATOMS = {8 * repeat**3: repeat for repeat in (1, 2, 3, 5, 10, 15)}  # of the 8-atom cell
LARGEST = max(ATOMS)
MODELS = ("SOAP", "2+3-body", "tabulated")
ON_TWO_THREADS = (1000, 8000, LARGEST)


def measure_model(directory, path, has_uncertainty):
    """Return the cost per atom by size, and the model's column of the table."""
    cases = [(size, 1, False) for size in ATOMS] + [(size, 2, False) for size in ON_TWO_THREADS]
    cases = sorted(cases + [(1000, 1, True)] * has_uncertainty)
    # Sizes that are compared are timed for equally long: one step of the largest.
    crystal = partial(job, directory, "crystal", path)
    length = crystal(ATOMS[LARGEST], 0)["seconds"]
    jobs = [
        partial(crystal, ATOMS[n], length if n >= 1000 else 1, unsure, threads=threads)
        for n, threads, unsure in cases
    ]
    found = dict(zip(cases, medians_in_turns(*jobs), strict=True))

    def cost(size, threads=1, unsure=False):
        return found[size, threads, unsure]["microseconds"]

    unsure = f"{cost(1000, unsure=True) / cost(1000):.2f}" if has_uncertainty else "-"
    start_up = medians_in_turns(partial(job, directory, "first_forces", path))[0]["seconds"]
    return [cost(size) for size in ATOMS], {
        "1000 atoms (µs/atom)": f"{cost(1000):.1f}",
        f"cost per atom, {LARGEST:,} atoms against 1000": f"{cost(LARGEST) / cost(1000):.2f}",
        f"peak memory at {LARGEST:,} atoms (MB)": f"{found[LARGEST, 1, False]['megabytes']:.0f}",
        **{
            f"gain from two threads, {size:,} atoms": f"{cost(size) / cost(size, 2):.2f}"
            for size in ON_TWO_THREADS
        },
        "cost with uncertainties, against without": unsure,
        "one step of 8 atoms (ms)": f"{8e-3 * cost(8):.2f}",
        "import, load and first forces (s)": f"{start_up:.1f}",
    }


def measure_sizes(directory, paths, plot):
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    panel = figure.add_subplot(xlabel="atoms", ylabel="µs per atom")
    columns = []
    for name, path in zip(MODELS, paths, strict=True):
        curve, column = measure_model(directory, path, name != "tabulated")
        panel.loglog(list(ATOMS), curve, "o-", label=name)
        columns.append(column)
    rows = [[title, *(column[title] for column in columns)] for title in columns[0]]
    print_table("Size and threads", ["", *MODELS], rows)
    panel.legend(frameon=False)
    figure.savefig(plot, dpi=110)


def fit_models(directory):
    """Fit workloads A and B with uncertainties, and return the paths of the three models."""
    for name in "AB":
        (own := Path(directory, name)).mkdir()
        WORKLOADS[name].write_data(own, 1)
        WORKLOADS[name].fit(own, threads=2, uncertainty=True)
    run(directory, PROGRAMS / "ase-gap", "convert", "--tabulate", "B/ours.h5", "splines.h5")
    return [f"{directory}/{name}" for name in ("A/ours.h5", "B/ours.h5", "splines.h5")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    models = f"of silicon: {', '.join(MODELS)} (default: those of workloads A and B)"
    parser.add_argument("paths", nargs="*", metavar="MODEL", help=models)
    parser.add_argument("--plot", default="cost_against_size.png", help="default: %(default)s")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        measure_sizes(".", arguments.paths or fit_models(scratch), arguments.plot)
