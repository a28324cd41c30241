"""Whole constrained Langevin steps per second on one core, against OpenMM's faster platform.

A step includes the forces, the noise, the constraints and the test of a set. The molecules are
capped alanine chains in vacuum, with bonds to hydrogen constrained. Times are CPU times.
"""

import time
from collections.abc import Callable

import openmm
import torch

from torchrare import molecules
from torchrare.engine.backends import open_engine
from torchrare.engine.noise import run_keys
from torchrare.engine.process import Process

from .common import Row

RESIDUES = (1, 3, 7, 15)
SECONDS = 1.0


def rate(work: Callable[[int], int]) -> float:
    """Steps per second, from a call `work(size)` that takes long enough to be timed."""
    size = 2
    while True:
        began = time.process_time()
        steps = work(size)
        seconds = time.process_time() - began
        if seconds > SECONDS / 2:
            return steps / seconds
        size *= 2


def openmm_rate(molecule: molecules.Molecule, name: str) -> float:
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    platform = openmm.Platform.getPlatformByName(name)
    properties = {"Threads": "1"} if name == "CPU" else {}
    context = openmm.Context(molecule.system, integrator, platform, properties)
    context.setPositions(molecule.positions.numpy())

    def work(steps: int) -> int:
        integrator.step(steps)
        return steps

    return rate(work)


def torchrare_rate(molecule: molecules.Molecule, backend: str) -> tuple[float, float, str]:
    """Steps per second, the seconds taken to get ready, and the back end that ran."""
    dynamics = molecules.Langevin(molecule)
    phi = molecules.dihedral(molecule, "1:C", "2:N", "2:CA", "2:C")
    process, start = Process(dynamics, in_b=molecules.region((phi, 0.8, 1.4))), dynamics.state()
    began = time.process_time()
    engine = open_engine(process, start, backend=backend)
    preparation = time.process_time() - began
    count = 64 if engine.name == "fused" else 2**15 // molecule.atoms
    key = run_keys(0, range(1), start.device)

    def work(steps: int) -> int:
        replicas = engine.spawn_runs(start.expand(count, -1, -1, -1), key, range(1))
        engine.complete(replicas, until=steps)
        return int(replicas.clock.sum())

    return rate(work), preparation, engine.name


def rows_for(residues: int) -> list[Row]:
    molecule = molecules.polyalanine(residues, phi=-2.5, psi=2.6).minimized()
    best, platform = max((openmm_rate(molecule, name), name) for name in ("Reference", "CPU"))
    peer, work = f"OpenMM {platform}: {best:,.0f} steps/s", f"Langevin, {molecule.atoms} atoms"
    speed, seconds, chosen = torchrare_rate(molecule, "auto")
    product = f"{speed:,.0f} steps/s, ready in {seconds:.1f} s"
    target = 15 if residues == 1 else None
    rows = [Row(f"{work}, auto ({chosen})", product, peer, speed / best, target)]
    if residues == 1:
        rows.append(Row(f"{work}, compiling", f"{seconds:.1f} s", "30 s", seconds / 30, 1, True))
    if chosen != "tensor":
        speed = torchrare_rate(molecule, "tensor")[0]
        rows.append(Row(f"{work}, tensor", f"{speed:,.0f} steps/s", peer, speed / best))
    return rows


def run() -> list[Row]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return [row for residues in RESIDUES for row in rows_for(residues)]
    finally:
        torch.set_num_threads(threads)
