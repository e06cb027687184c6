"""Structures, labels and models that many tests share."""

import functools
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.singlepoint import SinglePointCalculator

from ase_gap import GAPCalculator, GAPModel, GAPTrainer, Term
from ase_gap.baselines import StillingerWeber
from ase_gap.baselines.learnt_charges import LearntCharges
from ase_gap.descriptors import Distance2b
from ase_gap.descriptors.deep.architecture import Architecture
from ase_gap.descriptors.deep.descriptor import DeepDescriptor
from ase_gap.descriptors.mixed_soap import MixedSOAP
from ase_gap.fitting.expansion import symmetric_kernel
from ase_gap.geometry.neighbours import Structure
from ase_gap.kernels import SquaredExponential
from ase_gap.model import FittedTerm

ROOT = Path(__file__).parents[1]
DATA = Path(__file__).parent / "data"
PUBLIC_DATA = Path(os.environ.get("ASE_GAP_DATA", ROOT.parent / "shared" / "data"))

PAIR = Term(Distance2b(cutoff=4.0), SquaredExponential(theta=0.6), n_sparse=15)
PAIR_STRING = "distance_2b cutoff=4 n_sparse=15 covariance_type=ard_se theta_uniform=0.6 delta=1"


def public_data(name):
    if not (PUBLIC_DATA / name).exists():
        pytest.skip(f"the public data set {name} is absent")
    return PUBLIC_DATA / name


def shaken(atoms, seed, rattle=0.12, strain=0.04):
    rng = np.random.default_rng(seed)
    atoms = atoms.copy()
    if atoms.cell.rank == 3:
        deformation = np.eye(3) + rng.normal(0, strain, (3, 3))
        atoms.set_cell(atoms.cell @ deformation, scale_atoms=True)
    atoms.positions += rng.normal(0, rattle, atoms.positions.shape)
    return atoms


def silicon(seed=0, repeat=1):
    return shaken(bulk("Si", cubic=True).repeat(repeat), seed, strain=0.02)


def copper(seed, rattle=0.04):
    return shaken(bulk("Cu", cubic=True).repeat(2), seed, rattle=rattle, strain=0.005)


def carbide(seed=0):
    """A small triclinic cell of Si and C that sees its own images."""
    atoms = shaken(bulk("SiC", "zincblende", 4.6).repeat((2, 1, 1)), seed)
    atoms.symbols[3] = "Si"
    return atoms


def _variant(atoms, pbc, cell=None):
    atoms.pbc = pbc
    if cell is not None:
        atoms.cell = atoms.cell * np.array(cell)[:, None]
    return atoms


def awkward_cells():
    unwrapped = carbide(4)
    unwrapped.positions += np.array([[3, 0, -2], [0, 0, 0], [-7, 5, 1], [0, 1, 0]]) @ unwrapped.cell
    skewed = carbide(5)
    skewed.cell = np.array([[1, 0, 0], [9, 1, 0], [-14, 6, 1]]) @ skewed.cell
    return {
        "triclinic": carbide(),
        "no cell": _variant(carbide(1), False, (0, 0, 0)),
        "boxed": _variant(carbide(1), False),
        "slab": _variant(carbide(2), (True, True, False)),
        "slab of two vectors": _variant(carbide(2), (True, False, True), (1, 0, 1)),
        "wire": _variant(carbide(3), (False, True, False), (0, 1, 0)),
        "unwrapped": unwrapped,
        "skewed": skewed,
        "left-handed": _variant(carbide(6), True, (1, -1, 1)),
        "tiny cell": shaken(bulk("Si", "sc", 2.1), 7),
        "one atom": Atoms("C"),
    }


def label(atoms, calculator, properties=("energy", "forces", "stress")):
    atoms = atoms.copy()
    results = {name: calculator.get_property(name, atoms) for name in properties}
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def silicon_set(count=8, calculator=None, first=0):
    return [label(silicon(first + seed), calculator or StillingerWeber()) for seed in range(count)]


def instances_of(descriptor, atoms):
    neighbours = descriptor.find_neighbours(Structure(atoms, descriptor.neighbour_cutoff))
    return neighbours, descriptor.instances(neighbours, descriptor.find_centres(neighbours))


def random_model(descriptor, kernel, samples=None, elements=("C", "Si")):
    """A model with arbitrary coefficients, which hides no error behind a good fit."""
    rng = np.random.default_rng(0)
    terms = []
    for own in descriptor.for_elements(elements):
        found = [instances_of(own, atoms)[1] for atoms in samples or (carbide(10), carbide(11))]
        symmetric = symmetric_kernel(kernel, own)
        points = np.concatenate([instances.values for instances in found])
        points = points[rng.permutation(len(points))[:11]]
        coefficients = rng.normal(size=len(points)) / np.sqrt(kernel.diagonal(points)) / 20
        terms.append(
            FittedTerm(
                descriptor=own,
                kernel=symmetric,
                sparse_points=points,
                sparse_weights=rng.uniform(0.5, 1, len(points)),
                coefficients=coefficients,
            )
        )
    model = GAPModel(terms=tuple(terms), e0={"H": 0.1, "C": -1.5, "N": 0.3, "O": -0.2, "Si": -0.7})
    # Forces of 1 eV/Å, so that absolute tolerances mean the same for every model.
    largest = np.abs(attach(samples[0] if samples else carbide(), model).get_forces()).max()
    scaled = [replace(term, coefficients=term.coefficients / largest) for term in terms]
    return replace(model, terms=tuple(scaled))


def mixed_soap():
    """Random channels for Si and C, more than one lane of them for l = 0."""
    mixing = np.random.default_rng(0).normal(0, 0.5, (2, 4, 15))
    mixing[:, 0] /= 1000  # against the weight of the centre
    blank = MixedSOAP.to_be_learnt(3.6, 4, (10, 3, 2))
    return replace(blank, species=["C", "Si"], mixing=mixing)


def small_network(l_max=(2, 2), by_pair=True):
    sizes = {"channels": 8, "products": 16, "hidden": 16, "features": 8, "intervals": 12}
    return Architecture(l_max=l_max, by_pair=by_pair, **sizes)


def deep_descriptor(l_max=(2, 2), by_pair=True, **sizes):
    """A random network for C and Si, with Morse curves."""
    architecture, rng = replace(small_network(l_max, by_pair), **sizes), np.random.default_rng(0)
    parameters = rng.normal(0, 0.25, architecture.count_parameters(2))
    morse = [[[0.3, 0.2], [0.1, 0.15]], [[0.1, 0.15], [0.2, 0.1]]]
    return DeepDescriptor(
        cutoff=3.6,
        architecture=architecture,
        species=["C", "Si"],
        parameters=parameters,
        morse=morse,
    )


def learnt_charges(**changes):
    """Random charges for C and Si, which depend strongly on the surroundings."""
    rng = np.random.default_rng(1)
    options = {"read_out": rng.normal(0, 2, (8, 5)), "offsets": rng.normal(0, 0.5, (2, 5))}
    options |= {"descriptor": replace(deep_descriptor((2,)), morse=None), "totals": (-2, 2)}
    return LearntCharges(**options | {"width": 0.8} | changes)


def attach(atoms, calculator):
    atoms = atoms.copy()
    atoms.calc = GAPCalculator(calculator) if isinstance(calculator, GAPModel) else calculator
    return atoms


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_same_predictions(first, second, atoms, tolerance=0):
    first, second = attach(atoms, first), attach(atoms, second)
    assert_close(first.get_potential_energy(), second.get_potential_energy(), tolerance)
    assert_close(first.get_forces(), second.get_forces(), tolerance)
    if atoms.cell.rank == 3:
        assert_close(first.get_stress(), second.get_stress(), tolerance)


def assert_matches_finite_differences(atoms, tolerance=1e-6):
    scale = max(1, np.abs(atoms.get_forces()).max())
    assert_close(atoms.get_forces(), calculate_numerical_forces(atoms, 1e-5), tolerance * scale)
    if atoms.cell.rank == 3:
        numerical = calculate_numerical_stress(atoms, 1e-6)
        assert_close(atoms.get_stress(), numerical, tolerance * max(1, np.abs(numerical).max()))


def gap_fit(directory, frames, *arguments):
    """Run QUIP's gap_fit, and return the path of its model."""
    pytest.importorskip("quippy")
    program = shutil.which("gap_fit", path=Path(sys.executable).parent) or "gap_fit"
    ase.io.write(directory / "train.xyz", frames)
    command = [program, "at_file=train.xyz", "gp_file=gap.xml", *arguments]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1500:] + done.stderr[-1500:]
    return directory / "gap.xml"


def quippy_calculator(path):
    return pytest.importorskip("quippy.potential").Potential(param_filename=str(path))


def forget_quips_basis():
    """QUIP keeps soap_turbo's basis until it meets another number of functions, as here."""
    text = "soap_turbo cutoff=3 l_max=0 alpha_max=1 atom_sigma=0.5 species_Z=14"
    pytest.importorskip("quippy.descriptors").Descriptor(text).calc(bulk("Si"))


def molecular_box(formulae, seed, length=7.0):
    """Distorted molecules in a skewed box, with their atoms shuffled and wrapped."""
    rng = np.random.default_rng(seed)
    atoms = Atoms(cell=length * (np.eye(3) + rng.normal(0, 0.04, (3, 3))), pbc=True)
    corners = np.array([(0, 0, 0), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1), (1, 0, 0)]) / 2
    for formula, corner in zip(formulae, corners, strict=False):
        part = molecule(formula)
        part.rotate(rng.uniform(0, 360), rng.normal(size=3))
        part.positions += corner @ atoms.cell + rng.normal(0, 0.04, (len(part), 3))
        atoms += part
    atoms.wrap()
    return atoms[rng.permutation(len(atoms))]


def warm_silicon(seed):
    return shaken(bulk("Si", cubic=True).repeat((2, 1, 1)), seed, rattle=0.08, strain=0.01)


@functools.cache
def crystal_frames():
    """Stillinger-Weber silicon that never left its crystal. A fit to it is full of holes."""
    return [label(warm_silicon(seed), StillingerWeber()) for seed in range(16)]


@functools.cache
def crystal_model():
    return GAPTrainer(preset="fast").fit(crystal_frames())


@functools.cache
def compact_model():
    return crystal_model().compact(crystal_frames(), tolerance=0.005)


#: For the tests that go beyond a model's data on purpose.
leans_on_the_fence = pytest.mark.filterwarnings("ignore:this run leans on the model's fence")
