"""gap_fit's arguments, as a trainer and what to do with its model."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ase import Atoms

from ase_gap._support.elements import symbol
from ase_gap._support.errors import GAPError, warn
from ase_gap._support.options import one_of
from ase_gap.cli.quip.gap_fit_labels import DataNames, has
from ase_gap.data.label_kinds import KINDS
from ase_gap.data.noise import Noise
from ase_gap.fitting.e0 import OffsetE0
from ase_gap.fitting.request import QuipTerms
from ase_gap.formats.quip.gap_string import parse_terms
from ase_gap.formats.quip.syntax import (
    REQUIRED,
    Options,
    list_of,
    split_options,
    to_integer,
    to_logical,
    to_number,
    to_table,
)
from ase_gap.model import Term

_ALIASES = {
    "atoms_filename": "at_file",
    "descriptor_str": "gap",
    "default_kernel_regularisation": "default_sigma",
    "config_type_kernel_regularisation": "config_type_sigma",
    "kernel_regularisation_is_per_atom": "sigma_per_atom",
    "kernel_regularisation_parameter_name": "sigma_parameter_name",
    "default_kernel_regularisation_local_property": "default_local_property_sigma",
    "hessian_displacement": "hessian_delta",
    "gap_file": "gp_file",
    "baseline_ip_args": "core_ip_args",
    "baseline_param_filename": "core_param_file",
    "do_copy_atoms_file": "do_copy_at_file",
}
# These only tune how QUIP runs.
_NO_BEARING = """verbosity openmp_chunk_size do_ip_timing mpi_blocksize_rows mpi_blocksize_cols
    mpi_print_all condition_number_norm sparse_use_actual_gpcov template_file""".split()  # noqa: SIM905
_IN_DEFAULT_SIGMA = [KINDS[name] for name in ("energy", "forces", "virial", "hessian")]
_LEAVE_OUT = {
    "energy": "energy_parameter_name=none",
    "force": "force_parameter_name=none",
    "virial": "virial_parameter_name=none stress_parameter_name=none",
    "hessian": "hessian_parameter_name=none",
}


@dataclass(frozen=True, kw_only=True)
class GapFit:
    """What a gap_fit command line asks for, with QUIP's defaults filled in."""

    at_file: str
    gp_file: str
    terms: QuipTerms
    names: DataNames
    sigmas: Mapping[str, Sequence[float]]  # by config_type, with "" for the default
    sigma_per_atom: bool
    e0: Any
    e0_offset: Any
    property_sigma: float
    property0: Any
    jitter: float
    seed: int
    core_ip_args: str
    core_param_file: str
    side_files: bool
    copy_frames: bool
    dry_run: bool

    def trainer_options(self, frames: Sequence[Atoms], elements: Sequence[str]) -> dict[str, Any]:
        """Return the keywords of GAPTrainer, for frames that have been standardised."""

        def by_element(given: Any) -> dict[str, float]:
            return {
                name: given.get(name, 0.0) if isinstance(given, dict) else given
                for name in elements
            }

        offsets = by_element(self.e0_offset)
        e0: Any = OffsetE0(self.e0, offsets)
        if not isinstance(self.e0, str):
            e0 = {name: value + offsets[name] for name, value in by_element(self.e0).items()}
        if any(has(atoms, "local_property") for atoms in frames):
            e0 = self._e0_of_property(frames, by_element(self.property0 or 0.0), e0)
        return {"noise": self._noise(frames), "e0": e0, "jitter": self.jitter, "seed": self.seed}

    def _e0_of_property(self, frames: Sequence[Atoms], property0: Any, e0: Any) -> Any:
        """A model has one constant for each element, so it must serve both kinds of label."""
        if self.property0 is not None or not any(has(atoms, "energy") for atoms in frames):
            if self.property0 is None and isinstance(e0, dict) and any(e0.values()):
                warn("e0 is for energies, and is not used. For the property give local_property0.")
            return property0
        return e0

    def _noise(self, frames: Sequence[Atoms]) -> Noise:
        for index, atoms in enumerate(frames):
            sigmas = self.sigmas.get(atoms.info.get("config_type", "default"), self.sigmas[""])
            for kind, sigma in zip(_IN_DEFAULT_SIGMA, sigmas, strict=False):
                labelled = any(has(atoms, name) for name in kind.sources)
                if sigma == 0 and labelled and not any(has(atoms, key) for key in kind.own_sigmas):
                    raise GAPError(
                        f"frame {index} has {kind.noise} data, but its sigma is zero. Give a "
                        f"sigma, or leave the data out with {_LEAVE_OUT[kind.noise]}."
                    )
        # What is left of the zeros applies to no data, so any value serves.
        curved = any(has(atoms, "hessian") for atoms in frames)
        kinds = _IN_DEFAULT_SIGMA[: 3 + curved]
        table: dict[str, Any] = {
            name: {kind.noise: sigma or 1.0 for kind, sigma in zip(kinds, sigmas, strict=False)}
            for name, sigmas in self.sigmas.items()
        }
        if any(has(atoms, "local_property") for atoms in frames):
            table[""]["local_property"] = self.property_sigma
        return Noise(**table.pop(""), scale_by_size=self.sigma_per_atom, config_types=table)


def parse_gap_fit(text: str, default_output: str = "gap_new.xml") -> GapFit:
    """Read a whole command line, refusing any option that is not known."""
    given = split_options(text)
    if sum(key.lower() in ("gap", "descriptor_str") for key, _ in given) > 1:
        raise GAPError("gap is given twice, and gap_fit would drop the first. Join them with ':'.")
    older = any(key.lower() == "descriptor_str" for key, _ in given)  # it had no delta
    options = Options(given, _ALIASES)
    default_sigma = options.take("default_sigma", list_of(to_number))
    if len(default_sigma) not in (3, 4):
        raise GAPError("default_sigma must be {energy force virial hessian}; the last is optional.")
    by_type = options.take("config_type_sigma", to_table(to_number, 4), {})
    gap = options.take("gap", str)
    if re.search(
        r"(theta_fac|lengthscale_factor)\s*=\s*\{\s*[^{}\s]+\s+[^{}\s]", gap, re.IGNORECASE
    ):
        warn("all of theta_fac's values are used; in single braces gap_fit would use the first.")
    method = one_of(
        "e0_method", options.take("e0_method", str.lower, "isolated"), ("isolated", "average")
    )
    terms = parse_terms(gap, 1.0 if older else REQUIRED)
    request = GapFit(
        at_file=options.take("at_file", str),
        gp_file=options.take("gp_file", str, default_output),
        terms=QuipTerms(_apart_from(term, by_type) for term in terms),
        names=DataNames.take_from(options, by_type),
        sigmas={"": (*default_sigma, 0.0)[:4]} | by_type,
        sigma_per_atom=options.take("sigma_per_atom", to_logical, True),
        e0=options.take("e0", _energies, method),
        e0_offset=options.take("e0_offset", _energies, 0.0),
        property_sigma=options.take("default_local_property_sigma", to_number, 0.001),
        property0=options.take("local_property0", _energies, None),
        jitter=options.take("sparse_jitter", to_number, 1e-10),
        seed=max(options.take("rnd_seed", to_integer, 0), 0),
        core_ip_args=options.take("core_ip_args", str, ""),
        core_param_file=options.take("core_param_file", str, "quip_params.xml"),
        side_files=options.take("sparse_separate_file", to_logical, True),
        copy_frames=options.take("do_copy_at_file", to_logical, True),
        dry_run=options.take("dryrun", to_logical, False)
        | options.take("sparsify_only_no_fit", to_logical, False),
    )
    for key in _NO_BEARING:
        options.take(key, str, None)
    dump_file = options.take("linear_system_dump_file", str, "")
    if options.take("export_covariance", to_logical, False) or dump_file:
        warn("no covariance matrix is written: this fit never holds one.")
    options.refuse_the_rest()
    return request


def _energies(text: str) -> float | dict[str, float]:
    if ":" not in text:
        return to_number(text)
    return {symbol(name): value for name, (value,) in to_table(to_number, 1)(text).items()}


def _apart_from(term: Term, named_types: Mapping[str, Any]) -> Term:
    """Give no default sparse points to the config_types that have their own sigmas, as in QUIP."""
    if term.max_points is None:
        raise GAPError("each term needs n_sparse, config_type_n_sparse or sparse_file.")
    if not isinstance(term.n_sparse, Mapping):
        return term
    return replace(term, n_sparse=dict.fromkeys(named_types, 0) | dict(term.n_sparse))
