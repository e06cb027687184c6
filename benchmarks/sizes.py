"""Cost against the number of atoms, on two threads, with uncertainties, and at start-up."""

from matplotlib.figure import Figure
from processes import job, print_table

REPEATS = (1, 2, 3, 5, 10, 23)  # of the 8-atom cell


def measure_sizes(directory, models, plot):
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    panel = figure.add_subplot(xlabel="atoms", ylabel="µs per atom")
    columns = []
    for name, path in models.items():
        curve = {repeat: job(directory, "crystal", path, repeat) for repeat in REPEATS}
        cost = {repeat: found["microseconds"] for repeat, found in curve.items()}
        panel.loglog(
            [found["atoms"] for found in curve.values()], list(cost.values()), "o-", label=name
        )
        one, two = (
            job(directory, "crystal", path, 5, True, threads=n)["microseconds"] for n in (1, 2)
        )
        large = job(directory, "crystal", path, 10, threads=2)["microseconds"]
        unsure = "-"
        if name != "tabulated":
            unsure = (
                f"{job(directory, 'crystal', path, 5, False, True)['microseconds'] / cost[5]:.2f}"
            )
        columns.append(
            [
                f"{cost[5]:.1f}",
                f"{one:.1f}",
                f"{cost[23] / cost[5]:.2f}",
                f"{curve[23]['megabytes']:.0f}",
                f"{one / two:.2f}",
                f"{cost[10] / large:.2f}",
                unsure,
                f"{8e-3 * cost[1]:.2f}",
                f"{job(directory, 'first_forces', path)['process_seconds']:.1f}",
            ]
        )
    titles = [
        "1000 atoms (µs/atom)",
        "1000 atoms during MD (µs/atom)",
        "cost per atom, 97,336 atoms against 1000",
        "peak memory at 97,336 atoms (MB)",
        "gain from two threads, 1000 atoms during MD",
        "gain from two threads, 8000 atoms",
        "cost with uncertainties, against without",
        "one step of 8 atoms (ms)",
        "import, load and first forces (s)",
    ]
    print_table("Size and threads", ["", *models], zip(titles, *columns, strict=True))
    panel.legend(frameon=False)
    figure.savefig(plot, dpi=110)
