"""Baselines as QUIP's SW, Glue and ZBL. Each function returns the init_args that select it."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any
from xml.etree.ElementTree import Element

from ase.data import atomic_numbers

from ase_gap._support.elements import numbers_of
from ase_gap._support.splines import Spline
from ase_gap.baselines.embedding import EmbeddingPotential
from ase_gap.baselines.pair_table import NO_INTERACTION, PairTablePotential
from ase_gap.baselines.stillinger_weber import StillingerWeberPotential
from ase_gap.baselines.zbl import ZBLPotential
from ase_gap.formats.quip.read_baselines import SW_COSINE, SW_PAIR, SW_TRIPLET
from ase_gap.formats.quip.syntax import as_options
from ase_gap.formats.quip.xml_tree import add, inexpressible
from ase_gap.potential import Potential


def add_baseline(root: Element, baseline: Potential, label: str, elements: Sequence[str]) -> str:
    """Add a baseline's parameters to the file, for a model of these elements."""
    if baseline.type_name not in _WRITERS:
        raise inexpressible(f"the baseline {baseline.summary()}")
    return _WRITERS[baseline.type_name](root, baseline, label, elements)


def _zbl(root: Element, zbl: ZBLPotential, label: str, elements: Sequence[str]) -> str:
    cutoff = zbl.reach_among(numbers_of(elements))
    if zbl.cutoff is None and len(elements) > 1:
        raise inexpressible(
            "a ZBL with a cutoff for each pair of elements", "Refit over ZBL(cutoff=…)."
        )
    width = cutoff / 2 if zbl.cutoff_width is None else zbl.cutoff_width
    options = {"cutoff": cutoff, "cutoff_width": width, "shift_cutoff": zbl.shift}
    return f"IP ZBL {as_options(options | {'E_scale': zbl.scale})}"


def _stillinger_weber(
    root: Element, potential: StillingerWeberPotential, label: str, _: Any
) -> str:
    if any(abs(entry["cos_theta0"] - SW_COSINE) > 1e-11 for entry in potential.triplets.values()):
        raise inexpressible("a Stillinger-Weber cos_theta0 other than -1/3")
    block = add(root, "SW_params", n_types=len(potential.elements), label=label)
    for number, name in enumerate(potential.elements, start=1):
        add(block, "per_type_data", type=number, atomic_num=atomic_numbers[name])
    for tag, ends, keys, entries in (
        ("per_pair_data", "ij", SW_PAIR, potential.pairs),
        ("per_triplet_data", "cjk", SW_TRIPLET, potential.triplets),
    ):
        for names, entry in entries.items():
            members = zip(ends, names.split("-"), strict=True)
            attributes: dict[str, Any] = {f"atnum_{end}": atomic_numbers[n] for end, n in members}
            attributes.update({theirs: entry[ours] for ours, theirs in keys.items()})
            add(block, tag, **attributes)
    return f"IP SW label={label}"


def _pair_table(root: Element, table: PairTablePotential, label: str, _: Any) -> str:
    nothing = [NO_INTERACTION] * len(table.elements)
    return _glue(root, label, table.elements, nothing, nothing, table.splines)


def _embedding(root: Element, part: EmbeddingPotential, label: str, _: Any) -> str:
    return _glue(root, label, part.elements, part.densities, part.embeddings, ())


_WRITERS: dict[str, Callable[..., str]] = {
    "zbl": _zbl,
    "stillinger_weber": _stillinger_weber,
    "pair_table": _pair_table,
    "joined_core": _pair_table,
    "embedding": _embedding,
}


def _glue(
    root: Element,
    label: str,
    elements: Sequence[str],
    densities: Sequence[Spline],
    embeddings: Sequence[Spline],
    pairs: Sequence[Spline],
) -> str:
    block = add(root, "Glue_params", n_types=len(elements), label=label)
    for index, name in enumerate(elements):
        entry = add(block, "per_type_data", type=index + 1, atomic_num=atomic_numbers[name])
        _add_spline(entry, "density", densities[index], "a", "rho", "density_").set(
            "do_spline", "T"
        )
        _add_spline(entry, "potential_density", embeddings[index], "rho", "E")
    types = combinations_with_replacement(range(1, len(elements) + 1), 2)
    for (first, second), spline in zip(types, pairs, strict=False):
        entry = add(block, "per_pair_data", type1=first, type2=second)
        _add_spline(entry, "potential_pair", spline, "r", "E")
    return f"IP Glue label={label}"


def _add_spline(
    parent: Element, tag: str, spline: Spline, x: str, y: str, prefix: str = ""
) -> Element:
    # Slopes are always written, because what their absence means differs between the tables.
    first, last = spline.pieces()[[0, -1], 2]
    table = add(
        parent, tag, num_points=len(spline.x), **{f"{prefix}y1": first, f"{prefix}yn": last}
    )
    for knot, value in zip(spline.x, spline.y, strict=True):
        add(table, "point", **{x: knot, y: value})
    return table
