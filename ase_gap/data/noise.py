"""How far each label is trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ase_gap._support.arrays import Floats
from ase_gap._support.errors import GAPError, located
from ase_gap._support.options import finite_array, flag, freeze, one_of, optional, positive
from ase_gap._support.spec import OPTIONAL, Spec
from ase_gap.data.label_kinds import KINDS, LabelKind
from ase_gap.data.labels import Example, voigt

_FIELDS = tuple(kind.noise for kind in KINDS.values())


@dataclass(frozen=True, kw_only=True)
class Noise(Spec, stored_as="noise"):
    """The standard deviations σ that the fit assumes. None switches a kind of label off.

    A frame may override them, with values used as they stand: in `info`, ``energy_sigma``,
    ``force_sigma``, ``virial_sigma``, ``virial_component_sigma`` (3, 3), ``hessian_sigma`` or
    ``local_property_sigma``; in `arrays`, ``force_atom_sigma`` (N,) or
    ``force_component_sigma`` (N, 3). A weight such as ``config_weight`` divides σ by its root.

    Parameters
    ----------
    energy, virial : in eV, multiplied by √N for a frame of N atoms.
    force : in eV/Å.
    atom_energy : in eV. Per-atom energies are fitted only if this is given.
    hessian : in eV/Å². Curvatures and Hessians are fitted only if this is given.
    local_property : in the units of a per-atom property, which is fitted as an atom's energy is.
    scale_by_size : whether to apply that √N.
    force_scale : F₀ in eV/Å. If given, a frame whose forces have the root mean square F has all
        of its sigmas multiplied by √(1 + F² / F₀²), since hot frames are the hardest to fit.
    config_types : other sigmas for frames of some ``config_type``, as in
        ``{"liquid": {"force": 0.2}}``. Those not named stay as above. A Noise names them all.
    tune : whether the fit finds the sigmas of energies, forces and virials itself, as it does when
        it is given no noise. Their values here then serve only where it cannot. The rest is kept.
    """

    energy: float | None = 0.002
    force: float | None = 0.1
    virial: float | None = 0.05
    atom_energy: float | None = None
    hessian: float | None = field(default=None, metadata=OPTIONAL)
    local_property: float | None = field(default=None, metadata=OPTIONAL)
    scale_by_size: bool = True
    force_scale: float | None = None
    config_types: Mapping[str, Any] = field(default_factory=dict)
    tune: bool = field(default=False, metadata=OPTIONAL)

    def __post_init__(self) -> None:
        self._settle_by(**dict.fromkeys(_FIELDS, _sigma))
        self._settle_by(scale_by_size=flag, tune=flag, force_scale=optional(positive))
        by_type = {
            str(name): _overrides(name, sigmas) for name, sigmas in self.config_types.items()
        }
        self._settle(config_types=freeze(by_type))
        if self.tune and by_type:
            raise GAPError("sigmas by config_type cannot be tuned. Give config_types or tune.")

    def uses(self, kind: str) -> bool:
        """Whether any frame can have a sigma under this field."""
        return any(
            (getattr(self, kind), *(sigmas.get(kind) for sigmas in self.config_types.values()))
        )


def _sigma(kind: str, value: Any) -> float | None:
    if value is not None and value == 0:
        raise GAPError(f"the {kind} noise must be greater than zero. To switch it off, give None.")
    return None if value is None else positive(f"the {kind} noise", value)


def _overrides(name: str, given: Any) -> dict[str, float | None]:
    with located(f"config_types[{name!r}]"):
        if isinstance(given, Noise):
            return {kind: getattr(given, kind) for kind in _FIELDS}
        if not isinstance(given, Mapping):
            raise GAPError("give a Noise, or a dictionary such as {'force': 0.2}.")
        return {one_of("kind of label", kind, _FIELDS): _sigma(kind, given[kind]) for kind in given}


class Target(NamedTuple):
    """What a fit aims at in one frame: its labels, and by kind the σ of each, in the same shape."""

    example: Example
    sigmas: Mapping[str, Floats]


def weigh(noise: Noise, example: Example) -> Target:
    """Return the example less the labels that are switched off, with the others' sigmas."""
    sigmas = {}
    for name in example.labels:
        if (unweighted := sigmas_of(noise, example, KINDS[name])) is not None:
            sigmas[name] = unweighted / np.sqrt(example.weights.get(name, 1.0))
    if len(sigmas) < len(example.labels):
        example = replace(example, labels={name: example.labels[name] for name in sigmas})
    return Target(example, sigmas)


def sigmas_of(noise: Noise, example: Example, kind: LabelKind) -> Floats | None:
    """Return a label's sigmas before any weight, or None if it is switched off in this frame."""
    by_type = noise.config_types.get(example.config_type, {})
    if not (sigma := by_type.get(kind.noise, getattr(noise, kind.noise))):
        return None
    if noise.force_scale and example.given_force is not None:
        sigma = np.hypot(1, example.given_force / noise.force_scale) * sigma
    with located(example.place):
        return _own_sigmas(example, kind, sigma * size_factor(noise, example, kind))


def size_factor(noise: Noise, example: Example, kind: LabelKind) -> float:
    """Return the factor on a label's sigma: √N for a total over N atoms, if that applies."""
    return np.sqrt(len(example.atoms)) if noise.scale_by_size and kind.is_total else 1


def _own_sigmas(example: Example, kind: LabelKind, default: float) -> Floats:
    """Return the finest sigmas that the frame itself has for a label, or else the default."""
    atoms, sigmas = example.atoms, np.array(default)
    for key in kind.own_sigmas:
        by_atom = key in kind.columns
        if key not in (entries := atoms.arrays if by_atom else atoms.info):
            continue
        shape: tuple[int, ...] = (len(atoms), 1) if by_atom else ()
        if key.endswith("component_sigma"):
            whole_tensor = kind.components == (6,) and np.size(entries[key]) != 6
            shape = (3, 3) if whole_tensor else kind.shape(len(atoms))
        given = finite_array(key, np.ravel(entries[key]), int(np.prod(shape))).reshape(shape)
        if not ((given[example.counted] if by_atom else given) > 0).all():
            raise GAPError(
                f"{key} must be greater than zero. To leave a force out, use force_mask."
            )
        sigmas = given if by_atom or given.ndim < 2 else voigt(given)
    return np.full(example.shape_of(kind.name), sigmas)
