"""What `learn` reaches from a perfect crystal, beside the same calls spent on its seeds alone.

    python benchmarks/learning.py LiCl Si Mg BaZrO3 --calls 42 80 120 --seeds 0 1 2

Those four need the package sevenn. The budget is the largest of the --calls, and for a smaller
number the first so many frames are fitted. A run takes 5 to 15 minutes on one thread, and is kept
in the --folder, so that several processes can share the work.
"""

import argparse
import json
import warnings
from functools import cache
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from processes import print_table
from properties import MATERIALS, melt_of, static_properties

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, GAPWarning, read_frames
from ase_gap.baselines.asking import labels_from
from ase_gap.data.readers.records import labelled
from ase_gap.fitting.report import Reporter
from ase_gap.geometry.sameness import Lookalikes
from ase_gap.learning import learn
from ase_gap.learning.active import results
from ase_gap.learning.active.final_fit import fit_all
from ase_gap.learning.active.folder import CALL, Folder
from ase_gap.learning.active.material import Material
from ase_gap.learning.active.recipes import seeds
from ase_gap.learning.active.run import MAX_ATOMS
from ase_gap.learning.active.starts import for_the_reference

COLUMNS = {
    "lattice": ".2%",
    "elastic constants": ".1%",
    "phonons": ".1%",
    "vacancies (eV)": ".3f",
    "melt (eV/Å)": ".3f",
    "its pressure (GPa)": ".2f",
}


@cache
def reference_of(name):
    return MATERIALS[name].reference()


def with_labels(name, structures):
    return [labelled(atoms, **labels_from(reference_of(name), atoms)) for atoms in structures]


def by_learn(name, budget, trainer, path):
    """Write the model of a whole run, and return the frames that it fits."""
    if not path.exists():
        case = MATERIALS[name]
        options = {"temperature": case.temperature, "budget": budget, "trainer": trainer}
        learn(case.start, reference_of(name), output=path, verbose=True, **options)
    with Folder.beside(path) as folder:
        return folder.training


def by_seeds(name, budget, trainer, path):
    """Return labelled seeds, which are numbered as calls are."""
    if not (file := path.with_suffix(".xyz")).exists():
        start, rng = MATERIALS[name].start, np.random.default_rng([trainer.seed, 0])
        chosen = seeds([Material(start, MAX_ATOMS)], budget, Lookalikes([]), rng)
        for call, atoms in enumerate(chosen := for_the_reference(chosen, [start]), start=1):
            atoms.info[CALL] = call
        ase.io.write(file, with_labels(name, chosen))
    return read_frames(file)


def truth(folder, name, calculator):
    """Return the reference's properties, and its labels of a melt that the first model has run."""
    if not (path := folder / f"{name}.npz").exists():
        ase.io.write(
            folder / f"{name}.xyz", with_labels(name, melt_of(MATERIALS[name], calculator))
        )
        np.savez(path, **static_properties(MATERIALS[name], reference_of(name)))
    return np.load(path), ase.io.read(folder / f"{name}.xyz", ":")


def errors_of(folder, name, model):
    """Return the largest error of each sort, and for the melt the RMSE and the mean error."""
    calculator = GAPCalculator(model, threads=1)
    (true, melt), found = (
        truth(folder, name, calculator),
        static_properties(MATERIALS[name], calculator),
    )
    misses = {kind: np.abs(found[kind] - true[kind]) for kind in true}
    forces = [calculator.get_forces(atoms) - atoms.get_forces() for atoms in melt]
    stresses = [(calculator.get_stress(atoms) - atoms.get_stress())[:3] for atoms in melt]
    return [
        (misses["lattice"] / true["lattice"]).max(),
        misses["elastic"].max() / true["elastic"].max(),
        misses["phonons"].max() / true["phonons"].max(),
        misses["vacancies"].max(),
        np.sqrt(np.mean(np.square(forces))),
        abs(np.mean(stresses)) / units.GPa,
    ]


def result(folder, name, way, calls, budget, preset, seed):
    whole, path = (
        folder / f"{name}_{way.__name__}_{n}_{preset}_{seed}.h5" for n in (budget, calls)
    )
    if not (record := path.with_suffix(".json")).exists():
        trainer = GAPTrainer(preset=preset, seed=seed, threads=1)
        frames = [one for one in way(name, budget, trainer, whole) if one.info[CALL] <= calls]
        if not path.exists():
            fit_all(frames, trainer, Reporter(False), 1).model.save(path)
        record.write_text(json.dumps(errors_of(folder, name, GAPModel.load(path))))
    return json.loads(record.read_text())


if __name__ == "__main__":
    ways = {"learn": by_learn, "seeds": by_seeds}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("materials", nargs="+", choices=MATERIALS)
    parser.add_argument("--calls", nargs="+", type=int, default=[120])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--ways", nargs="+", choices=ways, default=list(ways))
    parser.add_argument("--preset", default="default")
    parser.add_argument("--folder", type=Path, default=Path("learning"))
    given = parser.parse_args()
    results.REPORT_SECONDS = 0  # which does not change the model
    given.folder.mkdir(exist_ok=True)
    warnings.filterwarnings("ignore", "this run leans", GAPWarning)
    rows = []
    for name in given.materials:
        for calls in sorted(given.calls, reverse=True):
            for way in given.ways:
                setting = given.folder, name, ways[way], calls, max(given.calls), given.preset
                found = [result(*setting, seed) for seed in given.seeds]
                cells = map(format, np.median(found, axis=0), COLUMNS.values())
                worst = f"{np.max(found, axis=0)[2]:.1%}"
                rows.append([name, str(calls), way, *cells, worst])
    header = ["material", "calls", "chosen by", *COLUMNS, "phonons, worst seed"]
    print_table(f"Errors against the reference: medians of {len(given.seeds)} seeds", header, rows)
