"""Which products of its coefficients make a soap_turbo vector, for each kind of compression."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError
from ase_gap._support.options import finite_array, one_of
from ase_gap.descriptors.compression import Compression
from ase_gap.descriptors.power_spectrum import Layout

MODES = ("trivial", *(f"{radial}_{species}" for radial in range(3) for species in range(3)))
#: A mode, or rows (i, j, value) which say that x_i gains value × p_j, or None.
TurboCompression = str | Sequence[tuple[int, int, float]] | None


class Components(NamedTuple):
    """How the vector is made.

    Attributes
    ----------
    mixing : (species, n, channels), if the densities are summed into channels.
    projection : a sparse matrix from the layout's components to the vector's, if those differ.
    """

    layout: Layout
    mixing: Floats | None = None
    projection: Any = None

    @property
    def dimension(self) -> int:
        return len(self.layout.scale) if self.projection is None else self.projection.shape[1]


def checked(compression: Any) -> TurboCompression:
    """Return a compression in its canonical form."""
    if compression is None or isinstance(compression, str):
        return None if compression in (None, "2_2") else one_of("compression", compression, MODES)
    rows = finite_array("compression", compression, None, 3)
    if len(rows) == 0 or (rows[:, :2] < 0).any() or (rows[:, :2] % 1).any():
        raise GAPError("a compression's rows must be two indices and a value.")
    return tuple((int(i), int(j), value) for i, j, value in rows.tolist())


def components(compression: TurboCompression, counts: Sequence[int], l_max: int) -> Components:
    """Lay out the vector of densities with so many radial functions each."""
    if isinstance(compression, str) and compression != "trivial":
        return _summed(compression, counts, l_max)
    # Every density has as many columns as the largest.
    columns = np.concatenate([max(counts) * z + np.arange(n) for z, n in enumerate(counts)])
    pairs = columns[np.transpose(np.triu_indices(len(columns)))]
    if compression == "trivial":
        pairs = pairs[(pairs % max(counts) == 0).any(axis=1)]
    whole = Layout.for_every_l(pairs, l_max, False)
    return Components(whole) if isinstance(compression, str | None) else _listed(compression, whole)


def _summed(mode: str, counts: Sequence[int], l_max: int) -> Components:
    if len(set(counts)) > 1:
        raise GAPError(f"the compression {mode} needs as many radial functions for every species.")
    sums = Compression(nu_R=int(mode[0]), nu_S=int(mode[2]))
    mixing, pairs, scales = sums.scheme(["*"] * len(counts), counts[0])
    # SOAP goes through the lower triangle, and this through the upper.
    order = np.lexsort(pairs.T) if sums.is_symmetric else slice(None)
    return Components(Layout.for_every_l(pairs[order], l_max, False, scales[order]), mixing)


def _listed(rows: Sequence[tuple[int, int, float]], whole: Layout) -> Components:
    targets, sources, values = map(np.array, zip(*sorted(rows), strict=True))
    if max(sources.max(), targets.max()) >= len(whole.scale):
        raise GAPError(
            f"the compression goes beyond the {len(whole.scale)} components of the whole vector. "
            "Use one that was made for these options."
        )
    used, places = np.unique(sources, return_inverse=True)
    if len(used) == len(rows) and np.array_equal(targets, range(len(rows))):  # a plain selection
        return Components(_chosen(whole, sources, values))
    return Components(
        _chosen(whole, used, 1.0), None, sparse.csr_array((values, (places, targets)))
    )


def _chosen(whole: Layout, indices: Any, factors: Any) -> Layout:
    degree, first, second, scale = (part[indices] for part in whole[:4])
    return Layout(degree, first, second, factors * scale, whole.widths)
