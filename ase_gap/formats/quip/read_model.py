"""A potential from QUIP's XML, as its init_args select and combine the file's blocks."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

from ase.data import atomic_numbers, chemical_symbols

from ase_gap._support.atomic import PathLike
from ase_gap._support.elements import ANY, symbol
from ase_gap._support.errors import GAPError, located, warn
from ase_gap.baselines.total import SumPotential
from ase_gap.descriptors.base import warn_of_round_off
from ase_gap.formats.quip.descriptor_options import NEWEST_CHECKED_VERSION
from ase_gap.formats.quip.read_baselines import read_glue, read_stillinger_weber, read_zbl
from ase_gap.formats.quip.read_terms import read_term
from ase_gap.formats.quip.soap_turbo import as_quip_runs_them, warn_of_shared_bases
from ase_gap.formats.quip.syntax import (
    Options,
    split_options,
    to_integer,
    to_logical,
    to_number,
    ungroup,
)
from ase_gap.formats.quip.xml_tree import attribute, child, read_tree
from ase_gap.model import FittedTerm, GAPModel
from ase_gap.potential import Potential

_MOST_POTENTIALS = 100


def read_potential(path: PathLike, init_args: str = "") -> Potential:
    """Read what `init_args` names, by default the file's own <Potential>."""
    with located(str(path)):
        needs_no_file = init_args.split()[:2] == ["IP", "ZBL"]
        document = Element("document") if needs_no_file else read_tree(Path(path))
        return _Reader(document, Path(path).parent).select(init_args)


def read_xml_model(path: PathLike) -> GAPModel:
    potential = read_potential(path)
    if not isinstance(potential, GAPModel):
        raise GAPError(f"{path} holds {potential.summary()}, but no GAP. Use it as a baseline.")
    return potential


class _Reader:
    """Builds potentials from the blocks of one file, as init_args name them."""

    def __init__(self, document: Element, directory: Path) -> None:
        self.document, self.directory, self.built = document, directory, 0

    def select(self, init_args: str) -> Potential:
        """Build what the `init_args` name or, if they are empty, the file's own potential."""
        top = self.document[0].tag if len(self.document) else ""
        matches = [entry for entry in self.document.iter("Potential") if entry.get("label") == top]
        own_args = attribute(matches[0], "init_args", str) if matches else ""
        if not init_args:
            return self.build(own_args or self._only_block())
        if own_args.startswith("Sum") and init_args.split()[:2] == ["IP", "GAP"]:
            warn("init_args={IP GAP} leaves out the file's baseline, as in QUIP. Omit it for both.")
        return self.build(init_args)

    def _only_block(self) -> str:
        potentials = list(self.document.iter("Potential"))
        if len(potentials) == 1:
            return attribute(potentials[0], "init_args", str)
        blocks = [entry for entry in self.document.iter() if entry.tag.endswith("_params")]
        if len(blocks) != 1 or potentials:
            raise GAPError(
                "not a QUIP model: no <Potential> says which parameters to use. Give the file "
                "that gap_fit wrote."
            )
        if any(
            attribute(entry, "do_core", to_logical, False) for entry in blocks[0].iter("GAP_data")
        ):
            raise GAPError("this GAP was fitted over a baseline that the file lacks. Restore it.")
        return f"IP {blocks[0].tag.removesuffix('_params')}"

    def build(self, init_args: str) -> Potential:
        self.built += 1
        if self.built > _MOST_POTENTIALS:
            raise GAPError("its potentials refer to each other without end. Restore the file.")
        given = split_options(ungroup(init_args))
        kind = " ".join(key for key, value in given if value is None)
        options = Options([(key, value) for key, value in given if value is not None], {})
        potential = self._build(kind.upper().removeprefix("POTENTIAL").strip(), options, init_args)
        options.refuse_the_rest()
        return potential

    def _build(self, kind: str, options: Options, init_args: str) -> Potential:
        if kind == "SUM":
            members = [self.build(options.take(f"init_args_pot{n}", str)) for n in (1, 2)]
            return _add(*members)
        if kind == "" and "xml_label" in options:
            entry = self._block("Potential", options.take("xml_label", str))
            return self.build(attribute(entry, "init_args", str))
        label = options.take("label", str, "")
        if kind == "IP GAP":
            return self._gap(self._block("GAP_params", label))
        if kind == "IP SW":
            return read_stillinger_weber(self._block("SW_params", label))
        if kind == "IP GLUE":
            return read_glue(self._block("Glue_params", label))
        if kind == "IP ZBL":
            return read_zbl(options)
        raise GAPError(
            f"the potential {init_args[:80]!r} is not supported: only IP GAP, IP SW, IP Glue, "
            "IP ZBL and their sums are."
        )

    def _block(self, tag: str, label: str) -> Element:
        found = [e for e in self.document.iter(tag) if label in ("", e.get("label", "").strip())]
        if not found:
            raise GAPError(f"there is no <{tag}> {f'labelled {label} ' * bool(label)}in the file.")
        return found[0] if label else found[-1]

    def _gap(self, block: Element) -> GAPModel:
        """Read a <GAP_params> block by the conventions of its gap_version."""
        version = attribute(block, "gap_version", to_integer, 0)
        if version > NEWEST_CHECKED_VERSION:
            warn(
                f"gap_version {version} is newer than any that ase_gap was checked against. "
                "Compare one energy with QUIP's."
            )
        sparse = child(block, "gpSparse")
        if not attribute(sparse, "fitted", to_logical, True):
            raise GAPError("the model has sparse points, but was never fitted. Finish the fit.")
        found, terms = sparse.findall("gpCoordinates"), []
        if len(found) != attribute(sparse, "n_coordinate", to_integer) or not found:
            raise GAPError("<gpSparse> does not hold its n_coordinate terms. Restore the file.")
        for number, element in enumerate(found, start=1):
            with located(f"term {number}"):
                terms.append(read_term(element, version, self.directory))
        warn_of_round_off(term.descriptor for term in terms)
        if version <= NEWEST_CHECKED_VERSION:
            warn_of_shared_bases(shared := as_quip_runs_them([term.descriptor for term in terms]))
            terms = [
                replace(term, descriptor=descriptor)
                for term, descriptor in zip(terms, shared, strict=True)
            ]

        data = block.find("GAP_data")
        data = Element("GAP_data") if data is None else data
        e0 = dict.fromkeys(chemical_symbols[1:], attribute(data, "e0", to_number, 0.0))
        for entry in data.findall("e0"):
            e0[symbol(attribute(entry, "Z", to_integer))] = attribute(entry, "value", to_number)
        elements = data.get("elements", "").split() or _trained_elements(block, terms, e0)
        return GAPModel(
            terms=tuple(terms),
            e0={name: e0.get(name, 0.0) for name in elements},
            settings={"gap_version": version},
        )


def _trained_elements(block: Element, terms: list[FittedTerm], e0: dict[str, float]) -> list[str]:
    """Infer the elements that the fit saw, which QUIP does not record. If unsure, allow all."""
    named = {name for term in terms for name in term.descriptor.named_elements}
    values = list(e0.values())
    usual = max(values, key=values.count)
    singled_out = {name for name in chemical_symbols[1:117] if e0[name] != usual}
    frames = "".join(entry.text or "" for entry in block.findall("XYZ_data"))
    seen = set(re.findall(r"^\s*([A-Z][a-z]?)\s", frames, re.MULTILINE)) & set(e0)
    known = (named | singled_out | seen) - {ANY}
    certain = ANY not in named or singled_out or seen
    return sorted(known, key=atomic_numbers.__getitem__) if certain else list(e0)


def _add(first: Potential, second: Potential) -> Potential:
    """Return the sum, as a GAP over a baseline if there is a GAP in it."""
    if isinstance(first, GAPModel) and not isinstance(second, GAPModel):
        first, second = second, first
    if not isinstance(second, GAPModel):
        return SumPotential((first, second))
    below = _covering(first, second)
    return replace(
        second, baseline=below if second.baseline is None else _add(below, second.baseline)
    )


def _covering(baseline: Potential, top: GAPModel) -> Potential:
    """Extend the lower GAPs to the top one's elements, with an e0 of zero.

    In QUIP they gave zero for the elements that they lacked, and the top one was fitted to that.
    """
    if not isinstance(baseline, GAPModel) or len(top.e0) > 100:
        return baseline
    below = baseline.baseline and _covering(baseline.baseline, top)
    return replace(baseline, e0=dict.fromkeys(top.e0, 0.0) | dict(baseline.e0), baseline=below)
