"""Turn your own download of a public data set into the files that the benchmarks read.

docs/accuracy.md says what to download. The files go to the folder ASE_GAP_DATA.
"""

import argparse
import json
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from workloads import DATA

from ase_gap import read_frames

#: The frames and atoms of the files behind the published figures.
COUNTS = {
    "Mo_test.xyz": (23, 1189),
    "Mo_train.xyz": (194, 10087),
    "SiC.xyz": (101, 1477),
    "Si_test.xyz": (25, 1525),
    "Si_train.xyz": (214, 13233),
    "solvent_test.xyz": (200, 6128),
    "solvent_train.xyz": (203, 5809),
    "water_dimer_test.xyz": (500, 3000),
    "water_dimer_train.xyz": (2000, 12000),
}
_VASP_TO_VOIGT = [0, 1, 2, 4, 5, 3]  # from xx, yy, zz, xy, yz, zx
_KBAR, _KCAL_PER_MOL = 0.1 * units.GPa, units.kcal / units.mol
_DIMERS_TO_TRAIN, _DIMERS_TO_TEST = 2000, 500


def from_mlearn(path, with_stress):
    """Read a JSON list of pymatgen structures with VASP's outputs."""
    frames = []
    for entry in json.loads(Path(path).read_text()):
        sites, outputs = entry["structure"]["sites"], entry["outputs"]
        atoms = Atoms(
            [site["species"][0]["element"] for site in sites],
            [site["xyz"] for site in sites],
            cell=entry["structure"]["lattice"]["matrix"],
            pbc=True,
            info={"config_type": entry["group"]},
        )
        results = {"energy": outputs["energy"], "forces": outputs["forces"]}
        if with_stress:  # VASP counts a pressure as positive
            results["stress"] = -_KBAR * np.array(outputs["virial_stress"])[_VASP_TO_VOIGT]
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    return frames


def water_dimers(path):
    """Draw training and test frames from mbGDML's arrays, which are in kcal/mol and Å."""
    with np.load(path) as file:
        arrays = {name.upper(): file[name] for name in file if name.upper() in tuple("ZREF")}
    frames = []
    drawn = np.random.default_rng(0).permutation(len(arrays["R"]))
    for index in drawn[: _DIMERS_TO_TRAIN + _DIMERS_TO_TEST]:
        atoms = Atoms(arrays["Z"], arrays["R"][index])
        energy, forces = (_KCAL_PER_MOL * arrays[name][index] for name in "EF")
        atoms.calc = SinglePointCalculator(atoms, energy=energy.item(), forces=forces)
        frames.append(atoms)
    return frames[:-_DIMERS_TO_TEST], frames[-_DIMERS_TO_TEST:]


def converted(name, paths):
    """Return the frames of each file of a set, by the file's name."""
    if name == "SiC":
        return {"SiC.xyz": read_frames(paths)}
    if name == "water_dimer":
        parts = water_dimers(*paths)
    elif name == "solvent":
        parts = read_frames(paths[0]), read_frames(paths[1])[::5]
    else:
        parts = [from_mlearn(path, with_stress=name == "Si") for path in paths]
    return dict(zip((f"{name}_train.xyz", f"{name}_test.xyz"), parts, strict=True))


def main(words=None, folder=DATA):
    needed = {"Si": 2, "Mo": 2, "solvent": 2, "water_dimer": 1, "SiC": 1}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("set", choices=needed)
    parser.add_argument("files", nargs="+", help="the download; a training file comes first")
    arguments = parser.parse_args(words)
    if len(arguments.files) != needed[arguments.set]:
        parser.error(f"{arguments.set} takes {needed[arguments.set]} files")
    files = converted(arguments.set, arguments.files)
    if present := [name for name in files if (folder / name).exists()]:
        parser.error(
            f"{folder / present[0]} exists. Delete it, or set ASE_GAP_DATA to a new folder"
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name, frames in files.items():
        ase.io.write(folder / name, frames)
        counts, ours = (len(frames), sum(map(len, frames))), COUNTS[name]
        verdict = "as ours" if counts == ours else f"but ours has {ours[0]} and {ours[1]}"
        print(f"{folder / name}: {counts[0]} frames and {counts[1]} atoms, {verdict}")


if __name__ == "__main__":
    main()
