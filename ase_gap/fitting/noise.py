"""How far each label is trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ase_gap.arrays import Floats
from ase_gap.errors import GAPError, located
from ase_gap.fitting.labels import Example, voigt
from ase_gap.options import finite_array, flag, freeze, one_of, positive
from ase_gap.storage.spec import Spec

_KINDS = ("energy", "force", "virial", "atom_energy")
OWN_SIGMAS = tuple(
    f"{name}_sigma"
    for name in ("energy", "force", "virial", "virial_component", "force_atom", "force_component")
)


@dataclass(frozen=True, kw_only=True)
class Noise(Spec, name="noise"):
    """The standard deviations σ that the fit assumes. None switches a kind of label off.

    A frame may override them, with values used as they stand: in `info`, ``energy_sigma``,
    ``force_sigma``, ``virial_sigma`` or ``virial_component_sigma`` (3, 3); in `arrays`,
    ``force_atom_sigma`` (N,) or ``force_component_sigma`` (N, 3).

    Parameters
    ----------
    energy, virial : in eV, multiplied by √N for a frame of N atoms.
    force : in eV/Å.
    atom_energy : in eV. Per-atom energies are fitted only if this is given.
    scale_by_size : whether to apply that √N.
    force_scale : F₀ in eV/Å. If given, a frame whose forces have the root mean square F has all
        of its sigmas multiplied by √(1 + F² / F₀²), since hot frames are the hardest to fit.
    config_types : other sigmas for frames of some ``config_type``, as in
        ``{"liquid": {"force": 0.2}}``. Those not named stay as above. A Noise names them all.
    """

    energy: float | None = 0.002
    force: float | None = 0.1
    virial: float | None = 0.05
    atom_energy: float | None = None
    scale_by_size: bool = True
    force_scale: float | None = None
    config_types: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._settle(
            **{kind: _sigma(kind, getattr(self, kind)) for kind in _KINDS},
            scale_by_size=flag("scale_by_size", self.scale_by_size),
            force_scale=None
            if self.force_scale is None
            else positive("force_scale", self.force_scale),
            config_types=freeze(
                {str(name): _overrides(name, given) for name, given in self.config_types.items()}
            ),
        )

    def _uses(self, kind: str) -> bool:
        return any((getattr(self, kind), *(own.get(kind) for own in self.config_types.values())))


def _sigma(kind: str, value: Any) -> float | None:
    if value is not None and value == 0:
        raise GAPError(f"the {kind} noise must be greater than zero. To switch it off, give None.")
    return None if value is None else positive(f"the {kind} noise", value)


def _overrides(name: str, given: Any) -> dict[str, float | None]:
    with located(f"config_types[{name!r}]"):
        if isinstance(given, Noise):
            return {kind: getattr(given, kind) for kind in _KINDS}
        if not isinstance(given, Mapping):
            raise GAPError("give a Noise, or a dictionary such as {'force': 0.2}.")
        return {one_of("kind of label", kind, _KINDS): _sigma(kind, given[kind]) for kind in given}


class Sigmas(NamedTuple):
    """σ for each label of a frame: (), (N, 3), (6,) and (N,); None for no label."""

    energy: Floats | None
    forces: Floats | None
    virial: Floats | None
    energies: Floats | None


def weigh(example: Example, noise: Noise) -> tuple[Example, Sigmas]:
    """Return the example less the labels that are switched off, and the others' sigmas."""
    sigma = {kind: getattr(noise, kind) for kind in _KINDS}
    sigma |= noise.config_types.get(example.config_type, {})
    if noise.force_scale and example.given_force is not None:
        heat = np.hypot(1, example.given_force / noise.force_scale)
        sigma = {kind: value and heat * value for kind, value in sigma.items()}
    info, arrays, n = example.atoms.info, example.atoms.arrays, len(example.atoms)
    size = np.sqrt(n) if noise.scale_by_size else 1.0
    energy = forces = virial = energies = None

    if example.energy is not None and sigma["energy"]:
        energy = _own(info, "energy_sigma", (), sigma["energy"] * size)
    if example.forces is not None and sigma["force"]:
        forces = _own(info, "force_sigma", (), sigma["force"])
        forces = _own(arrays, "force_atom_sigma", (n, 1), forces, example.counted)
        forces = _own(arrays, "force_component_sigma", (n, 3), forces, example.counted)
    if example.virial is not None and sigma["virial"]:
        virial = _own(info, "virial_sigma", (), sigma["virial"] * size)
        six = np.size(info.get("virial_component_sigma")) == 6
        virial = voigt(_own(info, "virial_component_sigma", (6,) if six else (3, 3), virial))
    if example.energies is not None and sigma["atom_energy"]:
        energies = np.full(n, sigma["atom_energy"])

    sigmas = Sigmas(energy, forces, virial, energies)
    if all(
        own is not None or getattr(example, name) is None for name, own in sigmas._asdict().items()
    ):
        return example, sigmas
    kept = replace(
        example,
        energy=None if energy is None else example.energy,
        forces=None if forces is None else example.forces,
        virial=None if virial is None else example.virial,
        energies=None if energies is None else example.energies,
    )
    return kept, sigmas


def _own(
    entries: Mapping[str, Any], key: str, shape: tuple[int, ...], default: Any, counted: Any = ...
) -> Floats:
    """Return the frame's own sigmas if it has them, else the default, in the given shape."""
    if key not in entries:
        return np.full(shape, default)
    sigmas = finite_array(key, np.ravel(entries[key]), int(np.prod(shape))).reshape(shape)
    if not (sigmas[counted] > 0).all():
        raise GAPError(f"{key} must be greater than zero. To leave a force out, use force_mask.")
    return sigmas
