"""The one table of the kinds of label that a fit can use.

Reading, noise, rows, scores and reports all go by it, and a frame's rows follow its order.
"""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class LabelKind:
    """One kind of label. Its `name` is also that of the `Prediction` field that it is set against.

    Attributes
    ----------
    sources : each source that it can be read from, with its standard spellings. The source `s` is
        what the option ``s_key`` names.
    per_atom, per_direction : whether it has an entry for each atom, or for each of some directions
        in which the atoms may move.
    components : the shape of one entry.
    noise : the field of `Noise` that holds its sigma.
    own_sigmas : the keys by which a frame overrides that, from the coarsest to the finest.
    ase_property : what a potential must work out to predict it, if more than it always does.
    mask : the attribute of `Example` that marks the atoms that count, if some may be left out.
    usual : whether it is read without being asked for.
    unit : the unit in which it is scored.
    heading, scale, digits : the heading of its errors in tables, their factor and their decimals.
    """

    name: str
    sources: Mapping[str, tuple[str, ...]]
    per_atom: bool = False
    per_direction: bool = False
    components: tuple[int, ...] = ()
    noise: str
    own_sigmas: tuple[str, ...] = ()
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

    def shape(self, n_atoms: int, n_directions: int = 0) -> tuple[int, ...]:
        """Return the shape of this label for a frame of so many atoms and directions."""
        return (n_atoms,) * self.per_atom + (n_directions,) * self.per_direction + self.components


_KINDS = (
    LabelKind(
        name="energy",
        sources={"energy": ("energy",)},
        noise="energy",
        own_sigmas=("energy_sigma",),
        heading="energy (meV/atom)",
        digits=3,
    ),
    LabelKind(
        name="forces",
        sources={"forces": ("forces", "force")},
        per_atom=True,
        components=(3,),
        noise="force",
        own_sigmas=("force_sigma", "force_atom_sigma", "force_component_sigma"),
        mask="counted",
        unit="eV/Å",
        heading="force (eV/Å)",
        scale=1,
        digits=4,
    ),
    LabelKind(
        name="virial",
        sources={"virial": ("virial",), "stress": ("stress",)},
        components=(6,),
        noise="virial",
        own_sigmas=("virial_sigma", "virial_component_sigma"),
        ase_property="stress",
        heading="virial (meV/atom)",
    ),
    LabelKind(
        name="energies",
        sources={"energies": ("energies", "local_energy")},
        per_atom=True,
        noise="atom_energy",
        ase_property="energies",
        usual=False,  # they are no observable
        unit="eV",
        heading="per atom (meV)",
    ),
    LabelKind(
        name="hessian",
        sources={"hessian": ("hessian",)},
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
        sources={"local_property": ("local_property",)},
        per_atom=True,
        noise="local_property",
        own_sigmas=("local_property_sigma",),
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
#: The kind that each source gives.
SOURCES = {source: kind for kind in _KINDS for source in kind.sources}
USUAL_SOURCES = tuple(source for source, kind in SOURCES.items() if kind.usual)
OWN_SIGMAS = tuple(key for kind in _KINDS for key in kind.own_sigmas)
#: The kinds that are set against each atom's share of the energy.
ATOMS_SHARES = tuple(kind.name for kind in _KINDS if kind.ase_property == "energies")
