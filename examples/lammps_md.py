"""Needs `pip install ".[lammps]"`. Runs copper under LAMMPS's domain decomposition.

mpiexec -n 2 python lammps_md.py
"""

from ase.build import bulk
from copper import fit_copper

from ase_gap.lammps import LAMMPSSimulation

atoms = bulk("Cu", a=3.6, cubic=True).repeat((8, 4, 4))
with LAMMPSSimulation(fit_copper(), atoms) as simulation:
    simulation.command(
        """velocity all create 600 1
        fix step all nve
        timestep 0.002
        thermo 50
        run 100"""
    )
    final = simulation.get_atoms()
    if simulation.rank == 0:
        print(f"Final temperature {final.get_temperature():.0f} K")
