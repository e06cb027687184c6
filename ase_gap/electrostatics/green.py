"""The Fourier transform of 1 / r, which is the Green's function of Poisson's equation.

A sum over wave vectors repeats a structure in all three directions. Along the open ones, those
images must not be felt. So there 1 / r is cut off at a radius R that exceeds the structure's width,
and the box is made so large that the images lie beyond R. That is exact, and for a slab it is the
limit of the dipole correction in an infinite vacuum. The transform is 4π h(k) / k², with

    crystal   h = 1
    slab      h = 1 - exp(-p R) cos(o R)
    wire      h = 1 + o R J₁(o R) K₀(p R) - p R J₀(o R) K₁(p R)
    molecule  h = 1 - cos(o R)

where p and o are the lengths of the periodic and the open part of k (Rozzi et al., Phys. Rev. B 73,
205119, 2006).
"""

from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from ase_gap._support.arrays import Bools, Floats, Ints

#: Wave vectors are kept out to this, over the charges' width s. There exp(-k² s²) is 1e-8.
WAVE_REACH = 4.3
_TAIL = 9.0  # widths, beyond which two Gaussian charges do not overlap
_RUNG = 1.1  # open lengths are powers of this, so that MD seldom changes the box


class Box(NamedTuple):
    """The periodic box in which the waves are summed, for charges of this `width` in Å.

    Attributes
    ----------
    vectors : (3, 3) its edges, in Å. The open ones are normal to all others.
    radius : R, in Å.
    """

    vectors: Floats
    pbc: Bools
    radius: float
    width: float

    @classmethod
    def around(cls, frame: Floats, pbc: Bools, extents: Floats, width: float) -> Self:
        """Return the box for a structure that has these `extents` along its open directions.

        The rows of `frame` are the periodic cell vectors, and unit vectors along the others.
        """
        if pbc.all():
            return cls(frame, pbc, 0.0, width)
        radius = _rounded_up(np.linalg.norm(extents[~pbc]) + _TAIL * width)
        lengths = np.where(pbc, 1.0, radius + _rounded_up(extents + _TAIL * width))
        return cls(frame * lengths[:, None], pbc, float(radius), width)

    @property
    def highest(self) -> Ints:
        """The (3,) highest indices of the waves along its edges."""
        lengths = np.linalg.norm(self.vectors, axis=1)
        return (WAVE_REACH / self.width * lengths / (2 * np.pi)).astype(int)


class Waves(NamedTuple):
    """The waves k = Σ_a n_a b_a of a box, without the mirror images that have n₃ < 0.

    Attributes
    ----------
    indices : the values of n₁, n₂ and n₃. Their counts are the shape of the last two arrays.
    periodic : (3, 3) the reciprocal vectors b_a in 1/Å, with zeros in place of the open ones.
    green : G = 4π h exp(-k² s²) / (k² V), in 1/Å, for charges of width s in the volume V.
    slopes : (∂G/∂p) / p, from which the stress follows.
    """

    indices: tuple[Ints, Ints, Ints]
    periodic: Floats
    green: Floats
    slopes: Floats

    @classmethod
    def of(cls, box: Box) -> "Waves":
        return _waves_of(box.vectors.tobytes(), tuple(box.pbc.tolist()), box.radius, box.width)

    def along(self, axis: int) -> Ints:
        """Return one of the `indices`, in a shape that broadcasts against `green`."""
        return self.indices[axis].reshape(-1, *[1] * (2 - axis))


@lru_cache(maxsize=2)
def _waves_of(vectors: bytes, pbc: tuple[bool, ...], radius: float, width: float) -> Waves:
    box = Box(np.frombuffer(vectors).reshape(3, 3), np.array(pbc), radius, width)
    (a, b, c), reciprocal = box.highest, 2 * np.pi * np.linalg.inv(box.vectors).T
    indices = np.arange(-a, a + 1), np.arange(-b, b + 1), np.arange(c + 1)
    periodic, volume = reciprocal * box.pbc[:, None], abs(np.linalg.det(box.vectors))
    squares = _squared_lengths(indices, reciprocal)
    squares[a, b, 0] = 1.0  # k = 0 is set below
    green = np.exp(-(width**2) * squares) * (4 * np.pi / volume) / squares
    slopes, at_zero = green * (-2 / squares - 2 * width**2), 0.0
    if not box.pbc.all():
        p, o = (
            np.sqrt(_squared_lengths(indices, part)) for part in (periodic, reciprocal - periodic)
        )
        h, by_p, at_zero = _TRUNCATIONS[box.pbc.sum()](p * radius, o * radius, radius)
        green, slopes = green * h, slopes * h + green * radius * by_p / np.where(p > 0, p, np.inf)
    green[a, b, 0], slopes[a, b, 0] = at_zero / volume, 0.0
    return Waves(indices, periodic, green, slopes)


def _squared_lengths(indices: Any, reciprocal: Floats) -> Floats:
    (x, y, z), metric = np.ix_(*indices), reciprocal @ reciprocal.T
    in_plane = metric[0, 0] * x**2 + 2 * metric[0, 1] * x * y + metric[1, 1] * y**2
    squares = in_plane + z * (2 * (metric[0, 2] * x + metric[1, 2] * y) + metric[2, 2] * z)
    return np.maximum(squares, 0, out=squares)


# Each of these takes p R, o R and R. It returns h, ∂h/∂(p R), and the transform at k = 0.


def _of_molecule(p: Floats, o: Floats, radius: float) -> tuple[Floats, Floats, float]:
    return 1 - np.cos(o), 0 * p, 2 * np.pi * radius**2


def _of_wire(p: Floats, o: Floats, radius: float) -> tuple[Floats, Floats, float]:
    from scipy import special  # slow to import

    j0, j1, logarithm = special.j0(o), o * special.j1(o), np.log(radius)
    k0, k1 = (bessel(np.where(p > 0, p, 1.0)) for bessel in (special.k0, special.k1))
    h = np.where(p > 0, 1 + j1 * k0 - p * j0 * k1, 1 - j0 - logarithm * j1)
    return h, p * j0 * k0 - j1 * k1, np.pi * radius**2 * (1 - 2 * logarithm)


def _of_slab(p: Floats, o: Floats, radius: float) -> tuple[Floats, Floats, float]:
    """The box is 2 R high, so sin(o R) is zero, and the term that has it is left out."""
    beyond = np.exp(-p) * np.cos(o)
    return 1 - beyond, beyond, -2 * np.pi * radius**2


_TRUNCATIONS = _of_molecule, _of_wire, _of_slab  # by the number of periodic directions


def _rounded_up(lengths: Any) -> Any:
    return _RUNG ** np.ceil(np.log(lengths) / np.log(_RUNG))
