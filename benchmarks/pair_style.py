"""pair_style gap under the real lmp, on silicon: exported, through Python, and beside its peers.

Each part runs in one LAMMPS, on one core unless it says otherwise. That is PyPI's, but `peers`
takes any with --lmp, and leaves out the styles that it lacks.
"""

import argparse
import copy
import json
import os
import re
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import call
from pathlib import Path

import ase.io
import numpy as np
import stock_pace
from contenders import upright
from front import Bench, silicon_cell
from processes import PROGRAMS, print_table, run
from workloads import DATA

from ase_gap import GAPCalculator
from ase_gap_plugin.wheel import wheel_target

ROUNDS, SECONDS = 9, 0.7
TINY, SMALL, LARGE = 2, 5, 10  # cubic cells along an edge
NEP_EPOCHS = 150
_BAR = 1.6021765e6  # LAMMPS's own value of 1 eV/Å³
_START = "units metal\nread_data {data}\nmass 1 28.085\n{style}\n"
# LAMMPS's default neighbour settings, with a line of thermodynamic output every 100 steps.
_MD = "velocity all create {kelvin} 1\nfix step all nve\nthermo 100\nrun 2 post no\n"
_STATE = """dump state all custom 1 state.dump fx fy fz
dump_modify state sort id format float %.17g
run 0 post no
print "$(pe:%.17g) $(pxx:%.17g) $(pyy:%.17g) $(pzz:%.17g)" file state.thermo
"""


class LAMMPS:
    """One program with one build of the plugin, which runs in a scratch folder."""

    def __init__(self, folder, program=None, headers=None, *options):
        self.folder, self.mpiexec = folder, PROGRAMS / "mpiexec"
        self.own = wheel_target().headers[0].parents[1]
        self.program, plugin = program or self.own / "lmp", tempfile.mkdtemp(dir=folder)
        self.variables = [f"LAMMPS_PLUGIN_PATH={plugin}"]
        if program:
            options += "--lmp", program, *["--headers", headers] * bool(headers)
        else:  # the bare program, without the Python that starts it
            self.variables.append(f"LD_LIBRARY_PATH={sys.prefix}/lib")
        run(folder, PROGRAMS / "ase-gap", "plugin", "-o", plugin, *options)

    def has(self, style):
        return (
            style
            in run(self.folder, "env", *self.variables, self.program, "-help")["output"].split()
        )

    def script(self, style, atoms, commands, ranks=1):
        ase.io.write(
            self.folder / "start.data", atoms, "lammps-data", force_skew=not atoms.cell.orthorhombic
        )
        (self.folder / "in.md").write_text(_START.format(data="start.data", style=style) + commands)
        launcher = [self.mpiexec, "-n", ranks] * (ranks > 1)
        return run(self.folder, "env", *self.variables, *launcher, self.program, "-in", "in.md")

    def timer(self, style, atoms, ranks=1):
        """Return what measures the µs for each atom and step, in MD of about SECONDS."""

        def cost(steps):
            commands = f"{_MD.format(kelvin=900)}run {steps} pre no post no"
            printed = self.script(style, atoms, commands, ranks)["output"]
            return 1e6 * float(re.findall(r"Loop time of (\S+)", printed)[-1]) / steps / len(atoms)

        return partial(cost, max(round(1e6 * SECONDS / cost(3) / len(atoms)), 3))

    def results(self, style, atoms):
        """Return the energy, the forces and the diagonal of the virial."""
        self.script(style, atoms, _STATE)
        energy, *pressure = np.loadtxt(self.folder / "state.thermo")
        forces = np.loadtxt(self.folder / "state.dump", skiprows=9)
        return energy, forces, np.array(pressure) * atoms.get_volume() / _BAR

    def errors(self, style):
        """Return the test MAEs in meV/atom and eV/Å."""
        energies, forces = [], []
        for frame in ase.io.read(DATA / "Si_test.xyz", ":"):
            atoms, rotation = upright(frame)
            found = self.results(style, atoms)
            energies.append(1000 * abs(found[0] - frame.get_potential_energy()) / len(atoms))
            forces.append(np.abs(found[1] - frame.get_forces() @ rotation.T))
        return np.mean(energies), np.concatenate(forces).mean()


def gap(path):
    return f'pair_style gap\npair_coeff * * "{path}" Si'


def our_models(bench):
    """Return the HDF5 file and the exported file of the compact and the deep model."""
    paths = {"compact": bench.compact("Si")[0], "deep": bench.full("Si", "deep")}
    for path in paths.values():
        run(".", PROGRAMS / "ase-gap", "export", path, "-o", path.with_suffix(".gap"))
    return {name: (path, path.with_suffix(".gap")) for name, path in paths.items()}


def in_turns(*measurements):
    """Return the ROUNDS results of each measurement."""
    return np.array([[measure() for measure in measurements] for _ in range(ROUNDS)]).swapaxes(0, 1)


def spread(ratios, form=".2f"):
    low, median, high = (format(value, form) for value in np.percentile(ratios, [25, 50, 75]))
    return f"{median} ({low} to {high})"


def paths(bench, folder, _):
    lammps, models = LAMMPS(folder), our_models(bench)
    rows = {"agreement": [], "speed": [], "start": []}
    for name, (saved, exported) in models.items():
        atoms = silicon_cell(TINY)
        atoms.wrap()
        found, atoms.calc = lammps.results(gap(exported), atoms), GAPCalculator(saved)
        wanted = atoms.get_potential_energy(), atoms.get_forces()
        wanted += (-atoms.get_volume() * atoms.get_stress()[:3],)
        misses = (np.abs(one - other).max() for one, other in zip(found, wanted, strict=True))
        rows["agreement"].append([name, *(f"{miss:.0e}" for miss in misses)])

        for cell in map(silicon_cell, (TINY, LARGE)):
            native, python = in_turns(
                *(lammps.timer(gap(path), cell) for path in (exported, saved))
            )
            costs = (f"{np.median(own):.1f}" for own in (native, python))
            rows["speed"].append([name, str(len(cell)), *costs, spread(python / native)])

        def starting(style):
            done = lammps.script(style, silicon_cell(TINY), "run 0")
            return done["seconds"], done["megabytes"]

        styles = "pair_style zero 5.2 full\npair_coeff * *", gap(exported), gap(saved)
        bare, *loaded = in_turns(*(partial(starting, style) for style in styles))
        extras = np.median(np.subtract(loaded, bare), axis=1).ravel()
        rows["start"].append([name, *(f"{extra:.3f}" for extra in extras)])
    header = ["model", "energy (eV)", "force (eV/Å)", "virial (eV)"]
    print_table("Largest differences from the calculator, 64 atoms", header, rows["agreement"])
    header = ["model", "atoms", "exported (µs/atom)", "through Python", "speed over Python"]
    print_table("A step of MD: medians (quartiles)", header, rows["speed"])
    header = ["model", "exported (s)", "(MB)", "through Python (s)", "(MB)"]
    print_table("Starting and one step, beyond pair_style zero", header, rows["start"])


def ranks(bench, folder, _):
    """Two separate runs at once, of half the atoms each, show what the machine itself allows."""
    lammps, cell, rows = LAMMPS(folder), silicon_cell(LARGE), []
    other, half = copy.copy(lammps), silicon_cell(SMALL).repeat((2, 2, 1))
    other.folder = Path(tempfile.mkdtemp(dir=folder))
    for name, (_, exported) in our_models(bench).items():
        timers = [lammps.timer(gap(exported), cell, count) for count in (1, 2)]
        halves = [one.timer(gap(exported), half) for one in (lammps, other)]
        with ThreadPoolExecutor(2) as pool:
            one, two, apart = in_turns(*timers, lambda: max(pool.map(call, halves)))  # noqa: B023
        rows.append([name, spread(one / two / 2, ".0%"), spread(apart / two / 2, ".0%")])
    header = ["model", "efficiency", "against two separate runs"]
    print_table(f"Two ranks, {len(cell)} atoms", header, rows)


def single(bench, folder, _):
    """Compare the two precisions, in cost and in NVE at 1 fs."""
    builds, rows = (LAMMPS(folder), LAMMPS(folder, None, None, "--single")), []
    for name, (_, exported) in our_models(bench).items():
        style, cell = gap(exported), silicon_cell(SMALL)
        costs = in_turns(*(build.timer(style, cell) for build in builds))
        forces = np.subtract(*(build.results(style, cell)[1] for build in builds))
        drifts = [f"{drift(build, style):.0e}" for build in builds]
        gain, miss = spread(costs[0] / costs[1]), f"{np.abs(forces).max():.0e}"
        rows.append([name, f"{np.median(costs[1]):.1f}", gain, miss, *drifts])
    header = ["model", "µs/atom", "speed over double", "worst force difference (eV/Å)"]
    header += ["drift in double (meV/atom a ps)", "in single"]
    print_table(f"Single precision, {len(cell)} atoms", header, rows)


def drift(lammps, style, steps=20_000):
    """Return the slope of the total energy of 64 atoms at about 1000 K, in meV/atom a ps."""
    commands = _MD.format(kelvin=1500) + "run 1000\nvariable total equal etotal/atoms\n"
    commands += f'fix log all ave/time 1 100 100 v_total file total format " %.17g"\nrun {steps}'
    lammps.script(style, silicon_cell(TINY), commands)
    return 1e6 * abs(np.polyfit(*np.loadtxt(lammps.folder / "total").T, 1)[0])


def peer_styles(bench, lammps):
    styles, potentials = {}, lammps.own / "share" / "lammps" / "potentials"
    for size in ("medium", "large") if lammps.has("pace") else ():
        fitted, program = bench.peer("ACE", size), bench.ace_python.with_name("aj")
        if not (tabulated := fitted / "model.yace").exists():
            run(fitted, program, "export", "--model", "model.npz", "--out", tabulated)
        stock_pace.convert(tabulated, fitted / "stock.yace")
        styles[f"pace, {size}"] = f'pair_style pace\npair_coeff * * "{fitted}/stock.yace" Si'
    for size in ("small", "large") if lammps.has("pod") else ():
        files = '"{0}/param.pod" "{0}/model_coefficients.pod"'.format(bench.peer("POD", size))
        styles[f"pod, {size}"] = f"pair_style pod\npair_coeff * * {files} Si"
    for kind in ("linear", "quadratic") if lammps.has("snap") else ():
        stem = potentials / ("Si_Zuo_JPCA2020" + ".quadratic" * (kind == "quadratic"))
        styles[f"snap, {kind}"] = (
            f'pair_style snap\npair_coeff * * "{stem}.snapcoeff" "{stem}.snapparam" Si'
        )
    return styles


def peers(bench, folder, arguments):
    lammps, cell = LAMMPS(folder, arguments.lmp, arguments.headers), silicon_cell(SMALL)
    styles = {f"gap, {name}": gap(files[1]) for name, files in our_models(bench).items()}
    styles |= peer_styles(bench, lammps)
    errors = {name: lammps.errors(style) for name, style in styles.items()}
    timers = [lammps.timer(style, cell) for style in styles.values()]
    if arguments.nep:
        fitted = bench.peer("NEP", NEP_EPOCHS)
        printed = run(".", *bench.command("NEP", "errors", [fitted], DATA / "Si_test.xyz"))[
            "output"
        ]
        errors["NEP, through ASE"] = json.loads(printed.splitlines()[-1])
        timers.append(lambda: bench.costs([("NEP", [fitted], cell)], rounds=1).item())
    costs = in_turns(*timers)
    rows = [
        [
            name,
            f"{own[0]:.2f}",
            f"{own[1]:.4f}",
            f"{np.median(cost):.1f}",
            spread(cost / costs[0], ".1f"),
        ]
        for (name, own), cost in zip(errors.items(), costs, strict=True)
    ]
    header = ["model", "meV/atom", "eV/Å", "µs/atom", "cost against compact"]
    print_table(f"Test MAEs, and a step of {len(cell)} atoms", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paths, ranks, single, peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--models", default="front", help="where the fitted models are kept")
    parser.add_argument(
        "--peers", default=sys.executable, help="a Python with ace-jax, and for NEP"
    )
    parser.add_argument(
        "--nep", action="store_true", help="also train with torchnep, and time calorine"
    )
    parser.add_argument("--lmp", type=shutil.which, help="for peers, another LAMMPS than PyPI's")
    parser.add_argument("--headers", type=os.path.abspath, help="where the headers of that are")
    given = parser.parse_args()
    for part in given.parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Bench(given.models, given.peers, None), Path(scratch), given)
