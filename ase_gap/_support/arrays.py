"""Array types, and the letters that name their axes throughout the package.

N atoms, P ordered neighbour pairs, I instances of a descriptor, D its dimension,
L links (an instance's dependence on one pair vector), M sparse points.
Six-component tensors are ordered xx, yy, zz, yz, xz, xy. Units are eV and Å.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def as_floats(values: Any) -> Floats:
    """Return C-ordered, writeable float64: numba compiles anew for every other layout."""
    array = np.asarray(values, np.float64, "C")
    return array if array.flags.writeable else array.copy()


def as_ints(values: Any) -> Ints:
    """Return C-ordered, writeable int64."""
    array = np.asarray(values, np.int64, "C")
    return array if array.flags.writeable else array.copy()
