"""What `learn` reaches from a perfect crystal, and what as many frames and more reach at random.

    python benchmarks/learning.py Cu3Au Si

Two sorts of random frames get the same final fit. "Random MD" are snapshots of the reference's own
MD, of which only the snapshots count as calls. "Random seeds" are made as `learn` makes its
first round, with no model to relax, run or choose them. It takes about half an hour a material.
"""

import argparse
import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from ase import units
from ase.md.langevin import Langevin
from processes import print_table
from properties import MATERIALS, TEMPERATURE, force_error, melt_of, static_properties

from ase_gap import GAPCalculator, GAPTrainer, GAPWarning
from ase_gap.baselines.asking import labels_from
from ase_gap.data.labels import read_examples
from ase_gap.data.readers.records import labelled
from ase_gap.fitting.automatic import automatic_terms, survey
from ase_gap.fitting.fit import Fit
from ase_gap.geometry.copies import bare
from ase_gap.geometry.sameness import Lookalikes
from ase_gap.learning import learn
from ase_gap.learning.active.final_fit import for_wide_range
from ase_gap.learning.active.material import Material
from ase_gap.learning.active.proposals import seeds
from ase_gap.learning.active.run import MAX_ATOMS
from ase_gap.learning.active.starts import for_the_reference

BUDGET = 200
_STEPS_BETWEEN_SNAPSHOTS = 20
HEADER = ["frames", "calls", "lattice constant", "elastic constants", "defects (eV)"]
HEADER += ["(111) surface", "melt (eV/Å)"]


def random_md(start, reference, count, rng):
    """Heat the crystal until it melts, and then hold the melt at the temperature."""
    atoms, frames = Material(start, MAX_ATOMS).large, []
    atoms.calc = reference
    for heat in np.append(np.linspace(0.05, 2, count // 2), np.ones(count - count // 2)):
        options = {"friction": 0.02 / units.fs, "fixcm": False, "rng": rng}
        md = Langevin(atoms, 3 * units.fs, temperature_K=heat * TEMPERATURE, **options)
        md.run(_STEPS_BETWEEN_SNAPSHOTS)
        frames.append(bare(atoms))
    return [frames[index] for index in rng.permutation(count)]


def random_seeds(start, reference, count, rng):
    return for_the_reference(
        seeds([Material(start, MAX_ATOMS)], count, Lookalikes([]), rng), [start]
    )


def cells_for(model, start, true, melt):
    """Return the largest error of each sort of property."""
    calculator = GAPCalculator(model, threads=1)
    found = static_properties(start, calculator)

    def largest(*names, relative=True):
        chosen = [name for name in true if name.startswith(names)]
        return max(abs((found[n] - true[n]) / (true[n] if relative else 1)) for n in chosen)

    return [
        f"{largest('lattice'):.3%}",
        f"{largest('C'):.1%}",
        f"{largest('vacancy', 'antisite', relative=False):.3f}",
        f"{largest('surface'):.1%}",
        f"{force_error(calculator, melt):.3f}",
    ]


def compare(name, sizes, seed):
    start, reference = MATERIALS[name]
    true, trainer = static_properties(start, reference()), GAPTrainer(threads=1, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        options = {"budget": BUDGET, "output": Path(folder, "model.h5"), "trainer": trainer}
        result = learn(start, reference, temperature=TEMPERATURE, **options)
        minutes = (time.perf_counter() - began) / 60
    melt = melt_of(start, GAPCalculator(result.model, threads=1), reference())
    title = f"{name}: `learn` took {minutes:.1f} minutes, on {max(map(len, result.frames))} atoms"
    row = ["`learn`", str(result.n_calls), *cells_for(result.model, start, true, melt)]
    print_table(title, HEADER, [row])

    if not sizes:
        return
    # The random frames get the cutoff that `learn` settled on.
    usual = automatic_terms(survey(read_examples(result.frames)[0]), 1, "fast")[-1]
    reach = result.model.terms[-1].descriptor.cutoff / float(re.search(r"cutoff=(\S+)", usual)[1])
    for title, choose in ("random MD", random_md), ("random seeds", random_seeds):
        pool = choose(start, reference(), max(sizes), np.random.default_rng(seed))
        frames = [labelled(atoms, **labels_from(reference(), atoms)) for atoms in pool]
        for size in sizes:
            model = Fit(for_wide_range(trainer, frames), frames[:size], cutoff_factor=reach).run()
            print(
                f"| {' | '.join([title, str(size), *cells_for(model, start, true, melt)])} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("materials", nargs="+", choices=MATERIALS)
    parser.add_argument("--sizes", nargs="*", type=int, default=[200, 800], help="of random sets")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", GAPWarning)  # random frames leave a model leaning on its fence
    for material in arguments.materials:
        compare(material, arguments.sizes, arguments.seed)
