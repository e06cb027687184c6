"""Checks on descriptors written by users, whose arrays go on to unchecked compiled code."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ase_gap._support.arrays import as_floats, as_ints
from ase_gap._support.errors import GAPError
from ase_gap.geometry.neighbours import Neighbours

_STEP = 1e-6
_TOLERANCE = 1e-4


def checked_instances(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's `instances` so that shapes, indices and values are checked at every call."""

    @functools.wraps(method)
    def instances(self: Any, neighbours: Neighbours, centres: Any) -> Any:
        found, source = method(self, neighbours, centres), f"{type(self).__name__}.instances"
        count = len(found.values)
        owners = np.asarray(found.owners)
        width = owners.shape[1] if owners.ndim == 2 and owners.shape[1] else 1
        links = np.size(found.pairs)
        offsets = _indices(source, "offsets", found.offsets, (count + 1,), links + 1)
        if offsets[0] != 0 or offsets[-1] != links or (np.diff(offsets) < 0).any():
            raise GAPError(f"{source}: offsets must rise from 0 to the number of links, {links}.")
        return replace(
            found,
            values=_numbers(source, "values", found.values, (count, self.dimension)),
            weights=_numbers(source, "weights", found.weights, (count,)),
            owners=_indices(source, "owners", owners, (count, width), len(neighbours.numbers)),
            pairs=_indices(source, "pairs", found.pairs, (links,), len(neighbours.centre)),
            offsets=offsets,
        )

    return instances


def checked_jacobian(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's `jacobian` so that its shapes and values are checked at every call."""

    @functools.wraps(method)
    def jacobian(self: Any, neighbours: Neighbours, instances: Any) -> Any:
        found, source = method(self, neighbours, instances), f"{type(self).__name__}.jacobian"
        links = len(instances.pairs)
        return found._replace(
            values=_numbers(source, "values", found.values, (links, 3, self.dimension)),
            weights=_numbers(source, "weights", found.weights, (links, 3)),
        )

    return jacobian


def check_against_finite_differences(descriptor: Any, neighbours: Neighbours) -> bool:
    """Refuse a Jacobian that is not the derivative of the values: it would give wrong forces.

    Return whether the structure held anything to check.
    """
    centres = descriptor.find_centres(neighbours)
    centres = centres[:: 1 + len(centres) // 200]
    step = np.random.default_rng(0).normal(size=neighbours.vectors.shape)

    def at(amount: float) -> Any:
        vectors = neighbours.vectors + amount * step
        moved = replace(neighbours, vectors=vectors, distances=np.linalg.norm(vectors, axis=1))
        return descriptor.instances(moved, centres)

    here, ahead, behind = at(0), at(_STEP), at(-_STEP)
    if len(here.pairs) == 0 or not np.array_equal(ahead.pairs, behind.pairs):
        return False  # there is no instance, or one appears just here
    owner = np.repeat(np.arange(len(here.values)), np.diff(here.offsets))
    for name, jacobian in descriptor.jacobian(neighbours, here)._asdict().items():
        numerical = (getattr(ahead, name) - getattr(behind, name)) / (2 * _STEP)
        analytic = np.zeros_like(numerical)
        np.add.at(analytic, owner, np.einsum("la...,la->l...", jacobian, step[here.pairs]))
        scale = 1 + np.abs(numerical).max(initial=0) + np.abs(getattr(here, name)).max(initial=0)
        if (gap := np.abs(analytic - numerical).max(initial=0)) > _TOLERANCE * scale:
            raise GAPError(
                f"{type(descriptor).__name__}.jacobian disagrees with finite differences of its "
                f"{name}, by {gap:.2g}. Correct it: it is taken with respect to each link's vector."
            )
    return True


def check_pull_back(descriptor: Any, neighbours: Neighbours, plain: Callable[..., Any]) -> None:
    """Refuse a shortcut to the gradient that differs from the `plain` way, through the Jacobian."""
    found = descriptor.instances(neighbours, descriptor.find_centres(neighbours)[:20])
    slopes = np.cos(np.arange(found.values.size)).reshape(found.values.shape), found.weights + 1
    expected = plain(descriptor, neighbours, found, *slopes)
    source = f"{type(descriptor).__name__}.pull_back"
    given = descriptor.pull_back(neighbours, found, *slopes)
    _numbers(source, "its result", given, expected.shape)
    if not np.allclose(given, expected, atol=_TOLERANCE * np.abs(expected).max(initial=0)):
        raise GAPError(f"{source} disagrees with its jacobian. Correct it, or remove it.")


def _numbers(source: str, name: str, array: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(array) != shape:
        raise GAPError(f"{source}: {name} must have shape {shape}, not {np.shape(array)}.")
    if not np.isfinite(array).all():
        raise GAPError(f"{source}: {name} holds NaN or infinity.")
    return as_floats(array)


def _indices(source: str, name: str, array: Any, shape: tuple[int, ...], bound: int) -> Any:
    indices = as_ints(_numbers(source, name, array, shape))
    if indices.size and not 0 <= indices.min() <= indices.max() < bound:
        raise GAPError(f"{source}: {name} must be indices from 0 to {bound - 1}.")
    return indices
