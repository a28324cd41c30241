"""Check alanine's free energy along φ against umbrella sampling in OpenMM, which shares no code."""

import copy
import math
import sys
from collections.abc import Iterator

import numpy as np
import openmm
from scipy.special import logsumexp

import torchrare as tr

KELVIN, WINDOWS, SPRING, REPEATS = 600.0, 16, 120.0, 8
KT = 0.008314462618 * KELVIN
CENTRES = np.linspace(-math.pi, math.pi, WINDOWS, endpoint=False)
FINE = (np.arange(1200) + 0.5) * 2 * math.pi / 1200 - math.pi


def umbrella_angles(molecule: tr.molecules.Molecule) -> np.ndarray:
    """φ in each window, as (repeats, windows, frames)."""
    system = copy.deepcopy(molecule.system)
    atoms = [int(atom) for atom in molecule.select(["ACE:C", "ALA:N", "ALA:CA", "ALA:C"])]
    spring = openmm.CustomTorsionForce(f"{SPRING} * (1 - cos(theta - centre))")
    spring.addGlobalParameter("centre", 0.0)
    angle = openmm.CustomTorsionForce("theta")
    angle.setForceGroup(1)
    for force in (spring, angle):
        force.addTorsion(*atoms)
        system.addForce(force)
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, 2.0, 0.002)
    integrator.setIntegrationForceGroups({0})
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(molecule.positions.numpy())

    def window(centre: float) -> Iterator[float]:
        for between in np.linspace(centre - 2 * math.pi / WINDOWS, centre, 5):
            context.setParameter("centre", between)
            integrator.step(200)
        for _ in range(200):
            integrator.step(40)
            yield context.getState(getEnergy=True, groups={1}).getPotentialEnergy()._value

    for centre in CENTRES[WINDOWS // 4 :]:  # One turn from the start, so that nothing jerks.
        context.setParameter("centre", centre)
        integrator.step(200)
    return np.array([[list(window(centre)) for centre in CENTRES] for _ in range(REPEATS)])


def wham(angles: np.ndarray) -> np.ndarray:
    """Minus the log of each bin's share. It is solved on cells far finer than a window."""
    counts = np.histogram(angles, len(FINE), (-math.pi, math.pi))[0]
    biases = SPRING * (1 - np.cos(FINE - CENTRES[:, None])) / KT
    offsets, factors = np.ones(WINDOWS), np.exp(-biases)
    for _ in range(1000):
        weights = counts / (offsets @ factors)
        offsets = weights.sum() / (factors @ weights)
    return -np.log(weights.reshape(12, -1).sum(1) / weights.sum())


def main() -> bool:
    study = tr.systems.alanine_dipeptide(temperature=KELVIN)
    assert isinstance(study.problem.dynamics, tr.molecules.Langevin)
    angles = umbrella_angles(study.problem.dynamics.molecule)
    truth = wham(angles)
    jackknife = [wham(np.delete(angles, left_out, 0)) for left_out in range(REPEATS)]
    truth_errors = np.std(jackknife, axis=0) * math.sqrt(REPEATS - 1)

    result = tr.free_energy(study.problem, study.view.variables["φ"], depth=20)
    profile, errors = (
        np.interp(FINE, result.arrays["points"], result.arrays[name], period=2 * math.pi)
        for name in ("free_energy", "free_energy_errors")
    )
    found = logsumexp(-profile) - logsumexp(-profile.reshape(12, -1), axis=1)
    errors = np.hypot(errors.reshape(12, -1).mean(1), truth_errors)
    gap, sigmas = np.abs(found - truth).max(), np.abs((found - truth) / errors).max()
    print(f"The profile spans {np.ptp(truth):.1f} kT, with errors of up to {errors.max():.2f} kT.")
    print(f"The two differ by up to {gap:.2f} kT, and {sigmas:.1f} standard errors.")
    return bool(sigmas < 4 and errors.max() < 0.25 and not result.warnings)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
