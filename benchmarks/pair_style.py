"""pair_style gap under the real lmp, beside the calculator and LAMMPS's own pod, on silicon."""

import argparse
import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from contenders import Ours
from front import Bench, silicon_cell
from jobs import mean_time
from processes import PROGRAMS, print_table, run

ROUNDS, SECONDS = 9, 2.5
SMALL, LARGE = (10, 10, 10), (16, 16, 15)
# LAMMPS's defaults, with the pressure at every step, since the calculator gives the stress.
SCRIPT = """
units metal
read_data {data}
mass 1 28.085
{style}
velocity all create 900 1
fix step all nve
thermo 1
run 2 post no
run {steps} pre no post no
"""


def in_lammps(folder, style, atoms, steps, ranks):
    """Return the µs for each atom and step of MD."""
    if not (data := folder / f"{len(atoms)}.data").exists():
        ase.io.write(data, atoms, "lammps-data")
    (folder / "in.md").write_text(SCRIPT.format(data=data.name, style=style, steps=steps))
    printed = run(folder, PROGRAMS / "mpiexec", "-n", ranks, PROGRAMS / "lmp", "-in", "in.md")
    return (
        1e6 * float(re.findall(r"Loop time of (\S+)", printed["output"])[-1]) / steps / len(atoms)
    )


def in_ase(model, atoms):
    (step := Ours(model).stepper(atoms.copy()))()
    return 1e6 * mean_time(step, SECONDS)[0] / len(atoms)


def in_turns(*measurements):
    """Return the ROUNDS results of each measurement."""
    return np.array([[measure() for measure in measurements] for _ in range(ROUNDS)]).T


def spread(ratios, form):
    low, median, high = (format(value, form) for value in np.percentile(ratios, [25, 50, 75]))
    return f"{median} ({low} to {high})"


def compare(bench, folder):
    model, fitted = bench.compact("Si")[0], bench.peer("POD", "small")
    gap = f'pair_style gap\npair_coeff * * "{model}" Si'
    pod = (
        f'pair_style pod\npair_coeff * * "{fitted}/param.pod" "{fitted}/model_coefficients.pod" Si'
    )
    small, large, md = silicon_cell(SMALL), silicon_cell(LARGE), partial(in_lammps, folder)

    calculator, ours, theirs = in_turns(
        partial(in_ase, model, small), partial(md, gap, small, 40, 1), partial(md, pod, small, 8, 1)
    )
    costs = {"GAPCalculator": calculator, "pair_style gap": ours, "pair_style pod": theirs}
    rows = [
        [name, f"{np.median(own):.1f}", spread(own / calculator, ".2f"), spread(own / ours, ".2f")]
        for name, own in costs.items()
    ]
    header = ["", "µs/atom", "against the calculator", "against pair_style gap"]
    print_table(f"{len(small)} atoms, one rank: medians (quartiles)", header, rows)

    rows = []
    for name, style, steps in (("gap", gap, 15), ("pod", pod, 3)):
        one, two = in_turns(*(partial(md, style, large, steps, ranks) for ranks in (1, 2)))
        costs = (f"{np.median(own):.1f}" for own in (one, two))
        rows.append([f"pair_style {name}", *costs, spread(one / two / 2, ".0%")])
    header = ["", "one rank (µs/atom)", "two", "efficiency"]
    print_table(f"{len(large)} atoms: medians (quartiles)", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", default="front", help="where the fitted models are kept")
    with tempfile.TemporaryDirectory() as scratch:
        compare(Bench(parser.parse_args().models, sys.executable, None), Path(scratch))
