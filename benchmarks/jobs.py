"""The measurements. Each imports only what it measures, and prints one line of JSON."""

import json
import sys
import time

import numpy as np


def calculator_for(program, path):
    if program == "QUIP":
        from quippy.potential import Potential

        return Potential(param_filename=path)
    if program == "jgap":
        import jgap

        jgap.set_num_threads(1)
        return jgap.JGAPCalculator(jgap.load_potential(path))
    from ase_gap import GAPCalculator

    return GAPCalculator(path)


def evaluate(calculator, atoms):
    atoms.calc = calculator
    stress, forces = atoms.get_stress(), atoms.get_forces()
    return atoms.get_potential_energy(), forces, stress


def mean_time(work, length):
    """Call `work` until about `length` seconds have passed. Return its mean time, and a result."""
    start, calls, spent = time.perf_counter(), 0, 0.0
    while calls == 0 or spent + spent / calls / 2 < length:
        result, calls = work(), calls + 1
        spent = time.perf_counter() - start
    return spent / calls, result


def predict(length, program, path, e0=0.0):
    """Energy, forces and stress through ASE, over the test frames."""
    import ase.io

    labelled = ase.io.read("test.xyz", ":")
    frames = [atoms.copy() for atoms in labelled]
    calculator = calculator_for(program, path)
    evaluate(calculator, frames[-1])
    seconds, results = mean_time(lambda: [evaluate(calculator, one) for one in frames], length)
    sizes = np.array([len(atoms) for atoms in frames])
    energies = np.array([result[0] for result in results]) + e0 * sizes
    forces = np.concatenate([result[1] for result in results])
    energy_errors = (energies - [atoms.get_potential_energy() for atoms in labelled]) / sizes
    force_errors = forces - np.concatenate([atoms.get_forces() for atoms in labelled])
    return {
        "seconds": seconds,
        "microseconds": 1e6 * seconds / sizes.sum(),
        "energy_mae": 1000 * np.abs(energy_errors).mean(),
        "force_mae": np.abs(force_errors).mean(),
        "force_rmse": np.sqrt(np.mean(force_errors**2)),
        "forces": forces.tolist(),
    }


def jgap_fit(e0, energy_sigma, force_sigma):
    """Workload B in jgap's terms."""
    import jgap

    jgap.set_num_threads(1)
    frames = jgap.read_atoms("train.xyz", forces="forces")
    for frame in frames:
        frame.energy -= e0 * len(frame.positions)
    sigmas = jgap.PerConfigTypeSigmas(energy=energy_sigma, force=force_sigma, virials=1.0)
    settings = jgap.StandardGapParams(
        default_2b=jgap.StandardGap2bParams(
            cutoff=5.4, cutoff_width=1.0, n_sparse=30, energy_scale=2.0, length_scale=1.0
        ),
        default_3b=jgap.StandardGap3bParams(
            cutoff=4.1, cutoff_width=0.5, n_sparse=500, energy_scale=0.1, length_scale=1.0
        ),
        default_eam=None,
    )
    rules = jgap.PerConfigTypeRegularizationRules(sigmas).determine_for_all(frames)
    jgap.standard_gap_fit("peer.jgap.h5", frames, rules, settings)
    return {}


def jgap_tabulate():
    import jgap

    jgap.standard_tabulation("peer.jgap.h5", "peer")
    return {}


def dgemm():
    matrix = np.random.default_rng(0).random((1500, 1500))
    return {"gigaflops": 2 * 1500**3 / mean_time(lambda: matrix @ matrix, 2)[0] / 1e9}


def crystal(path, repeat, length, uncertainty=False):
    """The mean time of a step of rattled silicon, neighbour search included."""
    from ase.build import bulk

    from ase_gap import GAPCalculator

    atoms = bulk("Si", cubic=True).repeat(repeat)
    calculator = GAPCalculator(path, uncertainty=uncertainty)
    evaluate(calculator, bulk("Si"))
    atoms.rattle(0.1)
    rng = np.random.default_rng(0)

    def step():
        atoms.positions += rng.uniform(1, 2, 3)
        evaluate(calculator, atoms)

    step()
    seconds = mean_time(step, length)[0]
    return {"seconds": seconds, "microseconds": 1e6 * seconds / len(atoms)}


def first_forces(path):
    """The process's own time is the measurement."""
    from ase import Atoms

    evaluate(
        calculator_for("ase_gap", path), Atoms("Si2", np.eye(3)[:2] * 1.6, cell=[5] * 3, pbc=True)
    )
    return {}


def operations(path, frames_path):
    """Count the floating-point operations that the matrix products of SOAP and QR must do."""
    from ase_gap import GAPModel, read_frames
    from ase_gap.descriptors.spectrum_descriptor import SpectrumDescriptor
    from ase_gap.geometry.neighbours import Structure

    model, frames = GAPModel.load(path), read_frames(frames_path)
    atoms, size = sum(map(len, frames)), sum(term.size for term in model.terms)
    predicting, fitting = 0, 2 * (3 * atoms + len(frames)) * size**2
    for term in (term for term in model.terms if isinstance(term.descriptor, SpectrumDescriptor)):
        for frame in frames:
            near = Structure(frame, term.descriptor.cutoff).neighbours(term.descriptor.cutoff)
            counts = near.counts[term.descriptor.find_centres(near)]
            predicting += 4 * term.sparse_points.size * len(counts)
            fitting += 2 * term.sparse_points.size * int(3 * counts.sum() + len(counts))
    return {"fit": fitting, "per_atom": predicting / atoms}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
