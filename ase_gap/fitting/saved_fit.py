"""A finished fit with all that adding frames to it needs, in a form that a file can hold."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from scipy import sparse

from ase_gap._support.arrays import Floats
from ase_gap._support.spec import Spec
from ase_gap.data.noise import Noise
from ase_gap.fitting.e0 import FoundE0, OffsetE0
from ase_gap.fitting.request import QuipTerms, Request
from ase_gap.fitting.running.checkpoint import SavedFactor
from ase_gap.fitting.settings import baseline_option
from ase_gap.model import GAPModel, Term
from ase_gap.potential import Potential

_OF_ONE_RUN = "checkpoint", "client", "threads", "verbose", "validate", "start_from"
#: The options that are not saved, or that a SavedRequest holds as objects.
_NOT_PLAIN = (*_OF_ONE_RUN, "terms", "noise", "baseline", "e0")


@dataclass(frozen=True, eq=False, kw_only=True)
class FixedChoices(Spec, stored_as="fit_basis"):
    """What stays fixed from one full fit to the next, while frames are added.

    Attributes
    ----------
    noise : the sigmas, as they were given or tuned.
    modes : the `sharing_modes` of the posterior, if there is one.
    n_frames : how many frames the full fit had.
    is_tuned : whether it tuned anything.
    has_own_points : whether it chose any sparse points, as against being given all.
    usual_novelty : the most variance per atom, in eV², that the points missed in a few frames.
    """

    noise: Noise
    modes: Floats | None
    n_frames: int
    is_tuned: bool
    has_own_points: bool
    usual_novelty: float


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedRequest(Spec, stored_as="request"):
    """A trainer's options, but for a calculator as its baseline, which the model holds."""

    terms: tuple[Term, ...]
    noise: Noise | None
    options: Mapping[str, Any]

    @classmethod
    def of(cls, request: Request) -> "SavedRequest":
        names = [entry.name for entry in fields(request) if entry.name not in _NOT_PLAIN]
        e0: Any = request.e0
        options = {name: getattr(request, name) for name in names} | {
            "quip_terms": isinstance(request.terms, QuipTerms),
            "core": request.names_the_core,
            "e0": e0,
            "e0_method": e0.method if isinstance(e0, FoundE0) else None,
        }
        terms: Any = request.terms or ()
        return cls(terms=tuple(terms), noise=request.noise, options=options)

    def keywords(self, baseline: Potential | None) -> dict[str, Any]:
        """Return the keywords of a trainer that fits over this baseline."""
        options = dict(self.options)
        terms = QuipTerms(self.terms) if options.pop("quip_terms") else self.terms
        calculator = baseline_option(baseline, options.pop("core"), options.get("charges", False))
        if method := options.pop("e0_method"):
            options["e0"] = FoundE0(options["e0"], method)
        elif isinstance(options["e0"], tuple):
            options["e0"] = OffsetE0(*options["e0"])
        return options | {"terms": terms or None, "noise": self.noise, "baseline": calculator}


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedFit(Spec, stored_as="incremental_fit"):
    """An IncrementalFit as a file holds it. The `model` has neither its core nor its fence."""

    request: SavedRequest
    basis: FixedChoices
    model: GAPModel
    factor: SavedFactor
    frames: np.ndarray
    n_restarts: int


def packed(frames: Iterable[Atoms]) -> np.ndarray:
    """Return frames with their labels as the bytes of JSON, in which no digit is lost."""
    records = []
    for atoms in frames:
        parts = {"arrays": atoms.arrays, "info": atoms.info}
        parts["results"] = getattr(atoms.calc, "results", {})
        record = {name: dict(_plain_entries(entries)) for name, entries in parts.items()}
        records.append(record | {"cell": atoms.cell.array.tolist(), "pbc": atoms.pbc.tolist()})
    return np.frombuffer(json.dumps(records).encode(), np.uint8)


def unpacked(data: np.ndarray) -> list[Atoms]:
    """Return the frames that `packed` was given."""
    frames = []
    for record in json.loads(data.tobytes()):
        arrays, info, results = (
            {
                key: np.array(entry) if is_array else entry
                for key, (is_array, entry) in record[n].items()
            }
            for n in ("arrays", "info", "results")
        )
        atoms = Atoms(arrays["numbers"], cell=record["cell"], pbc=record["pbc"], info=info)
        atoms.arrays |= arrays
        if results:
            atoms.calc = SinglePointCalculator(atoms)
            atoms.calc.results = results
        frames.append(atoms)
    return frames


def _plain_entries(entries: Mapping[Any, Any]) -> Iterable[tuple[str, Any]]:
    """Yield the entries that are numbers or text, which are all that a fit can read."""
    for key, value in entries.items():
        value = value.toarray() if sparse.issparse(value) else value  # as a Hessian may be
        try:
            plain = json.loads(json.dumps(value, default=lambda array: array.tolist()))
        except (AttributeError, TypeError, ValueError):
            continue
        if isinstance(key, str):
            yield key, (isinstance(value, np.ndarray), plain)
