"""What a LAMMPS instance is really set up to do, and whether ``fix external`` can serve that.

Commands reach LAMMPS through variables, included files and Python, so it is asked for its state
rather than watched.
"""

import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

#: These take energies or forces from the pair style alone, and so would not see the model.
_BLIND = {
    "fix": re.compile(r"sgcmc|numdiff.*"),
    "compute": re.compile(
        r"pair|pair/local|group/group|born/matrix|hma|fep.*|ti|fabric|.*/tally"
        r"|stress/(mop.*|cartesian|cylinder|spherical)"
    ),
}
#: These ask the pair style too, unless they have ``full_energy``. Then each makes this group.
_GROUP_OF_FULL_ENERGY = {
    "gcmc": "FixGCMC:gcmc_exclusion_group:{}",
    "widom": "FixWidom:widom_exclusion_group:{}",
}


class Setup(NamedTuple):
    """What only LAMMPS's ``info`` command tells, and so cannot be asked for during a run.

    Attributes
    ----------
    styles : by "fix" or "compute", the style of each ID.
    ghost_depth : how far ghosts reached in the last run, in Å.
    """

    styles: dict[str, dict[str, str]]
    ghost_depth: float

    @classmethod
    def of(cls, lammps: Any, world: Any) -> "Setup":
        """Ask LAMMPS. Every rank of `world` must call this, and the first reads the answer."""
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "info")
            lammps.command(f'info out overwrite "{path}" communication fixes computes')
            text = world.bcast(path.read_text(errors="replace") if world.rank == 0 else None)
        listed = r"^{}\[\s*\d+\]:\s*(\S+),\s*style = (\S+),"
        styles = {
            kind: dict(re.findall(listed.format(kind.title()), text, re.MULTILINE))
            for kind in _BLIND
        }
        depths = re.findall(r"^Communication cutoff.* = (\S+)", text, re.MULTILINE)
        return cls(styles, min(map(float, depths), default=0.0))


def obstacle(lammps: Any, setup: Setup, n_types: int) -> str | None:
    """Say why the run that LAMMPS has prepared would be wrong, if so. All ranks find the same."""
    if (style := lammps.extract_global("pair_style")) not in ("zero", "none"):
        return (
            f"pair_style {style} would be added to the model. Leave out pair_style and "
            "pair_coeff, and give such a potential as the fit's baseline."
        )
    if lammps.extract_global("respa_levels"):
        return "run_style respa would apply none of the model's forces. Use run_style verlet."
    if lammps.extract_setting("ntypes") != n_types:
        return "the atom types have changed. Make a new LAMMPSSimulation."
    if lammps.extract_setting("comm_mode") != 0:
        return "comm_modify mode multi would thin the ghost atoms. Use mode single."
    for kind, blind in _BLIND.items():
        for name, style in setup.styles[kind].items():
            if not lammps.has_id(kind, name):
                continue
            if blind.fullmatch(style):
                return f"{kind} {style} sees only pair styles, and not the model. Remove {name!r}."
            group = _GROUP_OF_FULL_ENERGY.get(style)
            if group and not lammps.has_id("group", group.format(name)):
                return f"fix {style} would not see the model. Add the keyword full_energy."
    return None
