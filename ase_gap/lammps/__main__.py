"""``python -m ase_gap.lammps ARGUMENTS``: ``lmp`` within Python, for one with no shared library."""

import signal
import sys

from ase_gap._support.errors import GAPError
from ase_gap.lammps.building import plugin_for_wheel
from ase_gap.lammps.library import abort, load_lammps_and_mpi


def main() -> int:
    try:
        plugin_for_wheel()
        module, everyone = load_lammps_and_mpi()  # which finds the plugin by its entry point
    except GAPError as error:
        print(f"ase_gap: {error}", file=sys.stderr)
        return 1
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # as under lmp
    lammps = module.lammps(cmdargs=sys.argv[1:])
    lammps.lib.lammps_file(lammps.lmp, None)  # no name stands for -in, or else standard input
    if lammps.lib.lammps_has_error(lammps.lmp):  # which LAMMPS has printed
        if everyone.size > 1:
            abort("the error above ends the job.")
        return 1
    lammps.close()
    return 0


if __name__ == "__main__":
    sys.exit(main())
