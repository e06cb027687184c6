"""Run the rounds of a message-passing network over a structure, forwards and backwards.

A round gathers each atom's density from its neighbours' states, and then takes it through a chain
of layers that act on that atom alone. Each half must be complete for all atoms before the next can
begin, so threads share the atoms of one half at a time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from ase_gap._support.arrays import Floats, Ints
from ase_gap._support.compiled import compiled
from ase_gap._support.compiled.lanes import WIDTH, load, store
from ase_gap._support.compiled.layers import (
    NOT_WANTED,
    Layer,
    count_parameters,
    forward,
    handle_for,
    next_sites,
    pull_back,
)
from ase_gap._support.threads import ordered_map
from ase_gap.descriptors.deep.messages import Messages, gather, pull_back_to_senders
from ase_gap.geometry.neighbours import Neighbours

_SITES_AT_ONCE = 12  # whose features, between the layers, stay in the cache
_FEWEST_IN_A_SHARE, _MOST_IN_A_SHARE = 24, 240  # atoms
_MOST_TAPED = 1000  # atoms; beyond this, to run the layers again costs less than to keep their pass


class Round:
    """The `messages` of one round, and the `chain` that makes its output of (rows, channels)."""

    def __init__(
        self, messages: Messages, chain: Layer, output: tuple[int, int], channels: int
    ) -> None:
        self.messages, self.chain, self.output = messages, chain, output
        self.density = len(messages.recurrence) ** 2, channels
        self.handles = handle_for(messages), handle_for(chain)
        self.sizes = messages.radial.size, count_parameters(chain)


class _Record(NamedTuple):
    """What the pull-back needs of one round. `shares` divide the atoms whose output was needed."""

    shares: Sequence[Ints]
    states: Floats
    densities: Floats
    tapes: Sequence[Any]


class Network(NamedTuple):
    """The (S, 3C) first state of each element, the index of that by atomic number, and the rounds.

    Its parameters lie flat in that order: the `embedding`, and then each round's radial functions
    and the parameters of its chain.
    """

    embedding: Floats
    types: Ints
    rounds: Sequence[Round]


class Pass:
    """One forward pass, which gives the (I, F) `features` of some centres and can be pulled back.

    Each earlier round is run for the neighbours of the atoms that the next one needs. So the cost
    is least where the centres are all of the atoms, or lie together.
    """

    def __init__(self, network: Network, near: Neighbours, centres: Ints, threads: int = 1) -> None:
        self._network, self._near, self._centres, self._threads = network, near, centres, threads
        self._types, n_atoms = network.types[near.numbers], len(near.numbers)
        needed = [centres]
        for _ in network.rounds:
            needed.insert(0, _with_neighbours(near, needed[0]))
        self._senders, *shares = self._in_shares(needed)
        states, self._records = network.embedding[self._types, None], []
        for current, atoms in zip(network.rounds, shares, strict=True):
            densities = np.empty((n_atoms, *current.density))
            outputs = np.empty((n_atoms, *current.output))
            work = partial(self._forward, current, states, densities, outputs)
            self._records.append(_Record(atoms, states, densities, self._each(work, atoms)))
            states = outputs
        self.features = states[centres, 0]

    def pull_back(
        self, by_feature: Floats, by_parameter: Floats = NOT_WANTED, moves: bool = True
    ) -> Floats:
        """Turn ∂E/∂(features) into ∂E/∂(pair vector), (P, 3), which is empty unless it `moves`.

        ∂E/∂(parameters) is added to `by_parameter`, if that is given. That needs a single thread.
        """
        near, rounds, records = self._near, self._network.rounds, self._records
        by_vector = np.zeros((len(near.centre) * moves, 3))
        by_output: Floats = np.empty((len(near.numbers), 1, by_feature.shape[1]))
        by_output[self._centres, 0] = by_feature
        end = len(by_parameter)
        for index in reversed(range(len(rounds))):
            current, (shares, states, densities, tapes) = rounds[index], records[index]
            of_chain = by_parameter[end - current.sizes[1] : end]
            of_radial = by_parameter[end - sum(current.sizes) : end - current.sizes[1]]
            end -= sum(current.sizes)
            by_density, by_state = np.zeros(densities.shape), np.empty(states.shape)
            work = partial(self._backward, current, densities, by_output, by_density, of_chain)
            self._each(work, list(zip(shares, tapes, strict=True)))
            arrays = by_density, by_state, by_vector, of_radial
            work = partial(pull_back_to_senders, current.handles[0], near.arrays, states, *arrays)
            self._each(work, records[index - 1].shares if index else self._senders)
            by_output = by_state
        if len(by_parameter):
            senders, embedding = np.concatenate(self._senders), self._network.embedding
            of_element = self._types[senders] == np.arange(len(embedding))[:, None]
            by_parameter[:end] += (of_element @ by_output[senders, 0]).ravel()
        return by_vector

    def _forward(
        self, current: Round, states: Floats, densities: Floats, outputs: Floats, atoms: Ints
    ) -> Any:
        near = self._near
        gather(current.handles[0], near.arrays, states, densities, atoms)
        tape = _through(current.handles[1], near.numbers, densities, outputs, atoms)
        return tape if len(near.numbers) <= _MOST_TAPED else None

    def _backward(
        self,
        current: Round,
        densities: Floats,
        by_output: Floats,
        by_density: Floats,
        by_parameter: Floats,
        share: tuple[Ints, Any],
    ) -> None:
        (atoms, tape), chain = share, current.handles[1]
        if tape is None:
            tape = _through(chain, self._near.numbers, densities, by_output[:0], atoms)
        _back_through(chain, tape, by_output, by_density, by_parameter)

    def _in_shares(self, needed: Sequence[Ints]) -> list[list[Ints]]:
        """Divide each set of atoms for the threads, with those of one element together."""
        found: dict[int, list[Ints]] = {}  # each set holds the next, so its size tells it apart
        for atoms in needed:
            if len(atoms) not in found:
                each = max(len(atoms) // self._threads + 1, _FEWEST_IN_A_SHARE)
                each = min(each, _MOST_IN_A_SHARE)
                ordered = atoms[self._types[atoms].argsort(kind="stable")]
                found[len(atoms)] = [ordered[at : at + each] for at in range(0, len(atoms), each)]
        return [found[len(atoms)] for atoms in needed]

    def _each(self, work: Callable[[Any], Any], shares: Sequence[Any]) -> list[Any]:
        return list(ordered_map(work, shares, self._threads if len(shares) > 1 else 1))


def _with_neighbours(near: Neighbours, atoms: Ints) -> Ints:
    if len(atoms) == len(near.numbers):
        return atoms
    return np.union1d(atoms, near.neighbour[near.pairs_of(atoms)])


@compiled
def _through(handle: Any, numbers: Ints, x: Floats, y: Floats, atoms: Ints) -> Any:
    """Take some atoms' rows of x through a chain, and write them to y unless that is empty.

    Return the *tape*, which holds what each few sites have saved for their pull-back.
    """
    chain, start, tape = handle[0], 0, List()
    while start < len(atoms):
        sites = next_sites(numbers, atoms[start:], _SITES_AT_ONCE)
        found, saved = forward(chain, sites, _rows(x, sites.centres))
        _put_rows(found, y, sites.centres)
        tape.append((sites, saved))
        start += len(sites.centres)
    return tape


@compiled
def _back_through(handle: Any, tape: Any, by_y: Floats, by_x: Floats, by_parameter: Floats) -> None:
    chain = handle[0]
    for sites, saved in tape:
        found = pull_back(chain, sites, saved, _rows(by_y, sites.centres), by_parameter)
        _put_rows(found, by_x, sites.centres)


@compiled
def _rows(features: Floats, atoms: Ints) -> Floats:
    """Return ``features[atoms]``, many times faster than numba does."""
    rows = np.empty((len(atoms), features.shape[1], features.shape[2]))
    for n, atom in enumerate(atoms):
        for lm in range(rows.shape[1]):
            for c in range(0, rows.shape[2], WIDTH):
                store(rows, (n, lm, c), load(features, (atom, lm, c)))
    return rows


@compiled
def _put_rows(rows: Floats, features: Floats, atoms: Ints) -> None:
    for n in range(len(atoms) if len(features) else 0):
        for lm in range(rows.shape[1]):
            for c in range(0, rows.shape[2], WIDTH):
                store(features, (atoms[n], lm, c), load(rows, (n, lm, c)))
