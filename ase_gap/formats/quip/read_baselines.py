"""QUIP's SW, Glue and ZBL potentials."""

from itertools import combinations_with_replacement
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError
from ase_gap._support.splines import Spline
from ase_gap.baselines.embedding import EmbeddingPotential
from ase_gap.baselines.pair_table import NO_INTERACTION, PairTablePotential
from ase_gap.baselines.stillinger_weber import StillingerWeberPotential
from ase_gap.baselines.total import SumPotential
from ase_gap.baselines.zbl import ZBLPotential
from ase_gap.formats.migrations.glue_ends import refuse_miswritten_xml
from ase_gap.formats.quip.syntax import Options, to_integer, to_logical, to_number
from ase_gap.formats.quip.xml_tree import attribute, child
from ase_gap.potential import Potential

#: Our name for each parameter, and QUIP's.
SW_PAIR = {"epsilon": "eps", "sigma": "sigma", "a": "a", "A": "AA", "B": "BB", "p": "p", "q": "q"}
SW_TRIPLET = {"epsilon": "eps", "lambda": "lambda", "gamma": "gamma"}
SW_COSINE = -1 / 3


def read_zbl(options: Options) -> Potential:
    return ZBLPotential(
        cutoff=options.take("cutoff", to_number),
        cutoff_width=options.take("cutoff_width", to_number, 0.0),
        shift=options.take("shift_cutoff", to_logical, False),
        scale=options.take("E_scale", to_number, 1.0),
    )


def read_stillinger_weber(block: Element) -> Potential:
    def table(tag: str, ends: str, keys: dict[str, str], **fixed: float) -> dict[str, Any]:
        entries = {}
        for entry in block.findall(tag):
            names = [attribute(entry, f"atnum_{end}", _element) for end in ends]
            numbers = {ours: attribute(entry, theirs, to_number) for ours, theirs in keys.items()}
            entries["-".join([*names[:-2], *sorted(names[-2:])])] = numbers | fixed
        return entries

    return StillingerWeberPotential(
        table("per_pair_data", "ij", SW_PAIR),
        table("per_triplet_data", "cjk", SW_TRIPLET, cos_theta0=SW_COSINE),
    )


def read_glue(block: Element) -> Potential:
    """Read a <Glue_params> block as a pair table, plus an embedding energy if it has one."""
    if block.find(".//potential_neighbours") is not None:
        raise GAPError("Glue's potential_neighbours is not supported.")
    refuse_miswritten_xml(block)
    types = {
        attribute(entry, "type", to_integer): entry for entry in block.findall("per_type_data")
    }
    elements = [attribute(entry, "atomic_num", _element) for entry in types.values()]
    if not elements or len(set(elements)) != attribute(block, "n_types", to_integer):
        raise GAPError("<Glue_params> does not hold its n_types elements. Restore the file.")
    curves = {
        frozenset(attribute(entry, end, to_integer) for end in ("type1", "type2")): _spline(
            child(entry, "potential_pair"), "r", "E", ("y1", "yn"), 0.0
        )
        for entry in block.findall("per_pair_data")
    }
    pairs = map(frozenset, combinations_with_replacement(types, 2))
    table = PairTablePotential(elements, tuple(curves.get(pair, NO_INTERACTION) for pair in pairs))
    embeddings = tuple(
        _spline(child(entry, "potential_density"), "rho", "E", ("y1", "yn"), None)
        for entry in types.values()
    )
    if not any(curve.y.any() or curve.first_slope or curve.last_slope for curve in embeddings):
        return table
    densities = tuple(_density(child(entry, "density")) for entry in types.values())
    return SumPotential((table, EmbeddingPotential(elements, densities, embeddings)))


def _element(word: str) -> str:
    return symbol(to_integer(word))


def _spline(table: Element, x: str, y: str, slopes: tuple[str, str], absent: Any) -> Spline:
    points = table.findall("point")
    if len(points) != attribute(table, "num_points", to_integer):
        raise GAPError(f"<{table.tag}> does not hold its num_points points. Restore the file.")
    rows = sorted([attribute(point, name, to_number) for name in (x, y)] for point in points)
    knots, values = np.reshape(rows, (-1, 2)).T
    return Spline(knots, values, *(attribute(table, name, to_number, absent) for name in slopes))


def _density(table: Element) -> Spline:
    given = _spline(table, "a", "rho", ("density_y1", "density_yn"), None)
    if attribute(table, "do_spline", to_logical, False):
        return given
    # Otherwise it is the best A (r_last - r)³, which one cubic piece holds exactly.
    last = given.x[-1]
    cubes = (last - given.x) ** 3
    height = cubes @ given.y / (cubes @ cubes)
    return Spline(np.array([0, last]), np.array([height * last**3, 0]), -3 * height * last**2, 0.0)
