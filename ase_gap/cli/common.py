"""Options and steps that several commands share."""

import argparse
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

from ase import Atoms

from ase_gap._support.atomic import check_writable
from ase_gap._support.errors import GAPError
from ase_gap._support.options import non_negative, positive
from ase_gap.data import clean_frames
from ase_gap.data.label_kinds import SOURCES, USUAL_SOURCES
from ase_gap.data.label_names import keys_as_fitted
from ase_gap.data.labels import Example, read_examples
from ase_gap.data.readers.frames import named_frames
from ase_gap.data.readers.options import ReadOptions
from ase_gap.data.spool import Spool
from ase_gap.fitting.trainer import GAPTrainer
from ase_gap.model import GAPModel
from ase_gap.potential import DEVIATIONS

PROBE_SECONDS = 60.0
_KEY_HELP = {
    "local_property": "a per-atom column, such as charges, to fit or score in place of energies"
}


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads", type=int, metavar="N", help="default: OMP_NUM_THREADS, else all usable cores"
    )


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=GAPTrainer.seed, help="default: %(default)s")


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def dask_client(address: str | None) -> Any:
    """Return a context that gives a client of this scheduler, or None if there is no address."""
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise GAPError("--scheduler needs Dask. Install ase_gap with its extra 'dask'.") from None
    try:
        return Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise GAPError(f"cannot reach a Dask scheduler at {address} ({error}).") from error


def add_probe_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--temperature",
        type=float,
        metavar="K",
        help="of the MD (default: a little above that of the hottest data)",
    )
    parser.add_argument(
        "--seconds",
        type=float,
        default=PROBE_SECONDS,
        metavar="S",
        help="about how long to probe for; 0 gives the shortest probes (default: %(default)g)",
    )


def check_probe_options(arguments: argparse.Namespace) -> None:
    non_negative("--seconds", arguments.seconds)
    if arguments.temperature is not None:
        positive("--temperature", arguments.temperature)


def add_label_keys(parser: argparse.ArgumentParser, kinds: Iterable[str] = SOURCES) -> None:
    for kind in kinds:
        parser.add_argument(
            f"--{kind.replace('_', '-')}-key",
            metavar="NAME",
            help=_KEY_HELP.get(kind, f"the name of the {kind} label, if it is ambiguous"),
        )


def label_keys(arguments: argparse.Namespace) -> dict[str, str | None]:
    return {kind: getattr(arguments, f"{kind}_key") for kind in SOURCES}


def add_read_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading structures")
    group.add_argument(
        "--units",
        action="append",
        metavar="UNITS",
        help="of files that do not declare theirs, as in energy=hartree,force=hartree/bohr, "
        "stress=-kbar (a minus turns the sign), length=bohr, or atomic",
    )
    group.add_argument(
        "--skip-unconverged",
        action="store_true",
        help="leave out the steps of VASP and Quantum ESPRESSO that did not converge",
    )
    group.add_argument(
        "--elements",
        metavar="A,B",
        help="those of the atom types, as for a LAMMPS dump or MTP's .cfg",
    )
    group.add_argument("--cell", metavar="A,B,C", help="of a CP2K run: 3, 6 or 9 numbers")
    group.add_argument("--format", help="any format of ASE or dpdata (default: by the content)")


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    units = arguments.units and ",".join(arguments.units)
    others = arguments.elements, arguments.cell, arguments.format, arguments.skip_unconverged
    return ReadOptions.checked(units, *others)


def read_files(
    paths: Iterable[str],
    arguments: argparse.Namespace,
    amend: Callable[[Atoms], Atoms] = lambda atoms: atoms,
) -> tuple[Sequence[Atoms], list[str]]:
    """Return the frames of all files, and how messages should name each."""
    names = []

    def frames() -> Iterator[Atoms]:
        for name, atoms in named_frames(paths, read_options(arguments)):
            names.append(name)
            yield amend(atoms)

    if not (found := Spool(frames())):
        raise GAPError("no frame is left, since none converged. Repeat the calculations.")
    return found, names


def read_labelled(
    paths: Iterable[str], arguments: argparse.Namespace, model: GAPModel
) -> Sequence[Example]:
    """Return the frames of all files with the labels that can be scored, if they have any."""
    frames, names = read_files(paths, arguments, without_predictions)
    return read_examples(frames, given_or_usual_keys(arguments, model), names)[0]


def check_output(output: str, inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    for path in filter(os.path.exists, filter(None, inputs)):
        if os.path.exists(output) and os.path.samefile(path, output):
            raise GAPError(f"{output} is also an input, and would be lost. Choose another name.")
    check_writable(output)


def check_distinct(outputs: Mapping[str, str | None]) -> None:
    """Refuse two outputs with one path. Each is given by what messages call it."""
    paths = {what: os.path.realpath(path) for what, path in outputs.items() if path}
    for one, other in combinations(paths, 2):
        if paths[one] == paths[other]:
            raise GAPError(f"the {one} and the {other} need different names.")


def without_predictions(atoms: Atoms) -> Atoms:
    """Remove what an earlier `eval` wrote, which must not be taken for labels."""
    for name in ("energy", "forces", "stress", "charges", "dipole", *DEVIATIONS):
        atoms.info.pop(f"gap_{name}", None)
        atoms.arrays.pop(f"gap_{name}", None)
    return atoms


def given_or_usual_keys(arguments: argparse.Namespace, model: GAPModel) -> dict[str, str | None]:
    """Return the labels to read for scoring: the usual ones, and any that an option names."""
    keys = {
        kind: key for kind, key in label_keys(arguments).items() if key or kind in USUAL_SOURCES
    }
    return keys_as_fitted(keys, model.settings)


def check_xyz_output(output: str, inputs: Iterable[str]) -> None:
    check_output(output, inputs)
    if output.endswith((".traj", ".db", ".h5")):
        raise GAPError(f"the output is extended XYZ, so name it .xyz, not {output}.")


def write_xyz(output: str, frames: Iterable[Atoms]) -> None:
    clean_frames.write_xyz(output, frames)
    print(f"Wrote {output}")
