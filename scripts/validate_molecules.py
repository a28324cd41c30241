"""Check the transition times of molecules. Name the parts to run, or none for all of them.

hot        Alanine dipeptide at 1,000 K: flux, splitting, brute force, and OpenMM's own integrator.
warm       At 1,200 K, at low and high friction and in implicit solvent: flux against brute force.
amide      N-methylacetamide from trans to cis, over 30 kT; and against brute force when hot.
black-box  A dimer in a periodic fluid, through OpenMM: each method against brute force.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import openmm
import torch
from benchmarks._molecules import methylacetamide, solvated_dipeptide
from parts import run_parts

import torchrare as tr
from torchrare import molecules
from torchrare.problems import StateFunction
from torchrare.results.estimates import from_runs

HOT = 1000.0
READING = 10  # OpenMM's steps between two tests of B. A visit to B lasts several times longer.


def measured(name: str, method: Callable[[], tr.Estimate]) -> tr.Estimate:
    """Run `method`, and print its estimate and its cost."""
    began = time.process_time()
    result = method()
    print(
        f"{name}: {result.value:.4g} ± {result.std_error:.2g} ({result.rel_error:.1%}), "
        f"{result.steps:.3g} steps, {time.process_time() - began:.0f} CPU s, "
        f"steps × relative variance {result.steps * result.rel_error**2:.2g}",
        *result.warning_codes,
        flush=True,
    )
    return result


def compare(first: tr.Estimate, second: tr.Estimate) -> bool:
    sigmas = abs(first.value - second.value) / math.hypot(first.std_error, second.std_error)
    print(f"  {first.method} and {second.method} differ by {sigmas:.1f} standard errors")
    return sigmas < 4


def brute_force_time(problem: tr.Transition, paths: int) -> tr.Estimate:
    """The mean time to B of paths that ignore A."""
    result = tr.monte_carlo(replace(problem, in_a=None, horizon=10**7), paths=paths)
    assert result.value == 1, "Some path has not reached B."
    return replace(result.observables["duration"], method="brute force", steps=result.steps)


def openmm_time(problem: tr.Transition, paths: int) -> tr.Estimate:
    """The same, with OpenMM's integrator and with φ computed apart from torchrare."""
    dynamics = problem.dynamics
    assert isinstance(dynamics, molecules.Langevin)
    molecule = dynamics.molecule
    integrator = openmm.LangevinMiddleIntegrator(
        dynamics.temperature, dynamics.friction, dynamics.dt
    )
    integrator.setRandomNumberSeed(1)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(molecule.system, integrator, platform)
    atoms = molecule.select(["ACE:C", "ALA:N", "ALA:CA", "ALA:C"])

    def phi() -> float:
        positions = context.getState(getPositions=True).getPositions(asNumpy=True)
        first, axis, last = np.diff(positions.value_in_unit(openmm.unit.nanometer)[atoms], axis=0)
        cos = (first @ axis) * (axis @ last) - (first @ last) * (axis @ axis)
        return math.atan2(math.sqrt(axis @ axis) * np.linalg.det([first, axis, last]), cos)

    steps = []
    for q, p in problem.start(paths, torch.Generator().manual_seed(1)).double():
        context.setPositions(q.numpy())
        context.setVelocities((p / molecule.masses[:, None]).numpy())
        steps.append(0)
        while not 0.8 <= phi() <= 1.4:
            integrator.step(READING)
            steps[-1] += READING
    times = dynamics.dt * torch.tensor(steps, dtype=torch.float64)
    return from_runs(times, method="OpenMM", quantity="time", steps=sum(steps))


def hot() -> bool:
    study = tr.systems.alanine_dipeptide(temperature=HOT)
    problem = study.problem
    brute = measured("brute force, ps", lambda: brute_force_time(problem, 1000))
    split = measured(
        "transition_time, ps",
        lambda: tr.transition_time(problem, study.xi, replicas=500, kill=250, runs=64),
    )
    peer = measured("OpenMM, ps", lambda: openmm_time(problem, 64))
    flux = measured("reactive_flux, ps", lambda: tr.reactive_flux(problem, study.xi))
    agreed = [compare(*pair) for pair in combinations([flux, split, brute, peer], 2)]
    return all(agreed)


def warm() -> bool:
    studies = {
        "friction 0.5": tr.systems.alanine_dipeptide(temperature=1200, friction=0.5),
        "friction 50": tr.systems.alanine_dipeptide(temperature=1200, friction=50),
        "OBC solvent": solvated_dipeptide(1200),
    }
    agreed = [
        flux_against_brute_force(name, study.problem, study.view.variables["φ"], learn=False)
        for name, study in studies.items()
    ]
    return all(agreed)


def amide() -> bool:
    study = methylacetamide()
    cold = measured("300 K, ps", lambda: tr.estimate_time(study.problem, study.xi))
    print(f"  {cold.ranking}", *cold.warnings, sep="\n  ")
    heated = methylacetamide(1500)
    agreed = flux_against_brute_force("1,500 K", heated.problem, heated.xi, learn=True)
    return agreed and not cold.warnings


def flux_against_brute_force(
    name: str, problem: tr.Transition, xi: StateFunction, learn: bool
) -> bool:
    asked: dict[str, Any] = {"learn": learn, "rel_error": 0.02}
    flux = measured(f"{name}, flux, ps", lambda: tr.reactive_flux(problem, xi, **asked))
    return compare(flux, measured("  brute force, ps", lambda: brute_force_time(problem, 2000)))


def dimer() -> molecules.Molecule:
    """Two argon atoms on a soft spring, among 25 others, at constant pressure."""
    system, pairs, spring = openmm.System(), openmm.NonbondedForce(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*(1.3 * np.eye(3)))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.5)
    pairs.setUseDispersionCorrection(False)
    for _ in range(27):
        system.addParticle(40.0)
        pairs.addParticle(0.0, 0.34, 1.0)
    pairs.addException(0, 1, 0.0, 1.0, 0.0)
    spring.addBond(0, 1, 0.35, 500.0)
    for force in (pairs, spring, openmm.MonteCarloBarostat(1000, 300, 10)):
        system.addForce(force)
    return molecules.Molecule(system, 0.4 * np.indices((3, 3, 3)).reshape(3, -1).T)


def black_box() -> bool:
    molecule = dimer()
    dynamics = molecules.OpenMMDynamics(molecule, dt=0.01, friction=10, stride=10)
    length, start = molecules.distance(molecule, 0, 1), dynamics.sampler()
    near, far = molecules.region((length, None, 0.36)), molecules.region((length, 0.55, None))
    problem = tr.Transition(dynamics, start, near, far)
    final = tr.FinalTime(dynamics, start, steps=4, score=length, above=0.52)
    # Brute force lets OpenMM's own random stream run on, so it also checks the reseeding.
    plain = molecules.OpenMMDynamics(molecule, dt=0.01, friction=10, stride=10, reseed=False)

    def with_committor() -> tr.Estimate:
        features = molecules.InternalCoordinates(molecule, [0, 1])
        committor = tr.learn_committor(problem, length, features=features, states=64, rounds=2)
        return tr.ams(problem, committor, replicas=50, kill=20, runs=24)

    def brute(event: tr.Transition | tr.FinalTime) -> tr.Estimate:
        return tr.monte_carlo(replace(event, dynamics=plain), paths=20_000)

    hit = measured("B before A, brute force", lambda: brute(problem))
    split = measured("AMS", lambda: tr.ams(problem, length, replicas=50, kill=20, runs=24))
    learned = measured("AMS on a learned committor", with_committor)
    end = measured("long at the end, brute force", lambda: brute(final))
    particles = measured(
        "particles", lambda: tr.ips(final, lambda a, b: 15 * (length(b) - length(a)), replicas=100)
    )
    return all([compare(split, hit), compare(learned, hit), compare(particles, end)])


if __name__ == "__main__":
    run_parts({"hot": hot, "warm": warm, "amide": amide, "black-box": black_box}, __doc__)
