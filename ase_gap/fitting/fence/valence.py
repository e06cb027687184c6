"""The fence against more covalent bonds than the data show."""

from collections.abc import Sequence

import numpy as np

from ase_gap.data.labels import Example
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.overbonding import Overbonding
from ase_gap.fitting.automatic import is_molecular
from ase_gap.model import FenceTerm, GAPModel
from ase_gap.model.novelty import Ellipsoid

_COVALENT = "H", "B", "C", "N", "O", "F", "P", "S", "Cl", "Br", "I"
_SPARE_BONDS, _ENERGY_OF_A_BOND = 0.25, 4.0  # what an atom may have over its patterns, and in eV
_IN_A_SOLID = 1.0  # eV; there many half bonds add up, and would make the wall too stiff for MD
_KNEE = 10.0  # eV


def against_overbonding(model: GAPModel, examples: Sequence[Example]) -> list[FenceTerm]:
    """Return what keeps a model from giving an atom more covalent bonds than the data show.

    Frames of whole molecules never show that valence saturates, so a network may give an amine's
    nitrogen a fourth bond, and gain several eV by it. Its features find too little novelty in that.
    Between molecules the pull begins well before the bond, so close contacts count too.
    A mixed SOAP of molecules needs this as well, since its ramps stand far out.
    """
    species = [element for element in model.elements if element in _COVALENT]
    descriptors = [term.descriptor for term in model.terms]
    is_deep = any(isinstance(descriptor, DeepDescriptor) for descriptor in descriptors)
    is_mixed = any(descriptor.has_arbitrary_scale for descriptor in descriptors)
    if not species or not (is_deep or (is_mixed and is_molecular(species))):
        return []
    is_inorganic = "H" not in species and len(species) < len(model.elements)
    slope = _IN_A_SOLID if is_inorganic else _ENERGY_OF_A_BOND
    frames = (example.atoms for example in examples)
    part = FenceTerm(
        descriptor=Overbonding.beyond(frames, species, contacts=not is_inorganic),
        ellipsoid=Ellipsoid(mean=np.zeros(1), axes=np.zeros((1, 1))),
        threshold=_SPARE_BONDS,
        slope=slope,
        far_start=_SPARE_BONDS + 2,
        far_width=1.0,
        far_slope=slope,
        knee=_KNEE,
    )
    return [part]
