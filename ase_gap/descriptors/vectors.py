"""A descriptor's output for one structure, as users get it."""

from dataclasses import dataclass

from ase_gap._support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Derivatives:
    """The Jacobian of I instances. Only the G pairs of instance and atom that interact are held.

    Attributes
    ----------
    instances, atoms : (G,) which instance moves with which atom, periodic images included.
    values : (G, 3, D) ∂x/∂(the atom's position), per Å.
    weights : (G, 3) the same for the cutoff weight c.
    values_by_strain, weights_by_strain : (I, 6, D) and (I, 6), for a homogeneous strain in the
        order xx, yy, zz, yz, xz, xy. Shears are engineering strains, as for ASE's stress.
    """

    instances: Ints
    atoms: Ints
    values: Floats
    weights: Floats
    values_by_strain: Floats
    weights_by_strain: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Vectors:
    """The I instances of a descriptor in a structure, each listed once.

    Attributes
    ----------
    values : (I, D) the vectors x.
    weights : (I,) their cutoff weights c.
    owners : (I, K) the atoms that share each instance's energy.
    jacobian : their `Derivatives`, if asked for.
    """

    values: Floats
    weights: Floats
    owners: Ints
    jacobian: Derivatives | None = None
