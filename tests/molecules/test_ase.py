"""Atoms, calculators and learned models come in with their meaning, as ASE itself confirms."""

import copy
import os
import threading

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc100, fcc111
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms, FixBondLength
from ase.md.verlet import VelocityVerlet

import torchrare as tr
from torchrare import molecules as md


def slab():
    atoms = fcc100("Cu", (2, 2, 2), a=3.59, vacuum=5)
    add_adsorbate(atoms, "Cu", 1.7, "hollow")
    atoms.constraints = FixAtoms(mask=atoms.get_tags() == 2)
    atoms.info.clear()  # Extended XYZ warns that it cannot hold what the builder left there.
    atoms.set_masses([63.5] * 8 + [30.0])
    return atoms


def draws(dynamics, count):
    generator = torch.Generator().manual_seed(0)
    states = dynamics.sampler(dtype=torch.float64)(count, generator)
    return states, torch.randn(states[:, 0].shape, generator=generator, dtype=torch.float64)


class Spring(Calculator):
    """Holds each atom to the origin. Its `drift` grows with each use, as a warm start's error."""

    implemented_properties = ("energy", "forces")

    def __init__(self, drift=0.0, gain=1.0):
        super().__init__()
        self.drift, self.gain, self.calls = drift, gain, 0

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        q, self.calls = atoms.positions, self.calls + 1
        forces = -self.gain * q + self.drift * self.calls
        self.results = {"energy": (q**2).sum() / 2, "forces": forces}


def held_atom():
    return md.from_ase(Atoms("Ar", [[0.1, 0, 0]]))


def test_without_friction_the_path_is_that_of_ases_verlet():
    atoms = slab()
    atoms.calc = EMT()
    molecule = md.from_ase(atoms)
    dynamics = md.Langevin(molecule, 900, dt=0.005, friction=1e-12)
    assert dynamics.degrees_of_freedom == 15
    states, noise = draws(dynamics, 1)
    (theirs,) = md.to_ase(molecule, states)
    assert theirs.get_temperature() == pytest.approx(dynamics.kinetic_temperature(states), rel=1e-5)
    theirs.calc = EMT()
    theirs.set_momenta(theirs.get_momenta() + 2.5 * units.fs * theirs.get_forces())  # Half a step.
    VelocityVerlet(theirs, 5 * units.fs).run(15)
    for _ in range(15):
        states = dynamics.step(states, noise)
    assert np.abs(theirs.positions - atoms.positions).max() > 0.15
    np.testing.assert_allclose(10 * states[0, 0], theirs.positions, atol=1e-5)
    assert torch.equal(states[0, 0, :4], molecule.positions[:4])
    energy = theirs.get_potential_energy() / (units.kJ / units.mol)
    assert dynamics.potential(states[:, 0]) == pytest.approx(energy, rel=1e-5)


def cells():
    wire = Atoms("Au2", [[0, 0, 0], [1, 1, 1]], cell=[[0] * 3, [1, 3, 2], [0] * 3], pbc=[0, 1, 0])
    cluster = Atoms("Au2", [[0, 0, 0], [1, 1, 1]], cell=[3, 3, 3])
    return [slab(), fcc111("Cu", (2, 1, 2), vacuum=1), bulk("Cu") * (2, 1, 1), wire, cluster]


@pytest.mark.parametrize("atoms", cells(), ids=["100", "111", "primitive", "wire", "cluster"])
def test_distances_reach_images_along_periodic_directions_only(atoms):
    molecule, atoms = md.from_ase(atoms), atoms.copy()
    atoms.constraints = []
    for seed in range(8):
        atoms.rattle(6.0, seed=seed)
        found = md.distance(molecule, 0, 1)(md.read_frames(molecule, [atoms]))
        assert 10 * found == pytest.approx(atoms.get_distance(0, 1, mic=True), rel=1e-4)


def test_the_size_of_the_pool_does_not_change_a_result():
    class Local(Spring):  # As if from a notebook. It notes which process it is in.
        def calculate(self, atoms, properties, system_changes):
            if atoms.positions.max() > 50:
                raise ValueError(f"lost in process {os.getpid()}")
            super().calculate(atoms, properties, system_changes)

    results = []
    for workers in (1, 2):
        dynamics = md.Langevin(held_atom(), 900, dt=0.02, calculator=Local(1e-3), workers=workers)
        final = tr.FinalTime(dynamics, dynamics.sampler(), 3, lambda x: x[:, 0, 0, 0], 0.01)
        results.append(tr.monte_carlo(final, paths=24, keep_paths=True))
    assert torch.equal(results[0].paths.states, results[1].paths.states)
    assert results[0].provenance["problem"] == results[1].provenance["problem"]
    with pytest.raises(tr.TorchrareError, match="Local raised ValueError: lost in") as caught:
        dynamics.potential.force(torch.full((2, 1, 3), 9.0))
    assert f"process {os.getpid()}\n" not in str(caught.value)


def test_a_checkpoint_knows_its_calculator(tmp_path):
    def run(calculator):
        dynamics = md.Langevin(held_atom(), 900, calculator=calculator)
        final = tr.FinalTime(dynamics, dynamics.state(), 1, lambda x: x[:, 0, 0, 0], 0.01)
        return tr.monte_carlo(final, paths=4, checkpoint=tmp_path)

    assert run(Spring()).seconds == run(Spring()).seconds
    with pytest.raises(tr.TorchrareError, match="gain"):
        run(Spring(gain=1.01))


def test_a_calculator_with_files_has_an_empty_folder_for_each_structure(tmp_path, monkeypatch):
    class OnDisk(Spring):
        def write_input(self):
            open(os.path.join(self.directory, "restart"), "x").close()

        def calculate(self, *arguments):
            self.write_input()
            super().calculate(*arguments)

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    dynamics = md.Langevin(held_atom(), calculator=OnDisk())
    assert dynamics.step(*draws(dynamics, 3)).isfinite().all() and not list(tmp_path.iterdir())


def test_forces_that_are_no_gradient_warn_and_have_no_equilibrium():
    with pytest.warns(tr.errors.TorchrareWarning, match=r"0\.769 times its force") as caught:
        dynamics = md.Langevin(held_atom(), calculator=lambda: Spring(gain=1.3))
    assert caught[0].message.code == "forces-not-a-gradient"
    x = lambda states: states[:, 0, 0, 0]  # noqa: E731
    problem = tr.Transition(dynamics, dynamics.state(), lambda s: x(s) < 0, lambda s: x(s) > 1)
    with pytest.raises(tr.TorchrareError, match="not the gradient"):
        tr.free_energy(problem, x)


def test_what_is_not_supported_is_refused_by_name():
    bonded, flat, locked = slab(), Atoms("Ar", pbc=True), Spring()
    bonded.constraints, locked.lock = [FixBondLength(0, 1)], threading.Lock()
    for call, message in (
        (lambda: md.from_ase(bonded), "FixBondLengths is not supported"),
        (lambda: md.from_ase(flat), "does not span"),
        (lambda: md.from_ase([slab()]), "needs an ase.Atoms"),
        (lambda: held_atom().minimized(), "ase.optimize"),
        (lambda: md.Langevin(held_atom()), "Give calculator="),
        (lambda: md.Langevin(held_atom(), potential=EMT()), "Use calculator="),
        (lambda: md.Langevin(held_atom(), calculator="emt"), "must be an ASE calculator"),
        (lambda: md.Langevin(held_atom(), calculator=EMT()), "EMT raised"),
        (lambda: md.Langevin(held_atom(), calculator=locked), "cannot be copied"),
        (lambda: md.Langevin(held_atom(), calculator=Spring(gain=10)), "0.1 times its force"),
        (lambda: md.Langevin(held_atom(), calculator=Spring(gain=-1)), "not gradients"),
        (lambda: md.Langevin(held_atom(), calculator=Pairs(), workers=2), "whole batch"),
        (lambda: md.to_mdtraj(md.from_ase(bulk("Cu")), torch.zeros(1, 1, 3)), "orientation"),
    ):
        with pytest.raises(tr.TorchrareError, match=message):
            call()


@pytest.mark.parametrize("format", [None, "extxyz"])
def test_paths_go_back_to_ase(format, tmp_path):
    molecule = md.from_ase(atoms := slab())
    dynamics = md.Langevin(molecule, 900, dt=0.005, calculator=EMT())
    final = tr.FinalTime(dynamics, dynamics.sampler(), 2, lambda x: x[:, 0, 8, 2], 0.0)
    paths = tr.monte_carlo(final, paths=2, keep_paths=True).paths
    files = md.write_paths(molecule, paths, tmp_path, format=format)
    assert files[1].suffix == f".{format or 'traj'}" and (tmp_path / "weights.csv").exists()
    frames = ase.io.read(files[1], ":")
    assert [frame.info["time_ps"] for frame in frames] == pytest.approx([0, 0.005, 0.01])
    last = frames[-1]
    assert last.pbc.tolist() == [True, True, False] and np.allclose(last.cell, atoms.cell)
    assert last.constraints[0].index.tolist() == [0, 1, 2, 3] and last.get_masses()[8] == 30
    heat = float(dynamics.kinetic_temperature(paths[1])[2])
    assert last.get_temperature() == pytest.approx(heat, rel=1e-4)
    torch.testing.assert_close(md.read_frames(molecule, files[1]), paths[1][:, 0])


class Pairs(torch.nn.Module):
    """ASE's LennardJones(rc=3), from what a state of torch-sim holds. Its memory is `room`."""

    def __init__(self, room=99, gives_forces=False):
        super().__init__()
        self.epsilon = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))
        self.room, self.gives_forces, self.calls = room, gives_forces, []

    def forward(self, state):
        if state.n_systems > self.room:
            raise torch.OutOfMemoryError
        self.calls.append(state.n_systems)
        q = state.positions.requires_grad_() if self.gives_forces else state.positions
        first, second = (state.system_idx[:, None] == state.system_idx).nonzero().T
        turns = torch.cartesian_prod(
            *[torch.arange(-2.0, 3) if p else torch.zeros(1) for p in state.pbc]
        )
        shifts = turns.to(q) @ state.cell[state.system_idx[first]].mT
        squares = ((q[second] - q[first])[:, None] + shifts).square().sum(2)
        near = (squares > 0) & (squares < 9)
        six, edge = (4.0 / torch.where(near, squares, 9)) ** 3, (4 / 9) ** 3
        pairs = 2 * self.epsilon * (six**2 - six - edge**2 + edge).sum(1)
        pairs = pairs * state.atomic_numbers[first] / 29
        energy = q.new_zeros(state.n_systems).index_add(0, state.system_idx[first], pairs)
        forces = {"forces": -torch.autograd.grad(energy.sum(), q)[0]} if self.gives_forces else {}
        return {"energy": energy} | forces


@pytest.mark.parametrize("gives_forces", [False, True])
def test_a_model_gives_the_forces_of_its_ase_twin_in_chunks_that_fit(gives_forces):
    molecule = md.from_ase(fcc111("Cu", (2, 1, 2), vacuum=0.5))  # Skewed, and open along z.
    model = Pairs(room=5, gives_forces=gives_forces)
    learned, twin = (
        md.Langevin(molecule, calculator=calculator)
        for calculator in (model, LennardJones(sigma=2.0, epsilon=0.1, rc=3.0))
    )
    states, noise = draws(twin, 12)
    states[:, 0] += 0.01 * noise
    states[:, 0, 0] += 7 * molecule.box[1]  # A model sees it wrapped.
    model.calls.clear()
    torch.testing.assert_close(learned.step(states, noise), twin.step(states, noise))
    assert model.calls == [3, 3, 3, 3] and model.epsilon.grad is None
    model.room = 0
    with pytest.raises(tr.TorchrareError, match="does not fit"):
        learned.step(states, noise)


def test_a_method_calls_a_model_once_for_many_replicas():
    model = Pairs(room=999)
    molecule = md.from_ase(Atoms("Cu2", [[0, 0, 0], [2.3, 0, 0]]))
    for batch, calls in ((None, [128, 128]), (100, [100, 28] * 2)):
        dynamics = md.Langevin(molecule, calculator=(own := copy.deepcopy(model)), batch=batch)
        final = tr.FinalTime(dynamics, dynamics.sampler(), 2, md.distance(molecule, 0, 1), 0.23)
        own.calls.clear()
        tr.monte_carlo(final, paths=128)
        assert own.calls == calls
