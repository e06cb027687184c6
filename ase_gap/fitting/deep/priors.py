"""What a network is led to expect: that like elements act alike, and that bonds change smoothly.

The optimiser does not move a network's parameters themselves, but their coefficients in the bases
here, all at about the same rate. So a basis vector's length says how readily it is learnt.
"""

from collections.abc import Sequence

import numpy as np
from ase.data import covalent_radii

from ase_gap._support.arrays import Bools, Floats, as_floats
from ase_gap._support.elements import numbers_of, type_table
from ase_gap.descriptors.cutoff import cosine_cutoff
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.geometry.neighbours import Neighbours

_NOBLE_GASES = np.array([0, 2, 10, 18, 36, 54, 86, 118])
_D_STEP, _F_STEP = 0.1, 0.03  # how far one more d or f electron leads, beside an s or p electron
_RADIUS_STEP = 0.6  # the change in the logarithm of the radius that leads as far as one of those
_ALIKE = 0.55  # in such steps, which joins Nb to W and Cu to Au, and not C to Si
_INDIVIDUAL = 0.002  # the variance that no two elements share
_WAVES, _WARP, _FALL = 9, -0.3, 0.7  # the cosines: their count, and powers of x in phase and size
_CLOSEST, _INNER = 0.02, 0.95  # a quantile of the contacts, and a factor on it
_STEEPNESSES, _HIGHEST_WALL = np.array([3.0, 6.0]), 15.0


def element_modes(elements: Sequence[str], amplitude: float) -> Floats:
    """Return (S, S) patterns over the elements, the most readily learnt first.

    The first is the same for all. The others are the principal components of a Gaussian kernel on
    each element's valence and covalent radius, times the `amplitude`. So what is learnt of one
    metal mostly holds for its neighbours in the periodic table, even in mixtures that the data
    lack, while carbon and hydrogen soon go their own ways.
    """
    count = len(elements)
    kernel = np.exp(-0.5 * _square_distances(elements, elements)) + _INDIVIDUAL * np.eye(count)
    centring = np.eye(count) - 1 / count
    variances, modes = np.linalg.eigh(centring @ kernel @ centring)
    modes *= np.where(modes[np.abs(modes).argmax(axis=0), range(len(modes))] < 0, -1, 1)
    specific = amplitude * (modes * np.sqrt(variances.clip(0)))[:, :0:-1]
    return np.column_stack([np.ones(count), specific])


def pair_modes(modes: Floats, most: int) -> Floats:
    """Return the (S², `most` or fewer) longest products of two `element_modes`."""
    products = np.kron(modes, modes)
    lengths = np.linalg.norm(products, axis=0).round(9)
    return as_floats(products[:, np.argsort(-lengths, kind="stable")[:most]])


def nearest_element(element: str, known: Sequence[str]) -> int:
    """Return the index of the known element that is most like this one."""
    return int(_square_distances([element], known).argmin())


def are_alike(elements: Sequence[str]) -> Bools:
    """Return (S, S) flags for the pairs of elements that can stand in for each other in a solid."""
    return _square_distances(elements, elements) < _ALIKE**2


def _square_distances(some: Sequence[str], others: Sequence[str]) -> Floats:
    first, second = (
        np.array(
            [(_valence(z), np.log(covalent_radii[z]) / _RADIUS_STEP) for z in numbers_of(names)]
        )
        for names in (some, others)
    )
    return np.sum((first[:, None] - second) ** 2, axis=2)


def _valence(number: int) -> float:
    """Count the electrons beyond the last noble gas, those of the d and f blocks at a discount."""
    period = max(int(_NOBLE_GASES.searchsorted(number)), 1)
    n_f, n_d = 14 * (period >= 6), 10 * (period >= 4)
    steps = [1.0] * 2 + [_F_STEP] * n_f + [_D_STEP] * n_d + [1.0] * 6
    return sum(steps[: number - _NOBLE_GASES[period - 1]])


def radial_basis(descriptor: DeepDescriptor, near: Neighbours) -> Floats:
    """Return the (sets, intervals + 3, B) spline coefficients of each set's B basis functions.

    They are functions of x, which is the distance over the two atoms' covalent radii. Most are
    cosines that oscillate fastest at short distances. Those are level inside the closest 2% of the
    contacts in `near`, where there are too few data to tame them. Only two steep exponentials act
    there, so a bond that is shorter than any in the data is extrapolated smoothly. All are scaled
    so that a sum over an atom's neighbours, with random signs, is about 1. Cosine k is then scaled
    by (1 + s / 2) / (1 + s² k²), for the descriptor's `smoothness` s. So a gap in the data, as
    between bonded atoms and others, is bridged by a gentle curve.
    """
    from scipy.interpolate import BSpline  # slow to import

    cutoff, intervals = descriptor.cutoff, descriptor.architecture.intervals
    elements, by_pair = descriptor.named_elements, descriptor.architecture.by_pair
    radii, types = covalent_radii[numbers_of(elements)], type_table(elements)[near.numbers]
    lengths = radii + (radii[:, None] if by_pair else np.full((len(radii), 1), radii.min()))
    seen = near.distances / lengths[types[near.centre], types[near.neighbour]]
    nearest = np.full(len(near.numbers), np.inf)
    np.minimum.at(nearest, near.centre, seen)
    contacts = nearest[np.isfinite(nearest)] if len(seen) else np.ones(1)
    inner, usual = np.quantile(contacts, [_CLOSEST, 0.5])

    def envelope(x: Floats) -> Floats:
        return (2 / (1 + (x / usual) ** 2)) ** (_FALL / 2)

    r = np.linspace(0, cutoff, 10 * intervals)
    x = r / (lengths.ravel() if by_pair else lengths[0])[:, None]
    warped = np.maximum(x, _INNER * inner) ** _WARP
    phase = np.pi * (warped - warped[:, :1]) / np.minimum(warped[:, -1:] - warped[:, :1], -1e-9)
    waves = envelope(x)[..., None] * np.cos(phase[..., None] * np.arange(_WAVES))
    waves *= (1 + descriptor.smoothness / 2) / (
        1 + (descriptor.smoothness * np.arange(_WAVES)) ** 2
    )
    walls = 1 / (np.exp((x[..., None] / usual - 1) * _STEEPNESSES) + 1 / _HIGHEST_WALL)
    knots = np.arange(-3, intervals + 4) * cutoff / intervals
    splines = BSpline.design_matrix(r, knots, 3, extrapolate=True).toarray()
    sizes = envelope(seen) * cosine_cutoff(near.distances, cutoff, cutoff)[0]
    scale = np.sqrt(max(float(sizes @ sizes) / len(near.numbers), 0.1))
    return np.linalg.pinv(splines) @ np.concatenate([walls, waves], axis=2) / scale
