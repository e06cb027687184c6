"""Force error against cost, beside ACE and POD, and what else compact models gain and take."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from contenders import ACE_SIZES, POD_SIZES
from fence import fitted, liquid
from matplotlib.figure import Figure
from processes import PROGRAMS, print_table, run
from workloads import DATA

from ase_gap import GAPModel, GAPTrainer, read_frames
from ase_gap.data.labels import read_examples
from ase_gap.data.scores import remainders, score

ROUNDS, SECONDS = 15, 0.3
TOLERANCES = (None, 0.035, 0.045, 0.06)  # eV/Å
METALS = ["Al", "Cu", "Ag", "Au", "Ni", "Pd", "Pt"]
OTHERS = ["Ti", "V", "Cr", "Mn", "Fe", "Co", "Zn", "Zr", "Nb", "Mo", "Ru", "Rh", "Ir"]
_SERIAL = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_SERIAL["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"


class Bench:
    """Where the models are kept, and which Python has ACE, MACE and NEP."""

    def __init__(self, folder, ace_python, plot):
        self.folder, self.ace_python, self.plot = (
            Path(folder).resolve(),
            Path(ace_python).absolute(),
            plot,
        )
        self.folder.mkdir(exist_ok=True)

    def command(self, program, *words):
        python = self.ace_python if program.endswith(("ACE", "NEP")) else sys.executable
        words = json.dumps([program, *words], default=str)
        return [python, Path(__file__).with_name("contenders.py"), words]

    def peer(self, program, size):
        """Return the folder of a peer's silicon model, fitting that if need be."""
        folder = self.folder / f"{program.lower()}_{size}"
        if not any(folder.glob("model*")):
            folder.mkdir(exist_ok=True)
            training = (DATA / "Si_train.xyz").resolve()
            run(".", *self.command(program, "fit", [folder, size, training]))
        return folder

    def full(self, name, preset="default"):
        fitted(self.folder, preset, name)
        return self.folder / f"{name}_{preset}.h5"

    def compact(self, name, tolerance=None):
        """Return the path of a compact model, and what it took to make on one thread."""
        path = self.folder / f"{name}_default_compact{tolerance or ''}.h5"
        if not (record := path.with_suffix(".json")).exists():
            files = self.full(name), DATA / f"{name}_train.xyz", "-o", path
            options = ["--tolerance", tolerance] if tolerance else []
            cost = run(".", PROGRAMS / "ase-gap", "compact", *files, *options)
            record.write_text(json.dumps(cost))
        return path, json.loads(record.read_text())

    def costs(self, entries, rounds=ROUNDS):
        """Time each (program, arguments, atoms) in turns. Return µs per atom, (rounds, entries)."""
        with ExitStack() as stack:
            scratch, workers = stack.enter_context(tempfile.TemporaryDirectory()), []
            for index, (program, given, atoms) in enumerate(entries):
                ase.io.write(cell := f"{scratch}/{index}.traj", atoms)
                pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
                command = self.command(program, "serve", given, cell)
                # JAX starts threads whatever it is told, so it gets one core.
                pin = _pin_to_one_core if program.endswith("ACE") else None
                worker = subprocess.Popen(
                    command, env=os.environ | _SERIAL, text=True, preexec_fn=pin, **pipes
                )
                workers.append(stack.enter_context(worker))
                _turn(worker)
            return np.array([[_turn(worker) for worker in workers] for _ in range(rounds)])


def _pin_to_one_core():
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _turn(worker):
    print(SECONDS, file=worker.stdin, flush=True)
    return float(worker.stdout.readline() or sys.exit(f"{worker.args[-1]} failed."))


def rattled(atoms):
    atoms.rattle(0.05, seed=0)
    return atoms


def silicon_cell(repeat):
    return rattled(bulk("Si", a=5.43, cubic=True).repeat(repeat))


def errors_of(model, frames):
    found = score(remainders(model, read_examples(frames)[0], 1))["overall"]
    return 1000 * found["energy"]["mae"], found["forces"]["mae"]


def silicon(bench):
    entries = {f"ACE {size}": ("ACE", bench.peer("ACE", size)) for size in ACE_SIZES}
    entries |= {f"POD {size}": ("POD", bench.peer("POD", size)) for size in POD_SIZES}
    entries |= {f"full, {own}": ("ase_gap", bench.full("Si", own)) for own in ("fast", "default")}
    for tolerance in TOLERANCES:
        entries[f"compact, {tolerance or 'default'}"] = "ase_gap", bench.compact("Si", tolerance)[0]
    test, errors = DATA / "Si_test.xyz", {}
    for name, (program, path) in entries.items():
        output = run(".", *bench.command(program, "errors", [path], test))["output"]
        errors[name] = json.loads(output.splitlines()[-1])
    rounds = bench.costs([(program, [path], silicon_cell(5)) for program, path in entries.values()])
    costs, rivals = dict(zip(entries, rounds.T, strict=True)), ("ACE medium", "ACE large")
    rivals += ("full, default",)
    rows = [
        [
            name,
            f"{errors[name][0]:.2f}",
            f"{errors[name][1]:.4f}",
            f"{np.median(own):.1f}",
            *(f"{np.median(costs[rival] / own):.2f}" for rival in rivals),
        ]
        for name, own in costs.items()
    ]
    header = ["model", "meV/atom", "eV/Å", "µs/atom", *(f"speed / {rival}" for rival in rivals)]
    print_table("Silicon: test MAEs, and a step of 1000 atoms on one thread", header, rows)
    _plot({name: (np.median(costs[name]), errors[name][1]) for name in entries}, bench.plot)


def _plot(points, path):
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    panel = figure.add_subplot(xlabel="µs per atom and step", ylabel="test force MAE (eV/Å)")
    families = {
        "compact": "ase_gap, compact",
        "full": "ase_gap, full",
        "ACE": "ACE (ace-jax, bare kernel)",
        "POD": "POD (LAMMPS)",
    }
    for (family, label), marker in zip(families.items(), "os^D", strict=True):
        own = sorted(point for name, point in points.items() if name.startswith(family))
        panel.semilogx(*np.transpose(own), marker=marker, label=label)
    panel.set_xticks([5, 10, 20, 50, 100, 200], labels=[5, 10, 20, 50, 100, 200])
    panel.set_title("Silicon, 1000 atoms, one thread")
    panel.grid(alpha=0.3)
    panel.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=110)


def sets(bench):
    cells = {
        "Si": silicon_cell(5),
        "Mo": rattled(bulk("Mo", a=3.168).repeat(10)),
        "solvent": liquid(read_frames(DATA / "solvent_train.xyz"), 0).repeat(2),
    }
    rows = []
    for name, cell in cells.items():
        (compact, cost), test = bench.compact(name), read_frames(DATA / f"{name}_test.xyz")
        paths = bench.full(name), compact
        rounds = bench.costs([("ase_gap", [path], cell) for path in paths])
        rows.append(
            [
                name,
                *("{:.2f}, {:.4f}".format(*errors_of(GAPModel.load(path), test)) for path in paths),
                "{:.1f}, {:.1f}".format(*np.median(rounds, axis=0)),
                f"{np.median(rounds[:, 0] / rounds[:, 1]):.1f}",
                f"{cost['seconds']:.0f} s, {cost['megabytes']:.0f} MB",
            ]
        )
    header = ["set", "full", "compact", "µs/atom", "speed-up", "compacting"]
    print_table("Test MAEs (meV/atom, eV/Å), and a step of about 1000 atoms", header, rows)


def sizes(bench):
    path = bench.compact("Si")[0]
    cases = (1, 1), (10, 1), (10, 2)
    rounds = bench.costs([("ase_gap", [path, n], silicon_cell(repeat)) for repeat, n in cases])
    row = 8e-3 * np.median(rounds[:, 0]), np.median(rounds[:, 1] / rounds[:, 2])
    header = ["one step of 8 atoms (ms)", "gain from two threads, 8000 atoms"]
    print_table("Compact silicon", header, [[f"{number:.2f}" for number in row]])


def alloy_frames(elements, count, seed):
    """Return rattled 16-atom fcc cells, labelled by EMT. It takes other elements for its metals."""
    rng, frames = np.random.default_rng(seed), []
    for _ in range(count):
        atoms = bulk("Cu", a=3.9 * rng.uniform(0.97, 1.03), cubic=True).repeat((2, 2, 1))
        atoms.positions += rng.normal(0, 0.1, (16, 3))
        kinds = rng.integers(len(elements), size=16)
        atoms.symbols = [METALS[kind % len(METALS)] for kind in kinds]
        labels = {name: EMT().get_property(name, atoms) for name in ("energy", "forces")}
        atoms.symbols = [elements[kind] for kind in kinds]
        atoms.calc = SinglePointCalculator(atoms, **labels)
        frames.append(atoms)
    return frames


def elements(bench):
    rows, entries = [], []
    for count in (4, 7, 20):
        names = [*METALS, *OTHERS][:count]
        frames, cell = alloy_frames(names, 150, 1), rattled(bulk("Cu", a=3.9).repeat(10))
        cell.symbols = np.random.default_rng(0).choice(names, len(cell))
        paths = [bench.folder / f"alloy_{count}{suffix}.h5" for suffix in ("", "_compact")]
        if not paths[1].exists():
            (model := GAPTrainer(preset="fast").fit(frames)).save(paths[0])
            model.compact(frames).save(paths[1])
        for path, kind in zip(paths, ("fast", "compact"), strict=True):
            errors = errors_of(GAPModel.load(path), alloy_frames(names, 50, 2))
            rows.append([str(count), kind, "{:.2f}, {:.4f}".format(*errors)])
            entries.append(("ase_gap", [path], cell))
    rounds = bench.costs(entries)
    for index, (row, own) in enumerate(zip(rows, rounds.T, strict=True)):
        row += [f"{np.median(own):.1f}", f"{np.median(own / rounds[:, index % 2]):.2f}"]
    header = ["elements", "model", "test MAE (meV/atom, eV/Å)", "µs/atom", "cost / 4 elements"]
    print_table("Random alloys, and a step of 1000 atoms", header, rows)


def main(description, functions, plot):
    """Run the parts of a benchmark that the command line names, or else all of them."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--models", default="front", help="where the fitted models are kept")
    parser.add_argument(
        "--peers", "--ace-python", default=sys.executable, help="a Python with ace-jax and MACE"
    )
    parser.add_argument("--plot", default=plot, help="default: %(default)s")
    arguments = parser.parse_args()
    for part in arguments.parts or parts:
        parts[part](Bench(arguments.models, arguments.peers, arguments.plot))


if __name__ == "__main__":
    main(__doc__, (silicon, sets, sizes, elements), "front.png")
