"""Turn ace-jax's .yace, whose radial functions are tables, into one that LAMMPS's own pace reads.

Each table is expanded in the basis of Lysogorskiy et al., npj Comput. Mater. 7, 97 (2021):
g_0 = f and g_k = f (1 - T_k(x)) / 2, where f is a cosine that ends at the cutoff.
"""

import numpy as np
import yaml
from numpy.polynomial.chebyshev import chebvander

_SIZE, _DECAY, _SHORTEST = 16, 1.0, 1.7  # functions, their λ, and the Å from which they must match


class _Loader(yaml.CSafeLoader):
    """A pair of elements is a key, so lists must be tuples."""


_Loader.add_constructor(
    "tag:yaml.org,2002:seq", lambda own, node: tuple(own.construct_sequence(node, True))
)


def convert(source, target):
    """This is for one element."""
    model = yaml.load(source.read_text(), _Loader)
    bond = model["bonds"][0, 0]
    table, cutoff = bond.pop("radtable"), bond["rcut"]
    r = np.arange(len(table["gk"][0]["f"])) * model["deltaSplineBins"]
    x = 1 - 2 * (np.exp(-_DECAY * r / cutoff) - np.exp(-_DECAY)) / (1 - np.exp(-_DECAY))
    basis = (1 - chebvander(x, _SIZE - 1)) / 2
    basis[:, 0] = 1
    basis *= (1 + np.cos(np.pi * r / cutoff))[:, None] / 2

    def expanded(entry):
        return np.linalg.lstsq(basis[r > _SHORTEST], np.array(entry["f"])[r > _SHORTEST])[0]

    radial = np.zeros((bond["nradmax"], bond["lmax"] + 1, _SIZE))
    for entry in table["rnl"]:
        radial[entry["n"] - 1, entry["l"]] = expanded(entry)
    bond |= {"radbasename": "ChebExpCos", "radparameters": [_DECAY], "nradbasemax": _SIZE}
    bond["radcoefficients"] = radial.tolist()
    pair, *others = model["functions"][0]
    pairs = enumerate(expanded(table["gk"][0]).tolist(), start=1)
    model["functions"][0] = [pair | {"ns": [n], "ctildes": [value]} for n, value in pairs] + others
    target.write_text(yaml.dump(model, Dumper=yaml.CSafeDumper, default_flow_style=None))
