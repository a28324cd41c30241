"""Committors fitted to data that NumPy made, against the committor of the same chain on a grid."""

import warnings
from functools import cache

import numpy as np
import openmm
import pytest
import torch

import torchrare as tr
from torchrare import molecules as md
from torchrare.committor import fit_committor
from torchrare.errors import TorchrareWarning

BETA, DT = 2.0, 0.01
SETS = (lambda x: x[:, 0] <= -0.9, lambda x: x[:, 0] >= 0.9)
GRID = np.linspace(-0.7, 0.7, 15)


def mean_step(x):
    return x - DT * (4 * x**3 - 4 * x + 0.6)  # Tilted, so that q(0) is not 1/2.


def walk(starts, frames, seed):
    rng, path = np.random.default_rng(seed), [starts]
    for _ in range(frames - 1):
        path.append(mean_step(path[-1]) + rng.normal(0, (2 * DT / BETA) ** 0.5, len(starts)))
    return np.stack(path, 1)[..., None]


@cache
def truth():
    x = np.arange(-1.5975, 1.6, 0.005)
    kernel = np.exp(-((x - mean_step(x)[:, None]) ** 2) * BETA / (4 * DT))
    kernel, free = kernel / kernel.sum(1, keepdims=True), np.abs(x) < 0.9
    q = np.linalg.solve(np.eye(free.sum()) - kernel[free][:, free], kernel[free][:, x > 0.9].sum(1))
    return lambda points: np.interp(points, x[free], q)


def error(committor, states=None):
    states = torch.tensor(GRID).float()[:, None] if states is None else states
    return float(np.sqrt(np.mean((committor.q(states).numpy() - truth()(GRID)) ** 2)))


def codes(committor):
    return [warning.code for warning in committor.warnings]


def shots(count, fired, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-0.85, 0.85, count)
    return x[:, None], rng.binomial(fired, truth()(x)), fired


def test_long_trajectories():
    paths = walk(np.repeat([-1.0, 1.0], 8), 12_000, seed=0)
    committor = fit_committor(SETS, trajectories=list(paths), hidden=(6,))
    outcomes = float(committor.history["outcomes_on_barrier"])
    assert outcomes > 150 and not committor.warnings
    assert error(committor) < 2 * 0.5 / outcomes**0.5
    assert committor(torch.tensor([[-1.1]])) < -3 < 3 < committor(torch.tensor([[1.1]]))


def test_short_trajectories_that_mostly_reach_no_set():
    """Those that end in a set, taken alone, would make q a step."""
    paths = walk(np.linspace(-0.89, 0.89, 1200), 12, seed=1)
    assert (np.abs(paths).max(1) < 0.9).mean() > 0.55
    problem = tr.Transition(tr.Overdamped(lambda x: x[:, 0], BETA, DT), [0.0], *SETS)
    committor = fit_committor(problem, trajectories=paths, hidden=(6,))
    outcomes = float(committor.history["outcomes_on_barrier"])
    assert outcomes > 200 and not committor.warnings
    assert error(committor) < 2 * 0.5 / outcomes**0.5


def test_shots_alone_give_a_committor_that_splitting_can_use(tmp_path):
    committor = fit_committor(shots=shots(300, 10, seed=2), hidden=(6,))
    assert error(committor) < 4 * 0.5 / 1000**0.5 and not committor.warnings
    committor.save(tmp_path / "q.safetensors")
    assert error(tr.Committor.load(tmp_path / "q.safetensors")) == error(committor)


def test_positions_stand_for_states_with_momenta():
    dynamics = tr.Underdamped(lambda q: q[:, 0] ** 2, BETA, DT, 1.0)
    sets = [lambda x, test=test: test(x[:, 0]) for test in SETS]
    committor = fit_committor(
        tr.Transition(dynamics, [[0.0], [0.0]], *sets), shots=shots(300, 10, seed=2), hidden=(6,)
    )
    assert error(committor, torch.tensor([[[x], [5.0]] for x in GRID]).float()) < 0.063
    slow = tr.Transition(dynamics, [[0.0], [0.0]], lambda x: sets[0](x) | (x[:, 1, 0] > 1), sets[1])
    with pytest.raises(tr.TorchrareError, match="sets read momenta"):
        fit_committor(slow, shots=shots(30, 10, seed=2))


def test_data_that_cannot_place_the_barrier_warn():
    x, hits, fired = shots(300, 1, seed=3)
    far = np.abs(x[:, 0]) > 0.7
    with pytest.warns(tr.errors.TorchrareWarning, match="hardly place"):
        assert codes(fit_committor(shots=(x[far], hits[far]), hidden=(4,))) == ["few-outcomes"]
    shuffled = np.random.default_rng(0).permutation(hits)
    assert codes(fit_committor(shots=(x, shuffled, fired), hidden=(4,))) == ["no-skill"]


@pytest.mark.parametrize(
    ("problem", "data", "message"),
    [
        (SETS, {}, "nothing to fit"),
        (None, {"trajectories": np.zeros((5, 1))}, "need the sets"),
        (SETS, {"trajectories": np.linspace(-1, 1, 9)[:, None]}, "enters A from outside"),
        (SETS, {"trajectories": [np.zeros((5, 1)), np.zeros((5, 2))]}, "must have the shape"),
        (SETS, {"trajectories": np.full((5, 1), np.nan)}, "Trajectory 0 holds a NaN"),
        (SETS, {"trajectories": "run.xtc"}, "only the problem of a molecule"),
        (None, {"shots": (np.zeros((2, 1)), [0.3, 1.0])}, "State 0 has 0.3 hits of 1"),
        (None, {"shots": (np.zeros((2, 1)), [1, -1])}, "State 1 has -1 hits"),
        (None, {"shots": (np.zeros((2, 1)), [1, 0, 1], 2)}, "as many numbers"),
    ],
)
def test_bad_data_is_refused(problem, data, message):
    with pytest.raises(tr.TorchrareError, match=message):
        fit_committor(problem, **data)


def test_files_of_a_molecule_give_the_committor_of_their_arrays(tmp_path):
    molecule = md.polyalanine(1)
    dynamics, span = md.Langevin(molecule), md.distance(molecule, 0, 21)
    paths = torch.from_numpy(walk(np.linspace(-0.8, 0.8, 3), 400, seed=4)).float()
    positions = molecule.positions.float().repeat(3, 400, 1, 1)
    positions[:, :, 21] = positions[:, :, 0] + (2 + paths) * torch.tensor([1.0, 0, 0])
    sets = md.region((span, None, 1.1)), md.region((span, 2.9, None))
    problem = tr.Transition(dynamics, dynamics.sampler(), *sets)
    md.to_mdtraj(molecule, positions[0]).save(str(tmp_path / "a.dcd"))
    md.to_mdtraj(molecule, positions[1]).save(str(tmp_path / "b.trr"))
    sources = [tmp_path / "a.dcd", str(tmp_path / "b.trr"), md.to_mdtraj(molecule, positions[2])]
    fits = [
        fit_committor(problem, trajectories=data, features={"span": span}, hidden=(3,))
        for data in (sources, list(positions))
    ]
    states = dynamics.at_positions(positions[:, ::20].flatten(0, 1))
    assert fits[0].q(states).std() > 0.2
    torch.testing.assert_close(fits[0].q(states), fits[1].q(states), atol=0.01, rtol=0)
    assert "DISTANCE ATOMS=1,22" in fits[0].export(tmp_path / "q.ptc")[1].read_text()

    with pytest.raises(tr.TorchrareError, match="as a trajectory of 32 atoms"):
        md.read_frames(md.polyalanine(2), sources[0])
    sources[2].topology.atom(0).element = sources[2].topology.atom(5).element
    with pytest.raises(tr.TorchrareError, match="in the same order"):
        md.read_frames(md.polyalanine(1), sources[2])


def test_a_wrapped_trajectory_is_made_whole_and_keeps_boxes_that_change():
    molecule = md.polyalanine(1)
    frames = md.to_mdtraj(molecule, molecule.positions.repeat(2, 1, 1))
    widths = np.array([2.0, 2.1])[:, None, None]
    frames.unitcell_vectors = widths * np.eye(3)
    frames.xyz = (frames.xyz - frames.xyz[:, 8:9]) % widths
    assert md.rmsd(molecule)(torch.tensor(frames.xyz)).min() > 0.5
    assert md.rmsd(molecule)(md.read_frames(molecule, frames)).max() < 1e-3
    system = openmm.System()
    for _ in range(molecule.atoms):
        system.addParticle(12)
    boxed = md.Molecule(system, molecule.positions, molecule.topology, box=2.0)
    assert md.read_frames(boxed, frames[0]).shape == (1, 22, 3)
    assert md.read_frames(boxed, frames)[:, -1, 2].tolist() == pytest.approx([2.0, 2.1])


def test_data_far_from_the_origin_keep_their_precision():
    starts, hits = np.array([[0.1], [0.4]]), [10, 90]
    for origin in (0.0, 1e7):  # At 1e7, float32 makes the two states one.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TorchrareWarning)
            committor = fit_committor(shots=(origin + starts, hits, 100), hidden=(2,))
        assert committor.q(origin + starts).tolist() == pytest.approx([0.1, 0.9], abs=0.05)


def test_an_array_of_several_trajectories_is_not_blamed_on_the_sets():
    with pytest.raises(tr.TorchrareError, match=r"list\(array\)"):
        fit_committor(SETS, trajectories=walk(GRID, 5, 0))
