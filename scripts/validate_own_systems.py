"""Check systems from other programs against those programs. Name the parts, or none for all.

adatom   A hop on Cu(100) under EMT, against ASE's own Langevin.
chgnet   The pretrained CHGNet in batches, against its calculator. It needs `pip install chgnet`.
profile  A dimer in a periodic fluid: free_energy through OpenMM, against OpenMM's own integrator.
flux     The same for reactive_flux.
time     The same for estimate_time, on a committor that is fitted to OpenMM's trajectory.
"""

import math
import time
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import openmm
import torch
from ase import units
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin
from benchmarks._molecules import copper_adatom
from parts import run_parts
from torch import Tensor
from validate_molecules import compare, measured

import torchrare as tr
from torchrare import molecules as md
from torchrare.molecules.openmm_access import plain
from torchrare.results.estimates import from_runs

HOT, HOP, HOPS = 1500.0, 0.19, 80  # K; and nm, which is halfway from the bridge to the next hollow.
SHORT, LONG = 0.35, 0.49  # The dimer's sets, in nm.


def mean_of(name: str, values: Any, steps: int) -> tr.Estimate:
    return from_runs(torch.as_tensor(values), method=name, quantity="time", steps=steps)


def adatom() -> bool:
    atoms = copper_adatom()
    molecule = md.from_ase(atoms)
    dynamics = md.Langevin(molecule, HOT, dt=0.01, friction=10, calculator=EMT())

    def hopped(states: Tensor) -> Tensor:
        return (states[:, 0, -1, :2] - molecule.positions[-1, :2]).abs().amax(1) > HOP

    def by_torchrare() -> tr.Estimate:
        problem = tr.Transition(dynamics, dynamics.sampler(), None, hopped, horizon=10**6)
        paths = tr.monte_carlo(problem, paths=HOPS, keep_paths=True, thin=10)
        assert paths.paths is not None
        heats["torchrare"] = [dynamics.kinetic_temperature(x[3:]).tolist() for x in paths.paths]
        return mean_of("torchrare", paths.paths.durations, paths.steps)

    def by_ase() -> tr.Estimate:
        rng, steps = np.random.default_rng(0), []
        for _ in range(2 * HOPS):
            own, heat = atoms.copy(), []
            own.calc, spread = EMT(), np.sqrt(own.get_masses()[:, None] * units.kB * HOT)
            own.set_momenta(spread * rng.normal(size=(len(own), 3)))
            bath: Any = {
                "temperature_K": HOT,
                "friction": 0.01 / units.fs,
                "fixcm": False,
                "rng": rng,
            }
            for step, _ in enumerate(Langevin(own, 10 * units.fs, **bath).irun(10**6)):
                heat += [own.get_temperature()] * (step >= 30 and step % 10 == 0)
                if np.abs(own.positions - atoms.positions)[-1, :2].max() > 10 * HOP:
                    break
            steps.append(step)
            heats["ASE"].append(heat)
        return mean_of("ASE", 0.01 * np.array(steps), sum(steps))

    heats: dict[str, list[list[float]]] = {"ASE": []}
    agree = compare(measured("Hop, ps, torchrare", by_torchrare), measured("ASE", by_ase))
    for name, paths in heats.items():
        found = np.concatenate(paths)
        print(f"  {name}: kinetic temperature {found.mean():.0f} K of {HOT:.0f}")
    return agree


class BatchedCHGNet(torch.nn.Module):
    """CHGNet behind torch-sim's interface."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network, self.calls = network, 0

    def forward(self, state: Any) -> dict[str, Tensor]:
        from pymatgen.core import Structure

        numbers = state.atomic_numbers.view(state.n_systems, -1)
        graphs = [
            self.network.graph_converter(
                Structure(cell.numpy(), z.tolist(), q.numpy(), coords_are_cartesian=True)
            )
            for cell, z, q in zip(
                state.row_vector_cell,
                numbers,
                state.positions.view(len(numbers), -1, 3),
                strict=True,
            )
        ]
        output, self.calls = self.network(graphs, task="ef"), self.calls + 1
        return {"energy": output["e"] * numbers.shape[1], "forces": torch.cat(output["f"])}


def chgnet() -> bool:
    from chgnet.model import CHGNet, CHGNetCalculator

    network = CHGNet.load(use_device="cpu", verbose=False).eval()
    atoms = copper_adatom()
    atoms.pbc = True  # CHGNet knows no other kind of cell.
    molecule, model = md.from_ase(atoms), BatchedCHGNet(network)
    ends = []
    for calculator in (model, CHGNetCalculator(network, use_device="cpu")):
        dynamics = md.Langevin(molecule, 500, dt=0.005, friction=10, calculator=calculator)
        final = tr.FinalTime(dynamics, dynamics.sampler(), 5, lambda x: x[:, 0, -1, 2], 0.0)
        model.calls, began = 0, time.process_time()
        paths = tr.monte_carlo(final, paths=32, keep_paths=True).paths
        assert paths is not None
        ends.append(paths.states[:, 0])
        each = 1000 * (time.process_time() - began) / (5 * len(paths))
        print(f"{type(calculator).__name__}: {each:.0f} ms a step, {model.calls} batched calls")
    moved, apart = (float((ends[0] - q).abs().max()) for q in (molecule.positions, ends[1]))
    print(f"  atoms moved by up to {moved:.2g} nm, and the two differ by {apart:.1g} nm")
    return apart < 1e-3 * moved


@cache
def dimer() -> tuple[tr.Transition, md.OpenMMDynamics, Any]:
    """A bond with two lengths, among six charged atoms in a box."""
    system, pairs = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*1.2 * np.eye(3))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.55)
    for index in range(8):
        system.addParticle(40)
        pairs.addParticle(0.2 * (-1) ** index, 0.34, 1.0)
    pairs.addException(0, 1, 0, 1, 0)
    bond = openmm.CustomBondForce("12 * (1 - ((r - 0.42) / 0.08)^2)^2")
    bond.addBond(0, 1)
    system.addForce(pairs)
    system.addForce(bond)
    positions = np.array(list(product((0.0, 0.6), repeat=3)))
    positions[1, 2] = 0.34
    molecule = md.Molecule(system, positions)
    dynamics = md.OpenMMDynamics(molecule, 300, dt=0.01, friction=5, stride=5, reseed=False)
    length = md.distance(molecule, 0, 1)
    sets = md.region((length, None, SHORT)), md.region((length, LONG, None))
    return tr.Transition(dynamics, dynamics.sampler(), *sets), dynamics, length


def in_openmm(steps: int, restart: bool) -> tuple[Tensor, list[int]]:
    """Every second frame of OpenMM alone, and the steps at which it went back to the start."""
    molecule = dimer()[1].molecule
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.01)
    integrator.setRandomNumberSeed(1)
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(molecule.system, integrator, reference)
    frames, restarts = np.empty((steps // 2, molecule.atoms, 3)), []
    for index, frame in enumerate(frames):
        if not index or (restart and math.dist(*frames[index - 1, :2]) >= LONG):
            context.setPositions(molecule.positions.numpy())
            context.setVelocitiesToTemperature(300, index + 1)
            restarts.append(2 * index)
        integrator.step(2)
        frame[:] = plain(context.getState(getPositions=True).getPositions(asNumpy=True))
    return torch.from_numpy(frames).float(), restarts


@cache
def plain_time() -> tr.Estimate:
    def by_openmm() -> tr.Estimate:
        restarts = in_openmm(1_200_000, restart=True)[1]
        return mean_of("OpenMM", 0.01 * np.diff(restarts), restarts[-1])

    return measured("Time, ps, OpenMM alone", by_openmm)


def profile() -> bool:
    problem, _, length = dimer()
    ours = measured("F(B) - F(A), kT", lambda: tr.free_energy(problem, length, error=0.2))
    blocks = length(in_openmm(1_200_000, restart=False)[0]).view(24, -1)
    ratio = ((blocks <= SHORT).double().mean(1), (blocks >= LONG).double().mean(1))
    terms = ratio[0] / ratio[0].mean() - ratio[1] / ratio[1].mean()
    theirs = mean_of("OpenMM", terms + (ratio[0].mean() / ratio[1].mean()).log(), 1_200_000)
    return compare(ours, measured("OpenMM alone", lambda: theirs))


def flux() -> bool:
    problem, _, length = dimer()
    ours = measured(
        "reactive_flux", lambda: tr.reactive_flux(problem, length, learn=False, rel_error=0.1)
    )
    return compare(ours, plain_time())


def mean_time() -> bool:
    problem, dynamics, length = dimer()
    frames = in_openmm(400_000, restart=False)[0]
    with_box = torch.cat([frames, dynamics.molecule.box.float().expand(len(frames), 3, 3)], 1)
    committor = tr.committor.fit_committor(
        problem, trajectories=with_box, features={"length": length}, hidden=(2,)
    )
    ours = measured(
        "estimate_time", lambda: tr.estimate_time(problem, committor, 0.1, route="flux")
    )
    return compare(replace(ours, method="estimate_time"), plain_time())


if __name__ == "__main__":
    parts = {"adatom": adatom, "chgnet": chgnet, "profile": profile, "flux": flux}
    run_parts(parts | {"time": mean_time}, __doc__)
