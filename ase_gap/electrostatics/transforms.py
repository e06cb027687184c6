"""From charges to their structure factors, and from a sum of waves back to the atoms.

The structure factor of the wave with the indices n is S(n) = Σ_i q_i exp(-2πi n · f_i), where f_i
is an atom's position as fractions of the box's edges. The direct sum costs atoms × waves. The mesh
costs N log N: it is the smooth particle-mesh Ewald method (Essmann et al., J. Chem. Phys. 103,
8577, 1995), whose forces are the exact derivatives of its energy.
"""

from typing import Any, Protocol

import numpy as np

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled, inlined
from ase_gap.electrostatics.green import Waves

_ORDER = 8  # of the B-splines, each of which touches so many mesh points along an edge
_OVERSAMPLING = 1.1  # the mesh's points along an edge, over the waves'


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
        rows = self._points[:, :2].astype(int) // _ORDER
        self._order = np.lexsort(rows.T[::-1])  # so that the mesh is gone through only once
        self._blurs = [np.sinc(waves.along(a) / self._shape[a]) ** _ORDER for a in range(3)]

    def structure_factors(self, charges: Floats) -> Any:
        fft, (x, y, z), threads = self._fft, self._waves.indices, self._threads
        found = fft.rfft(_spread(self._shape, self._points, self._order, charges), workers=threads)
        found = fft.fft(found[..., : len(z)], axis=1, workers=threads)[:, y]
        return self._sharpened(fft.fft(found, axis=0, workers=threads, overwrite_x=True)[x])

    def at_atoms(self, amplitudes: Any) -> tuple[Floats, Floats]:
        values, options = self._sharpened(amplitudes), {"norm": "forward", "workers": self._threads}
        for axis in (0, 1):
            shape = list(values.shape)
            shape[axis] = self._shape[axis]
            padded = np.zeros(shape, dtype=complex)
            padded.swapaxes(0, axis)[self._waves.indices[axis]] = values.swapaxes(0, axis)
            values = self._fft.ifft(padded, axis=axis, overwrite_x=True, **options)
        mesh = self._fft.irfft(values, self._shape[2], **options)
        potentials, gradients = _gather(mesh, self._points, self._order)
        return potentials, gradients * self._shape

    def _sharpened(self, values: Any) -> Any:
        return values * (1 / (self._blurs[0] * self._blurs[1]) * (1 / self._blurs[2]))


@compiled
def _spread(shape: Ints, points: Floats, order: Ints, charges: Floats) -> Floats:
    mesh = np.zeros((shape[0], shape[1], shape[2]))
    cells, splines = np.empty((3, _ORDER), dtype=np.uint64), np.empty((3, 2, _ORDER))
    for i in order:
        _stencil(points[i], mesh.shape, cells, splines)
        for a in range(_ORDER):
            for b in range(_ORDER):
                share = charges[i] * splines[0, 0, a] * splines[1, 0, b]
                for c in range(_ORDER):
                    mesh[cells[0, a], cells[1, b], cells[2, c]] += share * splines[2, 0, c]
    return mesh


@compiled
def _gather(mesh: Floats, points: Floats, order: Ints) -> tuple[Floats, Floats]:
    """Return the mesh's spline at the points, and its gradient in units of the mesh's spacing."""
    values, gradients = np.empty(len(points)), np.empty((len(points), 3))
    cells, splines = np.empty((3, _ORDER), dtype=np.uint64), np.empty((3, 2, _ORDER))
    for i in order:
        _stencil(points[i], mesh.shape, cells, splines)
        value = by_x = by_y = by_z = 0.0
        for a in range(_ORDER):
            for b in range(_ORDER):
                row = row_slope = 0.0
                for c in range(_ORDER):
                    entry = mesh[cells[0, a], cells[1, b], cells[2, c]]
                    row += entry * splines[2, 0, c]
                    row_slope += entry * splines[2, 1, c]
                value += splines[0, 0, a] * splines[1, 0, b] * row
                by_x += splines[0, 1, a] * splines[1, 0, b] * row
                by_y += splines[0, 0, a] * splines[1, 1, b] * row
                by_z += splines[0, 0, a] * splines[1, 0, b] * row_slope
        values[i], gradients[i, 0], gradients[i, 1], gradients[i, 2] = value, by_x, by_y, by_z
    return values, gradients


@inlined
def _stencil(point: Floats, shape: Any, cells: Any, splines: Floats) -> None:
    """Find along each edge the mesh points around a point, their B-splines and those's slopes."""
    for axis in range(3):
        whole = int(point[axis])
        u, cell = point[axis] - whole, (whole + 1 - _ORDER // 2) % shape[axis]
        for n in range(_ORDER):
            cells[axis, n], splines[axis, 0, n] = cell, 0.0
            cell = cell + 1 if cell + 1 < shape[axis] else 0
        splines[axis, 0, 0] = 1.0
        for degree in range(1, _ORDER):  # the recursion of Cox and de Boor
            before, scale = 0.0, 1 / degree
            for n in range(degree + 1):
                here = splines[axis, 0, n]
                splines[axis, 0, n] = ((u + degree - n) * before + (n + 1 - u) * here) * scale
                splines[axis, 1, n], before = before - here, here
