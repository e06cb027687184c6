"""The LAMMPS plugin of ase_gap: its C++ source, and what builds it. Nothing here is public.

PyPI's ``lmp`` imports this package at every start. So it stands apart from `ase_gap`, whose import
would slow every LAMMPS run, and could fail in one that has no use for it.
"""
