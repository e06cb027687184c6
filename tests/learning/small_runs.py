"""References and settings with which a whole run of `learn` takes seconds."""

import os
from pathlib import Path

from ase.build import bulk
from ase.calculators.emt import EMT

from ase_gap import GAPTrainer
from ase_gap.learning import learn

TERMS = (
    "distance_2b cutoff=4.6 n_sparse=15 covariance_type=ard_se theta_uniform=0.8 delta=5 : soap "
    "cutoff=4.2 n_max=3 l_max=2 atom_sigma=0.5 n_sparse=40 covariance_type=dot_product zeta=2 "
    "delta=1"
)


def run(directory, reference=EMT, structures=None, **options):
    usual = {"temperature": 600, "budget": 20, "max_atoms": 12, "output": directory / "cu.h5"}
    usual["trainer"] = GAPTrainer(TERMS, baseline="core", threads=1)
    return learn(bulk("Cu") if structures is None else structures, reference, **usual | options)


class Logged(EMT):
    """Notes each call in a file, and lets `spoil` change the results by the number of the call."""

    def __init__(self, log, spoil=None):
        super().__init__()
        self.log, self.spoil = Path(log), spoil

    def calculate(self, atoms=None, *more, **options):
        super().calculate(atoms, *more, **options)
        with self.log.open("a") as stream:
            print(atoms.info["learn_call"], os.getpid(), self.directory, file=stream)
        if self.spoil:
            self.spoil(atoms, self.results)


def calls_in(log):
    return [int(line.split()[0]) for line in Path(log).read_text().splitlines()]
