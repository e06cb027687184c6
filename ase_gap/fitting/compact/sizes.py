"""The sizes that a compact model can have, and the search among them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ase_gap.descriptors.deep.architecture import Architecture

Rung = TypeVar("Rung")

#: From small to large: the channels of all l together, the highest l, and the points.
_RUNGS = (
    (8, 2, 16),
    (12, 3, 16),
    (16, 4, 24),
    (20, 5, 32),
    (24, 6, 32),
    (32, 6, 48),
    (40, 6, 56),
    (48, 7, 64),
    (64, 8, 80),
)
_FIRST_RUNG = 4
_MOST_COMPONENTS = 320  # beyond which learning is slow, and gains little
_GAIN_OF_A_RUNG = 1.17  # by about this factor the differences from the full model fall
_WORTH_A_RUNG = 1.04  # a smaller gain does not pay for it


class Size(NamedTuple):
    """The channels of each l, and the points of each element."""

    channels: tuple[int, ...]
    points: int

    def __str__(self) -> str:
        l_max = len(self.channels) - 1
        return f"{sum(self.channels)} channels up to l = {l_max}, {self.points} points"


def ladder(l_max: int, most_for_each: int, most_in_all: float = np.inf) -> list[Size]:
    """Return the sizes to choose from, the smallest first.

    None has an l above `l_max`, more than `most_for_each` channels for one l, or more than
    `most_in_all` channels altogether.
    """
    sizes: list[Size] = []
    for total, highest, points in _RUNGS:
        # Low l gets more, since its channels cost less and see more radial detail.
        shares = np.cumsum((np.arange(min(highest, l_max) + 1) + 2.0) ** -0.8)
        channels = np.diff(np.rint(total * shares / shares[-1]), prepend=0).clip(1, most_for_each)
        if sizes and (total > most_in_all or channels @ (channels + 1) / 2 > _MOST_COMPONENTS):
            break
        sizes.append(Size(tuple(sorted(map(int, channels), reverse=True)), points))
    return sizes


def smaller_networks(full: Architecture) -> list[Architecture]:
    """Return the networks to choose from, the smallest first. All are smaller than `full`."""
    narrow: Any = {"channels": 8, "hidden": 32, "features": 16}
    sizes = [
        replace(full, l_max=(3,), **narrow),
        replace(full, l_max=(2, 2), **narrow),
        replace(full, l_max=(3, 2), **narrow),
    ]
    smaller = [size for size in sizes if size.count_parameters(1) < full.count_parameters(1)]
    return smaller or sizes[:1]


def smallest_within(sizes: Sequence[Rung], excess: Callable[[Rung], float]) -> Rung:
    """Return the smallest size whose `excess`, its error over the tolerance, is at most 1.

    If there is none, return the size beyond which the excess hardly falls. Each call of `excess`
    trains a model, so the next size to try is extrapolated from the last one's result.
    """
    too_small, enough, rung = -1, len(sizes), _FIRST_RUNG
    found: dict[int, float] = {}
    while enough - too_small > 1:
        rung = int(np.clip(rung, too_small + 1, enough - 1))
        found[rung] = excess(sizes[rung])
        worthwhile = found.get(too_small, np.inf) / _WORTH_A_RUNG ** (rung - too_small)
        if found[rung] <= 1:
            enough = rung
        elif found[rung] > worthwhile and enough == len(sizes):
            break  # the frames set the limit, and not the size
        else:
            too_small = rung
        rung += min(int(np.ceil(np.log(found[rung] + 1e-9) / np.log(_GAIN_OF_A_RUNG))), 2)
    if enough < len(sizes):
        return sizes[enough]
    return sizes[min(found, key=lambda rung: found[rung] * _WORTH_A_RUNG**rung)]
