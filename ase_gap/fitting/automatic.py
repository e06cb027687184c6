"""Terms, sparse counts and a repulsive core, from the geometry of the training data alone."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from ase_gap._support.elements import ANY
from ase_gap._support.errors import GAPError
from ase_gap.data.labels import Example
from ase_gap.data.spool import spread_over
from ase_gap.descriptors import Descriptor
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.fitting.training_set import TrainingSet
from ase_gap.formats.quip.gap_string import parse_terms
from ase_gap.model import Term

_FRAMES_SURVEYED = 1000
_LONGEST_BOND = 6.0
_ROOM_FOR_SMALL_ATOMS = 2.2  # Å
_MIXED_FROM, _ALWAYS_MIXED_FROM, _LABELS_TO_MIX = 4, 8, 2500  # elements, elements and labels
_LABELS_TO_MIX_MOLECULES, _PARTNERS_OF_HYDROGEN = 4000, {"C", "N", "O"}
_N_MAX_TO_MIX = 8
_FAR_POINTS = 200  # for each element
_POINTS_BY_DIMENSION = {1: 24, 2: 100, 3: 300}


class Reach(NamedTuple):
    """How far automatic terms see.

    Attributes
    ----------
    factor : what multiplies the usual cutoff.
    far_types : the config_types of a crystal's quiet frames, if a `far_term` is to join them.
    """

    factor: float = 1.0
    far_types: tuple[str, ...] = ()


USUAL_REACH = Reach()


class Preset(NamedTuple):
    """The size of an automatic model.

    Attributes
    ----------
    dimension : about how many components its SOAP has for one element.
    points : the least and the most sparse points, over all elements.
    operations : about how many floating-point operations its fit may take.
    channels : how many there are for each l, where the elements are mixed.
    """

    dimension: int
    points: tuple[int, int]
    operations: float
    channels: tuple[int, ...]


PRESETS = {
    "fast": Preset(150, (300, 1000), 4e11, channels=(10, 6, 5, 3)),
    "default": Preset(350, (1000, 3000), 4e12, channels=(13, 9, 7, 6, 5)),
    "accurate": Preset(700, (2000, 6000), 3e13, channels=(16, 12, 9, 7, 5, 4, 3)),
}
#: (n_max, l_max), from small to large.
_BASES = ((3, 2), (4, 2), (4, 3), (5, 3), (6, 3), (7, 3), (7, 4), (8, 5), (9, 6), (10, 7), (12, 8))


@dataclass(frozen=True)
class Survey:
    """The distances that a sample of the frames shows, in Å.

    `bond` is the median distance to an atom's nearest neighbour. `contacts` holds, for each pair of
    elements, every atom's distance to its nearest such partner, in ascending order.
    """

    bond: float
    contacts: dict[tuple[int, int], np.ndarray]


def survey(examples: Sequence[Example]) -> Survey:
    """Measure the nearest distances in frames from all along the data."""
    nearest, contacts = [], defaultdict(list)
    for example in spread_over(examples, _FRAMES_SURVEYED):
        near = example.neighbours(_LONGEST_BOND)
        kinds, ends = np.unique(near.numbers, return_inverse=True)
        table = np.full((len(near.numbers), len(kinds)), np.inf)
        np.minimum.at(table, (near.centre, ends[near.neighbour]), near.distances)
        nearest.append(table.min(axis=1))
        for one, other in np.ndindex(len(kinds), len(kinds)):
            contacts[tuple(sorted(kinds[[one, other]].tolist()))].append(table[ends == one, other])
    bonds = np.concatenate(nearest)
    if not np.isfinite(bonds).any():
        raise GAPError(f"no two atoms are within {_LONGEST_BOND:g} Å. Check that lengths are in Å.")
    shortest = {pair: np.sort(np.concatenate(found)) for pair, found in contacts.items()}
    return Survey(float(np.median(bonds[np.isfinite(bonds)])), shortest)


def gap_string(templates: Sequence[str], terms: Sequence[Term]) -> str:
    """Complete the automatic terms with their sparse counts and δs, in QUIP's syntax."""
    counts = (f" n_sparse={term.max_points}" * isinstance(term.n_sparse, int) for term in terms)
    return " : ".join(
        f"{text}{count} delta={term.kernel.variance**0.5:g}"
        for text, count, term in zip(templates, counts, terms, strict=True)
    )


def suits_mixing(data: TrainingSet) -> bool:
    """Whether learnt channels beat a density for each element.

    They do for many elements, and for molecules, whose bonds to hydrogen need finer radial
    functions than all else. A solid of few elements gains little, and has more holes with them.
    """
    if is_molecular(data.elements) and data.n_labels >= _LABELS_TO_MIX_MOLECULES:
        return True
    enough = _MIXED_FROM if data.n_labels >= _LABELS_TO_MIX else _ALWAYS_MIXED_FROM
    return len(data.elements) >= enough


def is_molecular(elements: Sequence[str]) -> bool:
    """Whether they include hydrogen, and carbon, nitrogen or oxygen to bind it."""
    return "H" in elements and not _PARTNERS_OF_HYDROGEN.isdisjoint(elements)


def usual_cutoff(bond: float) -> float:
    """Return the cutoff of automatic terms for data with this typical bond, both in Å."""
    return float(np.clip(2.25 * bond, 4.3, max(5.5, 1.9 * bond)))


def automatic_terms(
    found: Survey, n_elements: int, preset: str, mixed: bool = False, reach: float = 1.0
) -> list[str]:
    """Return a pair term and a SOAP term in QUIP's syntax, lacking only n_sparse and delta.

    A `mixed` SOAP stands alone, since its channels of l = 0 can hold the pair energies. The usual
    cutoff is multiplied by `reach`.
    """
    bond = found.bond
    cutoff = round(reach * usual_cutoff(bond), 1)
    if mixed:
        channels = " ".join(map(str, PRESETS[preset].channels))
        return [
            f"mixed_soap cutoff={cutoff:g} n_max={_N_MAX_TO_MIX} channels={{{channels}}} "
            "sparse_method=pivoted_cholesky covariance_type=dot_product zeta=4"
        ]
    allowed = PRESETS[preset].dimension * n_elements**0.85
    n_max, l_max = _BASES[0]
    for n, l in _BASES:
        if n * n_elements * (n * n_elements + 1) / 2 * (l + 1) <= allowed:
            n_max, l_max = n, l
    common = f"cutoff={cutoff:g} cutoff_transition_width=1 sparse_method=pivoted_cholesky"
    return [
        f"distance_2b {common} covariance_type=ard_se theta_uniform={max(0.3 * bond, 0.4):.1f}",
        f"soap {common} n_max={n_max} l_max={l_max} atom_sigma={max(0.19 * bond, 0.35):.2f} "
        f"cutoff_dexp=4 cutoff_scale={1.3 * bond:.1f} covariance_type=dot_product zeta=4 "
        # QUIP's default spreads the radial grid far past the cutoff, where no atoms are.
        "basis_error_exponent=0.5",
    ]


def far_term(config_types: Sequence[str]) -> str:
    """Return a coarse SOAP of 13 Å, which acts only in surroundings like those of these frames.

    It stands in for the forces between dipoles, on which the long optical waves of a polar crystal
    rest. For those l = 1 is enough. Its kernel is so narrow that it fades away in a melt, which
    it could not follow and would only spoil.
    """
    counts = ":".join(f"{name}:{_FAR_POINTS // len(config_types)}" for name in config_types)
    return (
        "soap cutoff=13 cutoff_transition_width=4.3 n_max=8 l_max=1 atom_sigma=1 cutoff_dexp=2 "
        "cutoff_scale=2.5 basis_error_exponent=0.5 covariance_type=dot_product zeta=200 "
        f"sparse_method=pivoted_cholesky config_type_n_sparse={{default:0:{counts}}}"
    )


def plain_environments(
    examples: Sequence[Example], elements: Sequence[str], one_density: bool = False
) -> list[Descriptor]:
    """Return the SOAP descriptors of a fast automatic fit, for those of `elements` in the data.

    With `one_density` they do not tell the neighbours' elements apart.
    """
    present = {element for example in examples for element in example.atoms.symbols}
    elements = [element for element in elements if element in present]
    text = automatic_terms(survey(examples), 1 if one_density else len(elements), "fast")[-1]
    soap: Any = parse_terms(text, default_delta=1.0)[0].descriptor
    return replace(soap, species=[ANY] if one_density else None).for_elements(elements)


def with_counts(
    requested: Sequence[Term], elements: Sequence[str], data: TrainingSet, preset: str
) -> list[Term]:
    """Give an `n_sparse` to each term that lacks one, as large as the data and the preset afford.

    Short vectors get a fixed number. For the others, a fit with M points takes a M + b M²
    operations, for the rows and for their QR decomposition, and M is chosen to meet the preset's
    `operations`.
    """
    terms = list(requested)
    copies = [term.descriptor.for_elements(elements) for term in terms]
    rich = [
        variants for term, variants in zip(terms, copies, strict=True) if term.max_points is None
    ]
    rich = [variants for variants in rich if variants[0].dimension not in _POINTS_BY_DIMENSION]
    each = 0
    if rich:
        # The work is a M for the rows, where only one copy acts on each atom, and b M² for QR.
        links = _links_per_atom(data, max(variants[0].neighbour_cutoff for variants in rich))
        a = (
            6
            * data.n_atoms
            * links
            * np.mean([variants[0].dimension / len(variants) for variants in rich])
        )
        b, chosen = 2 * data.n_labels, PRESETS[preset]
        affordable = (np.sqrt(a * a + 4 * b * chosen.operations) - a) / (2 * b)
        total = min(np.clip(affordable, *chosen.points), max(data.n_labels / 2, 100))
        each = max(10, 10 * round(total / sum(map(len, rich)) / 10))
    for index, (term, variants) in enumerate(zip(terms, copies, strict=True)):
        if term.max_points is None:
            terms[index] = replace(
                term, n_sparse=_POINTS_BY_DIMENSION.get(variants[0].dimension, each)
            )
    return terms


def _links_per_atom(data: TrainingSet, cutoff: float) -> float:
    counts = [example.neighbours(cutoff).counts for example in spread_over(data.examples, 20)]
    return float(np.concatenate(counts).mean())


def core_cutoffs(found: Survey, elements: Sequence[str], terms: Sequence[Any]) -> dict[str, float]:
    """Return for each pair "A-B" the distance in Å within which the repulsive core acts.

    That wall stands where the pair's distances in the data end. Two solutes that never met may well
    become neighbours, so it is also within the sum of their covalent radii. Small atoms get 2.2 Å
    instead, or they would fall into a hole before they reached the wall. That is not needed if the
    `terms` are deep, since a network's energy has a floor and its Morse curves repel already.
    """
    is_deep = all(isinstance(term.descriptor, DeepDescriptor) for term in terms)
    cutoffs, room = {}, 0.0 if is_deep else _ROOM_FOR_SMALL_ATOMS
    for pair in combinations_with_replacement(elements, 2):
        first, second = sorted(atomic_numbers[element] for element in pair)
        contacts = found.contacts.get((first, second), np.array([np.inf]))
        usual = contacts[int(0.05 * np.isfinite(contacts).sum())]
        bond = covalent_radii[first] + covalent_radii[second]
        wall = min(contacts[0], 0.85 * usual, max(bond, room))
        cutoffs["-".join(pair)] = round(float(max(wall, 0.3)), 2)
    return cutoffs
