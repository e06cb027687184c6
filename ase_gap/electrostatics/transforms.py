"""From charges to their structure factors, and from a sum of waves back to the atoms.

The structure factor of the wave with the indices n is S(n) = Σ_i q_i exp(-2πi n · f_i), where f_i
is an atom's position as fractions of the box's edges. The direct sum costs atoms × waves. The mesh
costs N log N: it is the smooth particle-mesh Ewald method (Essmann et al., J. Chem. Phys. 103,
8577, 1995), whose forces are the exact derivatives of its energy.
"""

import threading
from typing import Any, Protocol

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap._support.compiled.lanes import WIDTH, add_to, full, load, store, total
from ase_gap._support.threads import ordered_map
from ase_gap.electrostatics.green import Waves

_ORDER = WIDTH  # of the B-splines, each of which touches so many mesh points along an edge
_POINTS_AT_ONCE = 30_000  # which stay in the cache
_BUNDLE = 4, 8, 1  # mesh points; atoms are taken along such bundles of rows, for the cache
_OVERSAMPLING = 1.1  # the mesh's points along an edge, over the waves'
_kept = threading.local()


class Transform(Protocol):
    """Both directions, for atoms at (N, 3) fractional positions."""

    def structure_factors(self, charges: Floats) -> Any:
        """Return S, in the shape of the waves."""

    def at_atoms(self, amplitudes: Any) -> tuple[Floats, Floats]:
        """Return φ = Σ_n A(n) exp(2πi n · f) at each atom, (N,), and ∂φ/∂f, (N, 3).

        The sum includes the mirror images of the waves, for which A(-n) is the conjugate of A(n).
        """


class DirectTransform:
    """Each exponential is a product of one for each edge, so both sums are matrix products."""

    def __init__(self, waves: Waves, fractions: Floats) -> None:
        self._waves, self._turns = waves, [2j * np.pi * waves.along(axis) for axis in range(3)]
        x, y, self._z = (
            np.exp(np.outer(f, n)) for f, n in zip(fractions.T, self._turns, strict=True)
        )
        self._xy = (x[:, :, None] * y[:, None, :]).reshape(len(fractions), -1)

    def structure_factors(self, charges: Floats) -> Any:
        return (self._xy.T @ (charges[:, None] * self._z)).conj().reshape(self._waves.green.shape)

    def at_atoms(self, amplitudes: Any) -> tuple[Floats, Floats]:
        both = amplitudes * np.where(self._waves.indices[2], 2, 1)
        stacked = np.stack([both, both * self._turns[0], both * self._turns[1]], axis=2)
        by_z = (self._xy @ stacked.reshape(self._xy.shape[1], -1)).reshape(len(self._z), 3, -1)
        by_z *= self._z[:, None]
        sums = by_z.sum(axis=2).real
        return sums[:, 0], np.column_stack([sums[:, 1:], (by_z[:, 0] @ self._turns[2]).real])


class MeshTransform:
    """The charges are spread over a mesh by B-splines, whose own transform is then divided out."""

    def __init__(self, waves: Waves, fractions: Floats, threads: int) -> None:
        from scipy import fft  # slow to import

        self._fft, self._waves, self._threads = fft, waves, threads
        counts = (int(_OVERSAMPLING * (2 * n[-1] + 1)) + 1 for n in waves.indices)
        self._shape = np.array([fft.next_fast_len(max(n, _ORDER), real=True) for n in counts])
        self._points = fractions % 1 * self._shape
        bundles = self._points.astype(int) // _BUNDLE
        self._order = np.ravel_multi_index(tuple(bundles.T), self._shape + 1).argsort()
        x, y, z = (np.sinc(waves.along(a) / self._shape[a]) ** -_ORDER for a in range(3))
        self._sharpening = x, y * z
        step = _POINTS_AT_ONCE // self._shape[1:].prod() + 1
        self._slices = [slice(at, at + step) for at in range(0, self._shape[0], step)]

    def structure_factors(self, charges: Floats) -> Any:
        """Waves beyond the highest are dropped after each edge's transform, to spare the next."""
        fft, (x, y, z) = self._fft, self._waves.indices
        mesh, by_plane = _room_for(self._shape, len(y), len(z))
        _spread(self._shape, self._points, self._order, charges, mesh)

        def transform(planes: slice) -> None:
            along_z = fft.rfft(mesh[planes, :, :-_ORDER])[..., : len(z)]
            along_y = fft.fft(along_z, axis=1, overwrite_x=True)
            np.multiply(along_y[:, y], self._sharpening[1], out=by_plane[planes])

        list(ordered_map(transform, self._slices, self._threads))
        found = fft.fft(by_plane, axis=0, overwrite_x=True, workers=self._threads)[x]
        found *= self._sharpening[0]
        return found

    def at_atoms(self, amplitudes: Any) -> tuple[Floats, Floats]:
        fft, (x, y, z), shape = self._fft, self._waves.indices, self._shape
        mesh, by_plane = _room_for(shape, len(y), len(z))
        by_plane[x[-1] + 1 : shape[0] - x[-1]] = 0
        for index, plane, sharpening in zip(x, amplitudes, self._sharpening[0], strict=True):
            np.multiply(plane, sharpening, out=by_plane[index])
        options = {"norm": "forward", "overwrite_x": True}
        by_plane = fft.ifft(by_plane, axis=0, workers=self._threads, **options)

        def transform(planes: slice) -> None:
            padded = np.zeros((*mesh[planes].shape[:2], len(z)), dtype=complex)
            padded[:, y] = by_plane[planes] * self._sharpening[1]
            found = fft.irfft(fft.ifft(padded, axis=1, **options), shape[2], **options)
            mesh[planes, :, :-_ORDER], mesh[planes, :, -_ORDER:] = found, found[..., :_ORDER]

        list(ordered_map(transform, self._slices, self._threads))
        potentials, gradients = _gather(shape, mesh, self._points, self._order)
        return potentials, gradients * shape


def _room_for(shape: Ints, *waves: int) -> tuple[Floats, Any]:
    """Return an unfilled mesh, and room for the amplitudes of so many `waves` in each plane.

    The mesh's rows overhang, so that no stencil need wrap along them. Each thread keeps its last
    arrays, since fresh memory for a large mesh costs as much as its FFT.
    """
    planes, rows, length = shape.tolist()
    if getattr(_kept, "sizes", None) != (sizes := (planes, rows, length, *waves)):
        _kept.arrays = (
            np.empty((planes, rows, length + _ORDER)),
            np.empty((planes, *waves), complex),
        )
        _kept.sizes = sizes
    return _kept.arrays


@compiled
def _spread(shape: Ints, points: Floats, order: Ints, charges: Floats, mesh: Floats) -> None:
    """Fill the mesh, and fold the overhang of its rows back on to their starts."""
    mesh.fill(0.0)
    cells, splines = np.empty((3, _ORDER), dtype=np.int64), np.empty((3, 2, _ORDER))
    pieces = _spline_pieces()
    for i in order:
        _stencil(points[i], shape, pieces, cells, splines)
        along_z = load(splines, (2, 0, 0)) * charges[i]
        for a in range(_ORDER):
            for b in range(_ORDER):
                share = along_z * (splines[0, 0, a] * splines[1, 0, b])
                add_to(mesh, (cells[0, a], cells[1, b], cells[2, 0]), share)
    for a, b, c in np.ndindex(shape[0], shape[1], _ORDER):
        mesh[a, b, c] += mesh[a, b, shape[2] + c]


@compiled
def _gather(shape: Ints, mesh: Floats, points: Floats, order: Ints) -> tuple[Floats, Floats]:
    """Return the mesh's spline at the points, and its gradient in units of the mesh's spacing.

    Each row of the mesh goes on with its own first entries.
    """
    values, gradients = np.empty(len(points)), np.empty((len(points), 3))
    cells, splines = np.empty((3, _ORDER), dtype=np.int64), np.empty((3, 2, _ORDER))
    pieces = _spline_pieces()
    for i in order:
        _stencil(points[i], shape, pieces, cells, splines)
        plain = by_x = by_y = full(0.0)
        for a in range(_ORDER):
            plane = plane_by_y = full(0.0)
            for b in range(_ORDER):
                row = load(mesh, (cells[0, a], cells[1, b], cells[2, 0]))
                plane += row * splines[1, 0, b]
                plane_by_y += row * splines[1, 1, b]
            plain += plane * splines[0, 0, a]
            by_x += plane * splines[0, 1, a]
            by_y += plane_by_y * splines[0, 0, a]
        along_z, slopes = load(splines, (2, 0, 0)), load(splines, (2, 1, 0))
        values[i], gradients[i, 2] = total(plain * along_z), total(plain * slopes)
        gradients[i, 0], gradients[i, 1] = total(by_x * along_z), total(by_y * along_z)
    return values, gradients


@inlined
def _stencil(point: Floats, shape: Any, pieces: Floats, cells: Any, splines: Floats) -> None:
    """Find along each edge the mesh points around a point, their B-splines and those's slopes."""
    for axis in range(3):
        whole = int(point[axis])
        u, cell = point[axis] - whole, (whole + 1 - _ORDER // 2) % shape[axis]
        values = slopes = full(0.0)
        for n in range(_ORDER):
            cells[axis, n], cell = cell, cell + 1 if cell + 1 < shape[axis] else 0
            slopes = slopes * u + values  # Horner's rule
            values = values * u + load(pieces, (n, 0))
        store(splines, (axis, 0, 0), values)
        store(splines, (axis, 1, 0), slopes)


@compiled
def _spline_pieces() -> Floats:
    """Return in each column a piece of the B-spline, as a polynomial with its highest power first.

    Its variable u is how far a point lies beyond a mesh point, from 0 to 1.
    """
    pieces = np.zeros((_ORDER, _ORDER))
    pieces[-1, 0] = 1.0
    for degree in range(1, _ORDER):  # the recursion of Cox and de Boor
        before = np.zeros(_ORDER)
        for n in range(degree + 1):
            here = pieces[:, n].copy()
            pieces[:, n] = ((degree - n) * before + (n + 1) * here) / degree
            pieces[:-1, n] += (before - here)[1:] / degree
            before = here
    return pieces
