"""The Python half of ``pair_style gap``. Its C++ half is in the package `ase_gap_plugin`."""

import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, GAPWarning, warn
from ase_gap.baselines.charge_potential import charges_in, in_field
from ase_gap.baselines.learnt_charges import LearntCharges
from ase_gap.baselines.total import sum_of
from ase_gap.lammps.domain import Domain
from ase_gap.lammps.listed import NeighbourList, evaluate_listed
from ase_gap.lammps.pair_commands import Coefficients, Style, read_coefficients, read_style
from ase_gap.lammps.rank import LAMMPS_ORDER, NULL, RankAtoms
from ase_gap.lammps.shared import LAYOUT, Shared, view
from ase_gap.lammps.whole import GHOST_DEPTH, evaluate_whole, warn_of_idle_ranks
from ase_gap.model import GAPModel
from ase_gap.model.fence import leaning_atoms, warn_of_leaning
from ase_gap.potential import GRADE, Potential, Prediction

_SHORTEST_CUTOFF = 1.0  # Å, since LAMMPS cannot sort atoms into bins of no size


class PairStyle:
    """Answers the requests of one pair style on one rank, through the `Shared` at an address."""

    def __init__(self, address: int) -> None:
        self._shared = Shared.from_address(address)
        if self._shared.layout != LAYOUT:
            raise GAPError("the plugin was built by another release of ase_gap.")
        self._style = Style()
        self._coefficients: Coefficients | None = None

    def answer(self, request: str) -> None:
        """Carry out pair_style, pair_coeff or compute, and leave any error in the shared record."""
        self._shared.error = self._shared.warning = None
        try:
            getattr(self, f"_{request}")()
        except GAPError as error:
            self._shared.error = _encoded(str(error))
        except BaseException as error:  # whatever it is, LAMMPS must not go on without forces
            traceback.print_exc()
            self._shared.error = _encoded(f"Python stopped with {error!r}, as printed above.")

    def _pair_style(self) -> None:
        self._style = read_style(self._words())
        if self._coefficients:  # LAMMPS keeps them when the same style is named again
            with self._passing_warnings():
                self._prepare(self._coefficients)

    def _pair_coeff(self) -> None:
        with self._passing_warnings():
            self._prepare(read_coefficients(self._words(), self._shared.n_types))
            warn_of_idle_ranks(self._indivisible, self._shared.n_ranks)
        self._shared.has_warned = False

    def _prepare(self, coefficients: Coefficients) -> None:
        """Choose the cheapest way that gives this potential's exact energy, and tell LAMMPS."""
        potential, self._numbers = self._coefficients = coefficients
        if not self._style.fence and isinstance(potential, GAPModel):
            potential = potential.unfenced
        if self._style.efield:
            potential = in_field(potential, self._style.efield)
        self._long_range = sum_of(potential.long_range_parts)
        _check_total_charge(self._long_range, self._style.charge)
        self._shared.has_charges = charges_in(potential) is not None
        self._shared.has_dispersion = len(potential.long_range_parts) > self._shared.has_charges
        self._potential = potential = potential.short_range
        self._shared.has_grades = isinstance(potential, GAPModel) and potential.has_grades
        elements = self._numbers[self._numbers != NULL]
        cutoff = self._reach = potential.reach_among(elements)
        self._shared.reads_list = False
        extent = potential.range_among(elements)
        self._indivisible = extent.why_whole
        if self._indivisible:
            self._evaluate, cutoff = self._as_a_whole, GHOST_DEPTH
        elif extent.is_local:
            self._evaluate, self._shared.reads_list = self._from_list, True
        else:
            self._domain = Domain(self._potential, elements)
            self._evaluate, cutoff = self._from_halo, self._domain.halo
        self._shared.cutoff = max(cutoff, _SHORTEST_CUTOFF)

    def _compute(self) -> None:
        shared, atoms = self._shared, self._atoms()
        asked = {"stress": shared.virial, "energies": shared.energies, "stresses": shared.virials}
        asked[GRADE] = shared.grades
        wanted = [name for name, address in asked.items() if address]
        self._add_to_sums(found := self._evaluate(atoms, wanted))
        if self._long_range is not None:  # which each rank works out for all atoms
            run = shared.gather, wanted, shared.threads, self._style.charge
            self._add_to_sums(evaluate_whole(self._long_range, atoms, *run))
        if not shared.has_warned and (leaning := atoms.leaning_in(found)):
            with self._passing_warnings():
                warn_of_leaning(leaning)

    def _from_list(self, atoms: RankAtoms, wanted: list[str]) -> Prediction:
        shared = self._shared
        listing = NeighbourList(
            centres=view(shared.centres, np.intc, shared.n_centres),
            counts=view(shared.counts, np.intc, shared.n_own),
            addresses=view(shared.lists, np.intp, shared.n_own),
            index_mask=shared.index_mask,
        )
        return evaluate_listed(self._potential, self._reach, atoms, listing, wanted, shared.threads)

    def _from_halo(self, atoms: RankAtoms, wanted: list[str]) -> Prediction:
        return self._domain.evaluate(atoms, self._shared.threads, GRADE in wanted)

    def _as_a_whole(self, atoms: RankAtoms, wanted: list[str]) -> Prediction:
        shared = self._shared
        return evaluate_whole(self._potential, atoms, shared.gather, wanted, shared.threads)

    def _atoms(self) -> RankAtoms:
        shared, count = self._shared, self._shared.n_all
        identifiers = f"i{shared.bytes_per_id}"
        return RankAtoms(
            n_own=shared.n_own,
            ids=view(shared.ids, identifiers, count),
            numbers=self._numbers[view(shared.types, np.intc, count)],
            groups=view(shared.groups, np.intc, count),
            positions=view(shared.positions, float, count, 3),
            cell=np.array(shared.cell),
            pbc=np.array(shared.periodic, dtype=bool),
            split=np.array(shared.split, dtype=bool),
            molecules=view(shared.molecules, identifiers, count) if shared.has_molecules else None,
        )

    def _add_to_sums(self, found: Prediction) -> None:
        shared, n_leaning = self._shared, len(leaning_atoms(found.fence_energies))
        for address, values in (
            (shared.forces, found.forces),
            (shared.energy, np.array([found.energy])),
            (shared.virial, _reordered(found.virial)),
            (shared.energies, found.energies),
            (shared.virials, _reordered(found.virials)),
            (shared.fence_energies, found.fence_energies),
            (shared.grades, found.grades),
            (shared.charges, found.extras.get("charges")),
            (shared.fence_totals, np.array([found.fence_energy, n_leaning])),
        ):
            if address and values is not None:
                view(address, float, *values.shape)[:] += values

    def _words(self) -> list[str]:
        return [os.fsdecode(word) for word in self._shared.words[: self._shared.n_words]]

    @contextmanager
    def _passing_warnings(self) -> Iterator[None]:
        """Hand warnings to LAMMPS, which prints them once for all ranks, and logs them."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GAPWarning)
            yield
        if caught:
            self._shared.warning = _encoded(" ".join(str(one.message) for one in caught))


def _check_total_charge(long_range: Potential | None, total: float | None) -> None:
    """Refuse a total charge that would have no effect, and warn of one unlike the training data."""
    if isinstance(charges := charges_in(long_range), LearntCharges):
        if doubt := charges.doubt_about(np.arange(0), total):
            warn(f"{doubt} In LAMMPS the total is set by `pair_style gap charge Q`.")
    elif total is not None:
        raise GAPError("only a model with learnt charges takes a total. Leave out `charge`.")


def _reordered(virials: Floats | None) -> Floats | None:
    return None if virials is None else virials[..., LAMMPS_ORDER]


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace").replace(b"\0", b"\\0")
