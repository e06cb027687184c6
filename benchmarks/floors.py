"""How many random cells relax into a hole, with and without the floors of a fence."""

from dataclasses import replace

import numpy as np
from fence import training_frames
from processes import print_table

from ase_gap import GAPTrainer
from ase_gap.data.labels import read_examples
from ase_gap.fitting.fence import holes
from ase_gap.fitting.fence.building import fence_for

#: For each set, by how many eV/atom its frames may lie above the lowest. That leaves out liquids.
SOLIDS = {"Si": 0.42, "Mo": 0.45, "SiC": np.inf}
SEARCHES, DEPTH = 4, 0.1


def depths(model, solid):
    """Search with another seed than the fit's."""
    search = holes.RandomSearch(solid, model, np.random.default_rng(99))
    found = np.array([hole.depth for _ in range(SEARCHES) for hole in search(model)])
    return f"{np.sum(found > DEPTH)} of {len(found)}"


if __name__ == "__main__":
    rows = []
    for name, window in SOLIDS.items():
        examples = read_examples(training_frames(name))[0]
        energies = np.array([one.labels["energy"] / len(one.atoms) for one in examples])
        examples = [examples[n] for n in np.flatnonzero(energies < energies.min() + window)]
        model = GAPTrainer(preset="fast").fit([one.atoms for one in examples])
        ramps = replace(model, fence=fence_for(model.unfenced, examples, model.errors, 1, False))
        solids = holes.lowest_solids(model, examples, 256)
        solid = next(one for one in solids if set(one.symbols) == set(model.elements))
        rows.append([name, *(depths(one, solid) for one in (model.unfenced, ramps, model))])
    print_table("Random cells in a hole", ["data", "no fence", "ramps alone", "with floors"], rows)
