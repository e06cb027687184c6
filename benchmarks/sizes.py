"""Cost against the number of atoms, on two threads, with uncertainties, and at start-up."""

import argparse

from matplotlib.figure import Figure
from processes import fastest_in_turns, job, print_table

ATOMS = {8 * repeat**3: repeat for repeat in (1, 2, 3, 5, 10, 23)}  # of the 8-atom cell
LARGEST = max(ATOMS)
MODELS = ("SOAP", "2+3-body", "tabulated")
ON_TWO_THREADS = (1000, 8000, LARGEST)


def measure_model(directory, path, has_uncertainty):
    """Return the cost per atom by size, and the model's column of the table."""
    cases = [(size, 1, False) for size in ATOMS] + [(size, 2, False) for size in ON_TWO_THREADS]
    cases = sorted(cases + [(1000, 1, True)] * has_uncertainty)
    # Equal work for sizes that are compared: the best of many short timings would flatter.
    steps = {size: LARGEST // size if size in ON_TWO_THREADS else 10 for size in ATOMS}
    jobs = [
        (("crystal", path, ATOMS[n], steps[n], unsure), threads) for n, threads, unsure in cases
    ]
    found = dict(zip(cases, fastest_in_turns(directory, *jobs), strict=True))

    def cost(size, threads=1, unsure=False):
        return found[size, threads, unsure]["microseconds"]

    unsure = f"{cost(1000, unsure=True) / cost(1000):.2f}" if has_uncertainty else "-"
    start_up = min(job(directory, "first_forces", path)["process_seconds"] for _ in range(3))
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs=3, metavar="MODEL", help=f"of silicon: {', '.join(MODELS)}")
    parser.add_argument("--plot", default="cost_against_size.png", help="default: %(default)s")
    arguments = parser.parse_args()
    measure_sizes(".", arguments.paths, arguments.plot)
