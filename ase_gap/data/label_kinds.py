"""The one table of the kinds of label that a fit can use.

Reading, noise, rows, scores and reports all go by it, and a frame's rows follow its order.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple


class Source(NamedTuple):
    """One form in which a kind of label can be given, such as a stress for a virial.

    Attributes
    ----------
    spellings : its standard names.
    quantity : what its unit measures, if units can be converted for it.
    weight_key : the key by which a frame weighs it alone, as in MACE and GPUMD.
    """

    spellings: tuple[str, ...]
    quantity: str = ""
    weight_key: str = ""


@dataclass(frozen=True, kw_only=True)
class LabelKind:
    """One kind of label. Its `name` is also that of the `Prediction` field that it is set against.

    Attributes
    ----------
    sources : each source that it can be read from. The source `s` is what ``s_key`` names.
    per_atom, per_direction : whether it has an entry for each atom, or for each of some directions
        in which the atoms may move.
    components : the shape of one entry.
    noise : the field of `Noise` that holds its sigma.
    own_sigmas : the keys by which a frame overrides that, from the coarsest to the finest.
    columns : those of these keys, and of its masks, that a frame keeps among its arrays.
    ase_property : what a potential must work out to predict it, if more than it always does.
    mask : the attribute of `Example` that marks the atoms that count, if some may be left out.
    usual : whether it is read without being asked for.
    unit : the unit in which it is scored.
    heading, scale, digits : the heading of its errors in tables, their factor and their decimals.
    """

    name: str
    sources: Mapping[str, Source]
    per_atom: bool = False
    per_direction: bool = False
    components: tuple[int, ...] = ()
    noise: str
    own_sigmas: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    ase_property: str = ""
    mask: str = ""
    usual: bool = True
    unit: str = "eV/atom"
    heading: str
    scale: int = 1000
    digits: int = 2

    @property
    def is_total(self) -> bool:
        """Whether it is a sum over the frame, whose sigma grows as √N and is scored per atom."""
        return not (self.per_atom or self.per_direction)

    @property
    def noise_option(self) -> str:
        """The command-line option that gives its sigma, if it is not one of the usual kinds."""
        return f"--{self.noise.replace('_', '-')}-noise"

    def shape(self, n_atoms: int, n_directions: int = 0) -> tuple[int, ...]:
        """Return the shape of this label for a frame of so many atoms and directions."""
        return (n_atoms,) * self.per_atom + (n_directions,) * self.per_direction + self.components


# Frames on disk list their pending unit factors in this order, so a new kind goes last.
_KINDS = (
    LabelKind(
        name="energy",
        sources={"energy": Source(("energy",), "energy", "config_energy_weight")},
        noise="energy",
        own_sigmas=("energy_sigma",),
        heading="energy (meV/atom)",
        digits=3,
    ),
    LabelKind(
        name="forces",
        sources={"forces": Source(("forces", "force"), "force", "config_forces_weight")},
        per_atom=True,
        components=(3,),
        noise="force",
        own_sigmas=("force_sigma", "force_atom_sigma", "force_component_sigma"),
        columns=("force_mask", "force_atom_sigma", "force_component_sigma"),
        mask="counted",
        unit="eV/Å",
        heading="force (eV/Å)",
        scale=1,
        digits=4,
    ),
    LabelKind(
        name="virial",
        sources={
            "virial": Source(("virial",), "virial", "config_virials_weight"),
            "stress": Source(("stress",), "stress", "config_stress_weight"),
        },
        components=(6,),
        noise="virial",
        own_sigmas=("virial_sigma", "virial_component_sigma"),
        ase_property="stress",
        heading="virial (meV/atom)",
    ),
    LabelKind(
        name="energies",
        sources={"energies": Source(("energies", "local_energy"), "energy")},
        per_atom=True,
        noise="atom_energy",
        ase_property="energies",
        usual=False,  # they are no observable
        unit="eV",
        heading="per atom (meV)",
    ),
    LabelKind(
        name="hessian",
        sources={"hessian": Source(("hessian",), "curvature")},
        per_direction=True,
        noise="hessian",
        own_sigmas=("hessian_sigma",),
        usual=False,  # each costs two more frames' work
        unit="eV/Å²",
        heading="curvature (eV/Å²)",
        scale=1,
        digits=4,
    ),
    LabelKind(
        name="local_property",
        sources={"local_property": Source(("local_property",))},
        per_atom=True,
        noise="local_property",
        own_sigmas=("local_property_sigma",),
        columns=("local_property_mask",),
        ase_property="energies",  # it is fitted as though it were the atom's energy
        mask="included",
        usual=False,
        unit="its own units",
        heading="local property",
        scale=1,
        digits=5,
    ),
)
KINDS = {kind.name: kind for kind in _KINDS}
#: Those that are fitted only when they are given a sigma.
OPTIONAL_KINDS = tuple(kind for kind in _KINDS if not kind.usual)
#: The kind that each source gives.
SOURCES = {source: kind for kind in _KINDS for source in kind.sources}
USUAL_SOURCES = tuple(source for source, kind in SOURCES.items() if kind.usual)
_FORMS = {source: kind.sources[source] for source, kind in SOURCES.items()}
STANDARD_NAMES = {source: form.spellings for source, form in _FORMS.items()}
QUANTITIES = {source: form.quantity for source, form in _FORMS.items() if form.quantity}
WEIGHTS = {source: form.weight_key for source, form in _FORMS.items() if form.weight_key}
COLUMNS = tuple(key for kind in _KINDS for key in kind.columns)
OWN_SIGMAS = tuple(key for kind in _KINDS for key in kind.own_sigmas)
#: The kinds that are set against each atom's share of the energy.
ATOMS_SHARES = tuple(kind.name for kind in _KINDS if kind.ase_property == "energies")
