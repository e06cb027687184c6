"""From gradients with respect to pair vectors to forces and virials."""

from typing import NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap.geometry.neighbours import Neighbours

VOIGT = np.array([(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)])


def spread_gradient(
    neighbours: Neighbours, pairs: Ints, gradient: Floats, forces: Floats, virials: Floats
) -> None:
    """Add what the gradients of M energies imply for their forces and virials.

    With r = r_j - r_i and g = ∂E/∂r, atom i gains the force g and atom j the force -g, and
    the virial -∂E/∂(strain) gains the symmetric part of -r ⊗ g. A prediction has M = 1; a
    fit has one energy per sparse point.

    Parameters
    ----------
    pairs : (n,) indices into `neighbours`.
    gradient : (n, 3, M) in eV/Å.
    forces : (N, 3, M), added to.
    virials : added to. (N, 6, M) shares each pair's virial between its two atoms,
        (1, 6, M) takes the total, and (0, 6, M) skips the work.
    """
    _spread(
        neighbours.centre,
        neighbours.neighbour,
        neighbours.vectors,
        pairs,
        gradient,
        forces,
        virials,
    )


class InstanceForces(NamedTuple):
    """The forces of I instances on their G pairs of instance and atom, and their virials."""

    instances: Ints  # (G,)
    atoms: Ints  # (G,)
    forces: Floats  # (G, 3, M)
    virials: Floats  # (I, 6, M)


def spread_by_instance(
    neighbours: Neighbours, pairs: Ints, offsets: Ints, gradient: Floats
) -> InstanceForces:
    """Like `spread_gradient`, but keep apart the instances, whose links `offsets` delimits."""
    n_atoms, width = max(len(neighbours.numbers), 1), gradient.shape[2]
    owner = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    ends = owner * n_atoms + np.array([neighbours.centre[pairs], neighbours.neighbour[pairs]])
    keys, slots = np.unique(ends.ravel(), return_inverse=True)
    forces, shares = np.zeros((len(keys), 3, width)), np.zeros((len(keys), 6, width))
    links = np.arange(len(pairs))
    first, second = slots.reshape(2, -1)
    _spread(first, second, neighbours.vectors[pairs], links, gradient, forces, shares)
    virials = np.zeros((len(offsets) - 1, 6, width))
    np.add.at(virials, keys // n_atoms, shares)
    return InstanceForces(keys // n_atoms, keys % n_atoms, forces, virials)


@compiled
def _spread(
    centre: Ints,
    neighbour: Ints,
    vectors: Floats,
    pairs: Ints,
    gradient: Floats,
    forces: Floats,
    virials: Floats,
) -> None:
    if forces.shape[2] == 1:  # as a constant, it takes the innermost loops away
        _spread_columns(centre, neighbour, vectors, pairs, gradient, forces, virials, 1)
    else:
        width = forces.shape[2]
        _spread_columns(centre, neighbour, vectors, pairs, gradient, forces, virials, width)


@inlined
def _spread_columns(
    centre: Ints,
    neighbour: Ints,
    vectors: Floats,
    pairs: Ints,
    gradient: Floats,
    forces: Floats,
    virials: Floats,
    width: int,
) -> None:
    """Do the work of `spread_gradient`, for `width` energies."""
    shares = min(len(virials), 2)
    for n in range(len(pairs)):
        p = pairs[n]
        i, j = centre[p], neighbour[p]
        for axis in range(3):
            for m in range(width):
                forces[i, axis, m] += gradient[n, axis, m]
            for m in range(width):
                forces[j, axis, m] -= gradient[n, axis, m]
        for share in range(shares):
            owner = 0 if shares == 1 else (i if share == 0 else j)
            for component in range(6):
                a, b = VOIGT[component, 0], VOIGT[component, 1]
                r_a, r_b = 0.5 / shares * vectors[p, a], 0.5 / shares * vectors[p, b]
                for m in range(width):
                    virials[owner, component, m] -= (
                        r_a * gradient[n, b, m] + r_b * gradient[n, a, m]
                    )
