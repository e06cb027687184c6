"""Random models with every kind of part that can be exported."""

import functools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase.build import bulk

from ase_gap import GAPCalculator, GAPModel
from ase_gap.baselines import ZBL
from ase_gap.data.labels import read_examples
from ase_gap.descriptors.distance_nb import SinglePair
from ase_gap.descriptors.overbonding import Overbonding
from ase_gap.fitting.fence.networks import boundaries_of_mixtures
from ase_gap.formats.quip.read_model import read_potential
from ase_gap.kernels import Polynomial
from ase_gap.model import FenceTerm
from ase_gap.model.novelty import Ellipsoid
from tests.baselines.test_hierarchies import COMPILED
from tests.descriptors.test_contracts import DESCRIPTORS, MODERN
from tests.formats.test_quip_files import CUBIC, GAUSSIAN, GLUE, over, pair_model
from tests.model.test_bounding_fence import RAMPS, fenced, with_floors
from tests.support import deep_descriptor, random_model


def of_two_elements(model):
    return replace(model, e0={"Si": -0.7, "C": -1.5})


def overbonding_fence(contacts=False):
    patterns = [[(1, 1, 2), (0, 3, 3)], [(2, 0, 2)]]
    counter = Overbonding(cutoff=3.5, species=["C", "Si"], patterns=patterns, contacts=contacts)
    ellipsoid = Ellipsoid(mean=np.zeros(1), axes=np.zeros((1, 1)))
    return FenceTerm(descriptor=counter, ellipsoid=ellipsoid, threshold=0.25, far_start=2, **RAMPS)


def deep():
    model = with_floors(random_model(deep_descriptor(), Polynomial(zeta=1)))
    return over_tables(replace(model, fence=(*model.fence, overbonding_fence())))


def deep_with_mixtures():
    model, examples = deep(), read_examples([bulk("Si"), bulk("C")], {})[0]
    return replace(model, boundaries=boundaries_of_mixtures(model, examples))


def over_tables(model):
    return replace(model, baseline=over(model, [COMPILED["table"](), ZBL()]).baseline)


def over_glue():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "glue.xml")).write_text(GLUE)
        return replace(pair_model(), baseline=read_potential(path, "IP Glue"))


def tabulated():
    parts = [random_model(DESCRIPTORS[name], GAUSSIAN) for name in ("2b", "3b")]
    parts.append(random_model(MODERN["density"], GAUSSIAN))
    terms = [term for part in parts for term in part.terms]
    return of_two_elements(replace(parts[0], terms=terms)).tabulate(tolerance=3)


def hierarchy():
    lower = over(tabulated(), COMPILED["zbl"]())
    return over(of_two_elements(random_model(DESCRIPTORS["soap"], CUBIC)), GAPCalculator(lower))


def of_kernels(descriptor, kernel):
    return lambda: random_model(descriptor, kernel)


_MAKERS = {
    "e0 alone": lambda: GAPModel(terms=(), e0={}),
    "compact": lambda: over_tables(fenced("all at once")),
    "deep": deep,
    "deep, with mixtures": deep_with_mixtures,
    "contacts": lambda: GAPModel(terms=(), e0={}, fence=(overbonding_fence(contacts=True),)),
    "deep, three rounds": of_kernels(deep_descriptor((1, 3, 2), by_pair=False), CUBIC),
    "deep, one round": of_kernels(deep_descriptor((2,), channels=24, products=32), CUBIC),
    "soap with floors": lambda: with_floors(random_model(DESCRIPTORS["soap"], CUBIC)),
    "soap, graded": lambda: with_floors(random_model(DESCRIPTORS["soap, scaled"], CUBIC)).unfenced,
    "soap, fractional": of_kernels(DESCRIPTORS["soap, two lanes"], Polynomial(zeta=2.5)),
    "soap, raw": of_kernels(DESCRIPTORS["soap, raw"], CUBIC),
    "soap, compressed": of_kernels(MODERN["soap, gto, sparse"], CUBIC),
    "soap, more species": of_kernels(replace(DESCRIPTORS["soap"], species=["C", "O", "Si"]), CUBIC),
    "pairs with powers": of_kernels(DESCRIPTORS["2b with powers and tail"], GAUSSIAN),
    "single pair": of_kernels(SinglePair(cutoff=4), GAUSSIAN),
    "density": of_kernels(MODERN["density, quintic"], GAUSSIAN),
    "over glue": over_glue,
    "hierarchy": hierarchy,
}
NAMES = list(_MAKERS)


@functools.cache
def model(name):
    return of_two_elements(_MAKERS[name]())
