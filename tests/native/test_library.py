"""libgap gives what the calculator does, through both of its ways in, and refuses bad calls."""

import functools
import json
from concurrent.futures import ThreadPoolExecutor
from ctypes import byref, c_void_p
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.neighborlist import neighbor_list

from ase_gap import GAPModel
from ase_gap.baselines import Coulomb
from ase_gap.potential import predict
from tests.formats.test_quip_files import over, pair_model
from tests.model.test_bounding_fence import ATOMS
from tests.model.test_grade import graded
from tests.native import library as gap
from tests.native.library import Native, Refused, assert_is_the_calculators
from tests.native.models import NAMES, model
from tests.support import (
    DATA,
    assert_close,
    awkward_cells,
    carbide,
    crystal_model,
    leans_on_the_fence,
    molecular_box,
    shaken,
)

pytestmark = [pytest.mark.slow, gap.needs_compiler, leans_on_the_fence]
RELEASED = json.loads((DATA / "released_models.json").read_text())
MANY_BODY = ["compact", "contacts", "deep", "deep, three rounds", "hierarchy"]


@functools.cache
def native(name, *flags):
    return Native(model(name), *flags)


@pytest.mark.parametrize("name", NAMES)
def test_every_result_is_the_calculators_in_every_kind_of_cell(name):
    for atoms in (ATOMS, *awkward_cells().values()):
        assert_is_the_calculators(native(name), model(name), atoms)


@pytest.mark.parametrize("name", ["compact", "deep", "soap with floors"])
def test_the_fence_acts_and_can_be_switched_off(name):
    on, off = (
        assert_is_the_calculators(native(name), model(name), ATOMS, f) for f in (True, False)
    )
    assert np.abs(on["forces"] - off["forces"]).max() > 0.1 and not off["fence_energies"].any()
    assert_close(on["energies"] - off["energies"], on["fence_energies"], 1e-10)


@pytest.mark.parametrize(
    "name", ["compact", "deep", "graded", "overbonding", "fenced", "boundary", "clamped", "risen"]
)
def test_released_models_can_be_exported(name):
    expected = RELEASED[f"format_1_{name}.h5"]
    loaded, atoms = GAPModel.load(DATA / f"format_1_{name}.h5"), Atoms(**expected["atoms"])
    found = assert_is_the_calculators(Native(loaded), loaded, atoms)
    assert_close(found["forces"], expected["forces"], 1e-9)


@pytest.mark.parametrize("contacts", [False, True])
def test_hydrogen_counts_only_in_the_total_of_bonds(contacts):
    loaded = GAPModel.load(DATA / "format_1_overbonding.h5")
    *others, part = loaded.fence
    counter = replace(part.descriptor, cutoff=2.7, contacts=contacts)
    loaded = replace(loaded, fence=(*others, replace(part, descriptor=counter)))
    crowded = molecular_box(["H3CNH2", "H2CO", "CH3CH2OH", "C5H5N"], 0, length=5.0)
    assert assert_is_the_calculators(Native(loaded), loaded, crowded)["fence_energies"].max() > 1


def test_the_released_exported_file_predicts_what_it_did():
    """This file and these numbers are never regenerated."""
    expected = json.loads((DATA / "format_1_exported.json").read_text())
    released = Native((DATA / "format_1.gap").read_bytes())
    found = released.compute(Atoms(**expected.pop("atoms")), gap.WITHOUT_COULOMB)
    for name, values in expected.items():
        assert_close(found[name], values, 1e-9)
    assert [released.ask("charge", n) for n in (0, 1)] == [0.4, -0.4]


@pytest.mark.parametrize("name", MANY_BODY)
def test_forces_and_virial_match_finite_differences(name):
    rng, atoms = np.random.default_rng(0), carbide()
    moves, strain = 1e-6 * rng.normal(size=(len(atoms), 3)), 1e-6 * rng.normal(size=(3, 3))

    def energy(sign):
        moved = atoms.copy()
        moved.positions += sign * moves
        moved.set_cell(atoms.cell @ (np.eye(3) + sign * strain), scale_atoms=True)
        return native(name).compute(moved)["energy"]

    found = native(name).compute(atoms)
    work = np.sum(found["forces"] * moves) + np.sum(found["virial"] * strain)
    assert (energy(-1) - energy(1)) / 2 == pytest.approx(work, rel=1e-6)


def cluster():
    atoms = shaken(carbide().repeat((3, 2, 2)), 2, strain=0)
    atoms.wrap()
    atoms.pbc = False
    return atoms


def potential_heat_flux(potential, atoms, velocities, step=1e-5):
    """Return d/dt Σ r_i e_i without the kinetic energy that atoms carry, from the calculator."""

    def moment(time):
        moved = atoms.copy()
        moved.positions += time * velocities
        return predict(potential, moved).energies @ moved.positions

    powers = np.sum(
        predict(potential, atoms).forces * velocities, axis=1
    )  # on the kinetic energies
    return (moment(step) - moment(-step)) / (2 * step) + powers @ atoms.positions


@pytest.mark.parametrize("name", MANY_BODY)
def test_the_heat_flux_is_the_rate_of_the_energy_moment(name):
    atoms = cluster()
    velocities = np.random.default_rng(0).normal(size=(len(atoms), 3))
    found, expected = (
        native(name).compute(atoms),
        potential_heat_flux(model(name), atoms, velocities),
    )
    exact, naive = (
        found["energies"] @ velocities + np.einsum("iab,ib->a", found[virials], velocities)
        for virials in ("centroid_virials", "virials")
    )
    scale = np.abs(expected).max()
    assert_close(exact, expected, 1e-6 * scale)
    assert np.abs(naive - expected).max() > 1e-3 * scale


def test_centroid_virials_of_a_crystal_are_those_deep_within_a_cluster():
    cell, deep = carbide(), native("deep")
    block = cell.repeat(9)
    block.pbc = False
    middle = len(block) // 2 - len(cell) // 2
    inside = deep.compute(block)["centroid_virials"][middle : middle + len(cell)]
    assert_close(deep.compute(cell)["centroid_virials"], inside, 1e-9)


def with_ghosts(atoms, reach):
    """Return the arguments of compute_domain, and each ghost's atom, from ASE's neighbour list."""
    centres, ends, shifts = neighbor_list("ijS", atoms, reach)
    images = {(atom, 0, 0, 0): atom for atom in range(len(atoms))}
    indices = np.array(
        [images.setdefault((j, *s), len(images)) for j, s in zip(ends, shifts, strict=True)]
    )
    originals, offsets = np.array(list(images))[:, 0], np.array(list(images))[:, 1:] @ atoms.cell
    lists = [indices[centres == atom] for atom in range(len(atoms))]
    return (
        len(atoms),
        atoms.numbers[originals],
        atoms.positions[originals] + offsets,
        lists,
    ), originals


@pytest.mark.parametrize("name", MANY_BODY)
@pytest.mark.parametrize("means", ["originals", "exchange"])
def test_a_callers_own_list_and_ghosts_give_the_same(name, means):
    atoms = carbide()
    given, originals = with_ghosts(atoms, native(name).ask("cutoff") + 1)

    def exchange(context, pointer, width, to_ghosts):
        assert width <= native(name).ask("exchange_width")
        values = np.ctypeslib.as_array(pointer, (len(originals), width))
        if to_ghosts:
            values[:] = values[originals]
        else:
            np.add.at(values, originals[len(atoms) :], values[len(atoms) :].copy())
        return 0

    found = native(name).compute_domain(*given, **{means: locals()[means]})
    for key, values in native(name).compute(atoms).items():
        if key in gap.COLUMNS:
            found[key], by_ghost = np.zeros_like(values), found[key]
            np.add.at(found[key], originals, by_ghost)
        assert_close(found[key], values, 1e-10)


def test_absent_atoms_are_not_seen_and_no_atoms_are_no_fault():
    atoms = ATOMS.copy()
    atoms.numbers[::5] = gap.ABSENT
    found, rest = native("deep").compute(atoms), native("deep").compute(atoms[atoms.numbers > 0])
    assert_close(found["energy"], rest["energy"], 1e-10)
    assert_close(found["forces"][atoms.numbers > 0], rest["forces"], 1e-10)
    assert not found["forces"][::5].any()
    assert native("deep").compute(Atoms())["energy"] == 0


def test_distant_atoms_cost_no_memory():
    apart = Atoms("SiC", [(0, 0, 0), (1e12, -1e18, 1e300)])
    lone = (native("deep").compute(apart[[n]])["energy"] for n in (0, 1))
    assert native("deep").compute(apart)["energy"] == pytest.approx(sum(lone))


def test_threads_share_a_model_and_keep_their_own_messages():
    frames = [shaken(carbide().repeat((n % 4 + 1, 2, 2)), n) for n in range(24)]
    for number, atoms in enumerate(frames[::3], start=20):
        atoms.numbers[0] = number

    def outcome(atoms):
        try:
            return native("deep").compute(atoms)["forces"].tobytes()
        except Refused as refusal:
            return refusal.args

    alone = list(map(outcome, frames))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(outcome, 4 * frames)) == 4 * alone
    assert len(set(alone)) == len(frames)


@pytest.mark.parametrize("name", MANY_BODY)
def test_single_precision_is_close(name):
    single = native(name, "-DGAP_SINGLE_PRECISION", "-O0")
    found, exact = single.compute(ATOMS), native(name).compute(ATOMS)
    assert single.library.gap_is_single_precision() and not gap.library().gap_is_single_precision()
    for key in ("energies", "forces", "centroid_virials"):
        assert 0 < np.abs(found[key] - exact[key]).max() < 1e-3 * np.abs(exact[key]).max()


def test_single_precision_keeps_the_grade_and_refuses_what_it_would_get_wrong():
    flags, deep = ("-DGAP_SINGLE_PRECISION", "-O0"), model("deep")
    tight = graded(deep.without_fence(), [shaken(ATOMS, seed, 0.01, 0) for seed in range(3)])
    exact = Native(tight).compute(ATOMS)["grades"]
    assert_close(Native(tight, *flags).compute(ATOMS)["grades"], exact, 1e-3 * exact.max())
    with pytest.raises(Refused, match="too much for single precision"):
        Native(crystal_model(), *flags)


def changed(**changes):
    atoms = carbide()
    for name, value in changes.items():
        getattr(atoms, name)[1] = value
    return atoms


@pytest.mark.parametrize(
    ("atoms", "status", "said"),
    [
        (changed(numbers=8), gap.BAD_ARGUMENT, r"atomic number 8\. .*: Si \(14\) C \(6\)"),
        (changed(numbers=-7), gap.BAD_ARGUMENT, "atomic number -7"),
        (changed(positions=np.nan), gap.BAD_STRUCTURE, "NaN"),
        (changed(positions=1e12), gap.BAD_STRUCTURE, "far outside the cell"),
        (changed(positions=carbide().positions[0]), gap.BAD_STRUCTURE, "[01] and [01] coincide"),
        (changed(cell=0), gap.BAD_STRUCTURE, "zero, parallel or not finite"),
        (changed(cell=carbide().cell[0]), gap.BAD_STRUCTURE, "zero, parallel or not finite"),
        (Atoms("Si", cell=[1e-3] * 3, pbc=True), gap.BAD_STRUCTURE, "too thin"),
    ],
)
def test_a_bad_structure_is_named(atoms, status, said):
    with pytest.raises(Refused, match=said) as refusal:
        native("compact").compute(atoms)
    assert refusal.value.args[0] == status


def test_a_bad_call_is_named():
    (n_own, numbers, positions, lists), originals = with_ghosts(carbide(), 5)
    atoms, domain = (n_own, numbers, positions), native("deep").compute_domain
    for call, said in (
        (lambda: domain(*atoms, lists), "Give originals or exchange"),
        (lambda: domain(*atoms, lists, exchange=lambda *_: 1), "exchange function failed"),
        (lambda: domain(*atoms, lists, originals + 1), "the original of a ghost"),
        (lambda: domain(*atoms, [[len(numbers)] for _ in lists], originals), "They start at 0"),
        (lambda: domain(len(numbers) + 1, numbers, positions, lists), "n_own"),
        (lambda: native("deep").compute(carbide(), options=4), "option is unknown"),
        (lambda: native("density").compute(carbide(), wanted=["grades"]), "no extrapolation grade"),
        (lambda: native("deep").check(native("deep").ask("compute_domain", None, 0, None)), "give"),
    ):
        with pytest.raises(Refused, match=said) as refusal:
            call()
        assert refusal.value.args[0] == gap.BAD_ARGUMENT


def test_the_coulomb_energy_is_never_left_out_unasked():
    charged = replace(
        over(pair_model(), Coulomb({"C": -1, "Si": 1}, width=0.7)), e0={"C": 0, "Si": 1}
    )
    loaded = Native(charged)
    assert [loaded.ask("charge", n) for n in range(3)] == [-1, 1, 0]
    assert loaded.ask("charge_width") == 0.7 and native("deep").ask("charge_width") == -1
    with pytest.raises(Refused, match="pass GAP_WITHOUT_COULOMB"):
        loaded.compute(carbide())
    found = loaded.compute(carbide(), gap.WITHOUT_COULOMB)
    assert_close(found["forces"], predict(charged.short_range, carbide()).forces, 1e-9)


def test_a_bad_file_is_named(tmp_path):
    whole = (DATA / "format_1.gap").read_bytes()
    for name, content, said in (
        ("absent", None, "cannot be read (No such file"),
        ("empty", b"", "cut short"),
        ("hdf5", (DATA / "format_1.h5").read_bytes(), "Write one with `ase-gap export`"),
        ("half", whole[: len(whole) // 2], "truncated or damaged"),
        ("flipped", whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:], "checksum is wrong"),
        ("text", whole.replace(b"\n", b"\r\n"), "sent as text"),
        ("later", whole.replace(b"format 1\n", b"format 2\n"), "newer than this libgap"),
    ):
        if content is not None:
            (tmp_path / name).write_bytes(content)
        handle = c_void_p(1)
        assert gap.library().gap_load(bytes(tmp_path / name), byref(handle)) == gap.BAD_FILE
        message = gap.library().gap_message().decode()
        assert message.startswith(f"{tmp_path / name}: ") and said in message and not handle
