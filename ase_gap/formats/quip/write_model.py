"""A model as XML that QUIP, and LAMMPS's pair_style quip, load."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, indent, tostring

import numpy as np
from ase.data import atomic_numbers

from ase_gap._support.atomic import PathLike, replacing
from ase_gap._support.errors import located, warn
from ase_gap.formats.quip.soap_turbo import as_quip_runs_them
from ase_gap.formats.quip.write_baselines import add_baseline
from ase_gap.formats.quip.write_descriptors import oldest_version
from ase_gap.formats.quip.write_terms import add_term
from ase_gap.formats.quip.xml_tree import add, inexpressible
from ase_gap.model import FittedTerm, GAPModel, Term
from ase_gap.potential import Potential

_NOT_IN_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_LAST_ELEMENT = 118
_MOST_PARTS = 4  # QUIP crashes on sums that are nested more than two deep


def write_xml(
    path: PathLike,
    model: GAPModel,
    *,
    side_files: bool = False,
    notes: Mapping[str, str] | None = None,
) -> None:
    """Write one file, or with `side_files` also one per term. `notes` become text elements."""
    target = Path(path)
    with located(f"cannot write {path}"):
        writer = _Writer(model, re.sub(r"[^\w.+-]", "_", target.name) if side_files else None)
    if model.fence:
        warn(
            f"QUIP cannot express the fence, so {path} lacks it, and nothing keeps its MD out of "
            "holes. Run the HDF5 model where you can, or try the XML with `ase-gap check`."
        )
    for tag, text in (notes or {}).items():
        add(writer.root[-1], tag, _NOT_IN_XML.sub("?", text))
    indent(writer.root)
    # Side files have names of their own, so the earlier model stays whole until the last step.
    for name, data in writer.side_files.items():
        with replacing(target.with_name(name)) as scratch:
            scratch.write_bytes(data)
    with replacing(target) as scratch:
        scratch.write_bytes(
            tostring(writer.root, encoding="us-ascii", xml_declaration=False) + b"\n"
        )


def check_expressible(
    terms: Sequence[Term], baseline: Potential | None, elements: Sequence[str]
) -> None:
    """Refuse before a fit what XML could not hold after it, by writing stand-ins for its terms."""
    stand_ins = []
    for term in terms:
        point = np.ones((1, term.descriptor.dimension))
        kernel = term.kernel.for_vectors(np.vstack([point, 2 * point]))
        stand_ins.append(FittedTerm.on_points(term.descriptor, kernel, point))
    e0 = dict.fromkeys(elements, 0.0)
    _Writer(GAPModel(terms=tuple(stand_ins), e0=e0, baseline=baseline), None)


class _Writer:
    """Builds the XML tree of a model, and the contents of its side files."""

    def __init__(self, model: GAPModel, stem: str | None) -> None:
        digest = hashlib.sha256(repr(dict(model.e0)).encode())
        for term in model.terms:
            digest.update(repr(getattr(term, "coefficients", None)).encode())
        self.label = f"GAP_{digest.hexdigest()[:12]}_"
        self.root, self.stem = Element(self.label), stem
        self.side_files: dict[str, bytes] = {}
        top = add(self.root, "Potential", label=self.label)
        baselines, levels = _in_quips_order(model)
        _check_bases(levels)
        # The top level has the file's own label, and the parts under it add a letter.
        labels = (f"{self.label}{letter}_" for letter in "abc")
        members = [
            add_baseline(self.root, part, next(labels), model.elements) for part in baselines
        ]
        members += [self._add_gap(level, next(labels), False) for level in levels[:-1]]
        members.append(self._add_gap(levels[-1], self.label, model.baseline is not None))
        top.set("init_args", _as_sum(members))

    def _add_gap(self, model: GAPModel, label: str, has_baseline: bool) -> str:
        version = oldest_version([term.descriptor for term in model.terms])
        block = add(self.root, "GAP_params", label=label, gap_version=version)
        data = add(block, "GAP_data", do_core=has_baseline)
        data.set("elements", " ".join(model.elements))  # QUIP ignores it; our reader does not
        for name, value in model.e0.items():
            if value and 0 < atomic_numbers[name] <= _LAST_ELEMENT:
                add(data, "e0", Z=atomic_numbers[name], value=value)
        terms = [term for term in model.terms if term.size]
        sparse = add(block, "gpSparse", label=label, n_coordinate=len(terms), fitted=True)
        for number, term in enumerate(terms, start=1):
            add_term(sparse, term, f"{label}{number}", self.side_files, self.stem)
        return f"IP GAP label={label}"


def _in_quips_order(model: GAPModel) -> tuple[list[Potential], list[GAPModel]]:
    """Return the baselines, and the GAPs from the bottom up, merged into one if too many."""
    baselines, levels = model.plain_parts(), model.levels()[::-1]
    if len(baselines) >= _MOST_PARTS:
        raise inexpressible(f"a sum of {len(baselines)} baselines: it takes {_MOST_PARTS - 1}")
    if len(baselines) + len(levels) > _MOST_PARTS:
        terms = tuple(term for level in levels for term in level.terms)
        levels = [GAPModel(terms=terms, e0=model.e0_of_all_levels)]
    return baselines, levels


def _check_bases(levels: Sequence[GAPModel]) -> None:
    """Refuse soap_turbo terms that QUIP, or our reader, would run on other bases than ours."""
    by_level = [[term.descriptor for term in level.terms if term.size] for level in levels]
    for descriptors in (*by_level, [one for level in by_level for one in level]):
        if as_quip_runs_them(descriptors) != descriptors:
            raise inexpressible(
                "two soap_turbo terms with as many radial functions in all, but unlike bases",
                "Give them unlike n_max, or keep the model as HDF5.",
            )


def _as_sum(members: list[str]) -> str:
    if len(members) == 1:
        return members[0]
    first, second = map(
        _as_sum, (members[: (len(members) + 1) // 2], members[(len(members) + 1) // 2 :])
    )
    return f"Sum init_args_pot1={{{first}}} init_args_pot2={{{second}}}"
