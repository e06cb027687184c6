"""The automatic core, which carries each dimer curve on from where the data end to ZBL.

It is made after the fit, and is zero at every distance in the data. Inside a pair's wall it
takes away what the fitted terms give for the dimer, and puts a curve in its place whose force
starts with theirs, never falls, and tends to ZBL's. Blending energies instead would add the
slope of the switch to the force.

A term on a mixed SOAP is not taken away. Its fence bounds it, and what it gives for a dimer is no
guide to what it gives for the same pair in a solid.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.arrays import Floats
from ase_gap._support.elements import symbol
from ase_gap.baselines.core import JoinedCore, knots_up_to
from ase_gap.baselines.pair_table import PairTable, PairTablePotential
from ase_gap.baselines.total import sum_of
from ase_gap.baselines.zbl import screened_coulomb
from ase_gap.data.labels import Example
from ase_gap.model import GAPModel
from ase_gap.potential import potential_of
from ase_gap.potential.base import dimer_curve

#: What stands for this core, as `baseline=` and as ``--baseline``.
AUTOMATIC_CORE = "core"
_STIFFEST_START = 4.0  # times ZBL's stiffness; from any stiffer start the force would dip later


def inside_the_data(walls: Mapping[str, float], examples: Iterable[Example]) -> dict[str, float]:
    """Move each wall, given in Å by "A-B", in until no pair of these frames lies within it."""
    walls, reach = dict(walls), max(walls.values())
    for example in examples:
        for numbers, distances in example.neighbours(reach).distances_by_elements().items():
            pair = "-".join(map(symbol, numbers))
            if distances.min() < walls[pair]:
                walls[pair] = max(float(np.floor(100 * distances.min())) / 100, 0.01)
    return walls


def with_core(model: GAPModel, walls: Mapping[str, float]) -> GAPModel:
    """Return the model with the core among its baselines, and the walls in its settings."""
    terms = tuple(term for term in model.terms if term.descriptor.describes_dimers)
    of_dimers = GAPModel(terms=terms, e0=model.e0, baseline=model.baseline).short_range
    tables = potential_of(PairTable({pair: _table(of_dimers, pair, walls[pair]) for pair in walls}))
    assert isinstance(tables, PairTablePotential)
    core = JoinedCore(tables.elements, tables.splines)
    return replace(
        model,
        baseline=sum_of([model.baseline, core]),
        settings={**model.settings, "core": dict(walls)},
    )


def _table(model: GAPModel, pair: str, wall: float) -> tuple[Floats, Floats] | None:
    """Return distances up to the wall, and what must be added to the dimer's energy there."""
    from scipy.interpolate import CubicSpline  # slow to import

    r, numbers = knots_up_to(wall), [atomic_numbers[name] for name in pair.split("-")]
    if 0 in numbers:  # ASE's dummy element has no nucleus
        return None
    lengths = np.append(r, 1.0001 * wall)  # the last gives the stiffness on the side of the data
    energies, forces = dimer_curve(model, numbers, lengths)
    first, second = (np.full(len(lengths), number) for number in numbers)
    zbl = -screened_coulomb(first, second, lengths)[1]
    stiffness = (forces[-1] - forces[-2]) / (zbl[-1] - zbl[-2])
    work = CubicSpline(r, _joined_forces(zbl[:-1], forces[-2], stiffness)).antiderivative()(r)
    return r, (work[-1] - work) - (energies[:-1] - energies[-2])


def _joined_forces(zbl: Floats, start: float, stiffness: float) -> Floats:
    """Return the repulsion at the distances where ZBL's is `zbl`, the last being the wall.

    At the wall it is `start`, and rises `stiffness` times as fast as ZBL's. With z the rise of
    ZBL's force from the wall, the two differ by Δ exp(-z / s) + b z exp(-z / a). The first part
    meets the value and the second the slope, and s ≥ 2 |Δ| keeps the sum from ever falling.
    Data that end well up the wall are followed for longer, but a start that is stiffer than ZBL
    is soon given up, or it would overshoot.
    """
    rise, excess = zbl - zbl[-1], start - zbl[-1]
    slow = max(2 * abs(excess), zbl[-1], 10 * min(start, zbl[-1]))
    bend = np.clip(stiffness, 0, _STIFFEST_START) - 1 + excess / slow
    fast = (slow if bend < 0 else zbl[-1]) / 4
    return zbl + excess * np.exp(-rise / slow) + bend * rise * np.exp(-rise / fast)
