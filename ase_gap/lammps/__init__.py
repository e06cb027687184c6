"""Run a model under LAMMPS's own domain decomposition. Needs the extra ``lammps``."""

from ase_gap.lammps.simulation import LAMMPSSimulation

__all__ = ["LAMMPSSimulation"]
