"""The fits that are compared, and their data in a form that every program reads alike."""

import os
from dataclasses import dataclass
from pathlib import Path

import ase.io
from ase.calculators.singlepoint import SinglePointCalculator
from processes import PROGRAMS, run

from ase_gap import read_frames
from ase_gap.cli.demo.run import GAP as DEMO_TERMS
from ase_gap.cli.demo.run import sample_clusters

DATA = Path(os.environ.get("ASE_GAP_DATA", Path(__file__).parents[2] / "shared" / "data"))
JITTER = "1e-8"
BOX = 60.0  # gap_fit takes every frame to be periodic


@dataclass(frozen=True)
class Workload:
    title: str
    data: str
    terms: str
    e0: str
    energy_sigma: float
    force_sigma: float
    peer: str = "QUIP"
    label_suffix: str = ""
    peer_terms: str | None = None

    def write_data(self, directory, every):
        """Write train.xyz and test.xyz, with energies and forces only."""
        if self.data == "clusters":
            train, test = sample_clusters(600, seed=0), sample_clusters(140, seed=1)
        else:
            train, test = (read_frames(DATA / f"{self.data}_{x}.xyz") for x in ("train", "test"))
        train = [atoms for n, atoms in enumerate(train) if n % every == 0 or len(atoms) == 1]
        for name, frames in (("train", train), ("test", test)):
            ase.io.write(directory / f"{name}.xyz", [self._plain(atoms) for atoms in frames])

    def fit(self, directory, threads=1, uncertainty=False):
        """Fit ours.h5. The peers calibrate no uncertainties, so the timed fits do not either."""
        return run(
            directory,
            *[PROGRAMS / "ase-gap", "fit", "train.xyz", "-o", "ours.h5", "--gap", self.terms],
            *["--e0", self.e0, "--jitter", JITTER, "--quiet"],
            *["--noise", self.energy_sigma, self.force_sigma, "none"],
            *([] if uncertainty else ["--no-uncertainty"]),
            threads=threads,
        )

    def _plain(self, labelled):
        labels = {**labelled.info, **labelled.arrays, **getattr(labelled.calc, "results", {})}
        atoms = ase.Atoms(labelled.numbers, labelled.positions, cell=labelled.cell, pbc=True)
        if not labelled.pbc.any():
            atoms.cell = [BOX] * 3
        atoms.calc = SinglePointCalculator(
            atoms,
            energy=float(labels["energy" + self.label_suffix]),
            forces=labels["forces" + self.label_suffix],
        )
        return atoms


GAUSSIAN = "covariance_type=ard_se theta_uniform=1 sparse_method=uniform"
DOT = "covariance_type=dot_product zeta=4 sparse_method=cur_points"
TURBO = "basis=poly3gauss radial_enhancement=1 compress_mode=trivial delta=1"

WORKLOADS = {
    "A": Workload(
        "SOAP, silicon",
        "Si",
        f"soap cutoff=5.4 n_max=8 l_max=8 atom_sigma=0.5 delta=1 n_sparse=1000 {DOT}",
        "-0.79",
        0.01,
        0.05,
    ),
    "B": Workload(
        "2+3-body, silicon",
        "Si",
        f"distance_2b cutoff=5.4 cutoff_transition_width=1 n_sparse=30 delta=2 {GAUSSIAN} : "
        f"angle_3b cutoff=4.1 n_sparse=500 delta=0.1 {GAUSSIAN}",
        "-0.79",
        0.002,
        0.1,
        peer="jgap",
    ),
    "C": Workload(
        "2-body + SOAP, H-C-O solvent",
        "solvent",
        f"distance_2b cutoff=4.5 n_sparse=20 delta=2 {GAUSSIAN} : "
        f"soap cutoff=4.5 n_max=6 l_max=4 atom_sigma=0.4 delta=0.5 n_sparse=500 {DOT}",
        "isolated",
        0.005,
        0.1,
        label_suffix="_xtb",
    ),
    "D": Workload(
        "water dimers",
        "water_dimer",
        "water_dimer cutoff=7 n_sparse=1000 covariance_type=ard_se theta_fac=0.5 delta=0.5 "
        "sparse_method=random",
        "0",
        0.0005,
        0.005,
    ),
    "E": Workload(
        "soap_turbo, silicon",
        "Si",
        "soap_turbo rcut_hard=5.5 rcut_soft=5 l_max=8 alpha_max={{8}} species_Z={{14}} "
        f"atom_sigma=0.5 {TURBO} n_sparse=1000 {DOT}",
        "-0.79",
        0.01,
        0.05,
    ),
    "F": Workload(
        "2-body, pp 3-body and soap_turbo, H-C-O solvent",
        "solvent",
        f"distance_2b cutoff=4.5 n_sparse=20 delta=2 {GAUSSIAN} : angle_3b cutoff=2 n_sparse=100 "
        "delta=0.05 covariance_type=pp theta_uniform=4 sparse_method=random : soap_turbo "
        "rcut_hard=4.5 rcut_soft=4 l_max=8 n_species=3 species_Z={{1 6 8}} alpha_max={{4 4 4}} "
        f"atom_sigma=0.3 atom_sigma_scaling=0.1 {TURBO} n_sparse=300 {DOT}",
        "isolated",
        0.005,
        0.1,
        label_suffix="_xtb",
    ),
    "demo": Workload(
        "2+3-body, the demo's clusters",
        "clusters",
        DEMO_TERMS,
        "0",
        0.001,
        0.05,
        peer_terms=DEMO_TERMS.replace("pivoted_cholesky", "uniform"),
    ),
}
