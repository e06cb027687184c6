"""A descriptor with the interface of ``quippy.descriptors.Descriptor``."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_gap._support.arrays import Bools, Floats, Ints
from ase_gap.descriptors import Descriptor as OwnDescriptor
from ase_gap.descriptors.spectrum_descriptor import SpectrumDescriptor
from ase_gap.descriptors.vectors import Vectors
from ase_gap.formats.quip.gap_string import parse_descriptor
from ase_gap.formats.quip.syntax import as_options
from ase_gap.geometry.neighbours import Neighbours, Structure


class Descriptor:
    """The descriptor of a QUIP string, such as ``"soap cutoff=4 n_max=6 l_max=4 atom_sigma=0.5"``.

    Keywords add to the string. As in QUIP, pairs, angles and water dimers are listed twice. They go
    by their first atom, and within that in an order of our own. A method that takes atoms also
    takes a list of them, and then returns a list.
    """

    def __init__(self, args_str: str = "", **options: Any) -> None:
        self._descriptor = parse_descriptor(f"{args_str} {as_options(options)}")

    def __len__(self) -> int:
        return self.dimensions()

    def dimensions(self) -> int:
        """Return the length of a vector."""
        return self._descriptor.dimension

    n_dim = property(dimensions, doc="The length of a vector.")

    def cutoff(self) -> float:
        """Return the cutoff, in Å."""
        return self._descriptor.cutoff

    def sizes(self, at: Any, cutoff: float | None = None) -> Any:
        """Return how many vectors there are, and on how many atoms they depend in all.

        With a shorter `cutoff`, only the neighbours within that count.
        """
        if not isinstance(at, Atoms):
            return [self.sizes(atoms, cutoff) for atoms in at]
        descriptor = self._descriptor
        near = descriptor.find_neighbours(
            _Within(at, descriptor.neighbour_cutoff, cutoff or np.inf)
        )
        found = descriptor.instances(near, descriptor.find_centres(near))
        if isinstance(descriptor, SpectrumDescriptor):  # QUIP counts neighbours of any element
            return len(found.values), int((near.counts[found.owners] + 1).sum())
        count = len(found.values)
        return descriptor.multiplicity * count, descriptor.multiplicity * (count + len(found.pairs))

    def count(self, at: Any) -> Any:
        """Return how many vectors a structure has, or each of a list of them."""
        return self.sizes(at)[0] if isinstance(at, Atoms) else [self.count(atoms) for atoms in at]

    def calc_descriptor(self, at: Any) -> Any:
        """Return the vectors of a structure as one array, or such an array for each of a list."""
        found = self.calc(at)
        return found["data"] if isinstance(at, Atoms) else [one["data"] for one in found]

    def calc(self, at: Any, grad: bool = False) -> Any:
        """Return the vectors as "data", their "covariance_cutoff", and their atoms from 1 as "ci".

        `grad` adds "grad_data", (G, 3, D), and "grad_covariance_cutoff". Each row of
        "grad_index_0based" holds a vector's first atom and the atom that moves. Unlike in QUIP, the
        periodic images of an atom share one row.
        """
        if not isinstance(at, Atoms):
            return [self.calc(atoms, grad) for atoms in at]
        vectors = self._descriptor.compute(at, jacobian=grad)
        if len(vectors.values) == 0:
            return {"data": np.empty((1, 0))}  # as in quippy, where wfl looks for this shape
        listed = _listed(self._descriptor, vectors)
        found: dict[str, Any] = {
            "data": listed.values,
            "covariance_cutoff": vectors.weights[listed.instances],
        }
        found |= {"has_data": np.ones_like(listed.instances), "ci": listed.owners.ravel() + 1}
        return found | (_gradients(self._descriptor, vectors, listed) if grad else {})


class _Within(Structure):
    """A structure in which no atom has neighbours beyond a limit."""

    def __init__(self, atoms: Atoms, reach: float, limit: float) -> None:
        super().__init__(atoms, reach)
        self._limit = limit

    def neighbours(self, cutoff: float) -> Neighbours:
        return super().neighbours(min(cutoff, self._limit))


class _Listed(NamedTuple):
    """QUIP's vectors, each with our instance and whether its two halves are exchanged."""

    instances: Ints
    exchanged: Bools
    values: Floats
    owners: Ints


def _listed(descriptor: OwnDescriptor, vectors: Vectors) -> _Listed:
    values, owners = vectors.values, vectors.owners
    if descriptor.multiplicity == 2:
        values = np.concatenate([values, _exchanged(descriptor, values)])
        owners = np.concatenate([owners, np.roll(owners, owners.shape[1] // 2, axis=1)])
    order = owners[:, 0].argsort(kind="stable")
    copies, instances = np.divmod(order, len(vectors.values))
    return _Listed(instances, copies > 0, values[order], owners[order])


def _exchanged(descriptor: OwnDescriptor, values: Floats) -> Floats:
    return values[..., getattr(descriptor, "EXCHANGE", slice(None))]


def _gradients(descriptor: OwnDescriptor, vectors: Vectors, listed: _Listed) -> dict[str, Any]:
    slopes = vectors.jacobian
    assert slopes is not None
    starts = slopes.instances.searchsorted(np.arange(len(vectors.values) + 1))
    rows = np.concatenate(
        [np.arange(*starts[instance : instance + 2]) for instance in listed.instances]
    )
    copy = np.repeat(np.arange(len(listed.instances)), np.diff(starts)[listed.instances])
    values, exchanged = slopes.values[rows], listed.exchanged[copy]
    values[exchanged] = _exchanged(descriptor, values[exchanged])
    return {
        "grad_data": values,
        "grad_covariance_cutoff": slopes.weights[rows],
        "grad_index_0based": np.column_stack([listed.owners[copy, 0], slopes.atoms[rows]]),
    }
