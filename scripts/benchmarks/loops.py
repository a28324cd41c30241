"""Large systems on the fused back end: whole steps per CPU second on one core.

Each figure is the median of several timings, which alternate with those of its peer.
"""

import math
import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import openmm
import torch
from openmm import app
from torch import Tensor

import torchrare as tr
from torchrare import molecules
from torchrare.compiler import tracer
from torchrare.engine.backends import open_engine
from torchrare.engine.noise import run_keys
from torchrare.engine.process import Process

from .common import Row, peak_bytes

ROUNDS, SECONDS = 5, 0.3
DENSITY, TEMPERATURE, CUTOFF = 0.96, 0.824, 2 ** (1 / 6)
Work = Callable[[int], int]  # Asked for some steps, it returns how many it took in all.


def rates(*works: Work, seconds: float = SECONDS) -> list[float]:
    def timed(work: Work, size: int) -> tuple[int, float]:
        began = time.process_time()
        return work(size), time.process_time() - began

    sizes = []
    for work in works:
        size = 8
        while timed(work, size)[1] < seconds / 2:
            size *= 2
        sizes.append(size)
    rounds = [[timed(*x) for x in zip(works, sizes, strict=True)] for _ in range(ROUNDS)]
    return [statistics.median(n / t for n, t in column) for column in zip(*rounds, strict=True)]


def fused(dynamics: tr.Dynamics, start: Tensor) -> tuple[Work, float]:
    """Steps of 32 replicas, with the test of a set, and the seconds that it takes to get ready."""
    began = time.process_time()
    process = Process(dynamics, in_b=lambda x: x.flatten(1)[:, 0] > 1e6)
    engine = open_engine(process, start, backend="fused")
    key = run_keys(0, range(1), start.device)
    replicas = engine.spawn_runs(start.expand(32, *start.shape), key, range(1))

    def work(steps: int) -> int:
        until = int(replicas.clock[0]) + steps
        replicas.status.zero_()
        engine.complete(replicas, until=until)
        return steps * len(replicas)

    work(1)
    return work, time.process_time() - began


def peer(system: openmm.System, positions: Tensor, kelvin: float) -> Work:
    integrator = openmm.LangevinMiddleIntegrator(kelvin, 1, 0.002)
    platform = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, integrator, platform, {"Threads": "1"})
    context.setPositions(positions.numpy())

    def work(steps: int) -> int:
        context.getIntegrator().step(steps)
        return steps

    return work


def against_openmm(name: str, own: tuple[Work, float], other: Work, target: float) -> list[Row]:
    speed, peer_speed = rates(own[0], other)
    texts = f"{speed:,.0f} steps/s", f"OpenMM CPU: {peer_speed:,.0f} steps/s"
    return [Row(name, *texts, speed / peer_speed, target), first_call(name, own[1])]


def first_call(name: str, seconds: float) -> Row:
    return Row(f"{name}, first call", f"{seconds:.1f} s", "10 s", seconds / 10, 1, True)


def lattice(particles: int) -> tuple[float, Tensor]:
    length, side = (particles / DENSITY) ** (1 / 3), math.ceil(particles ** (1 / 3) - 1e-9)
    return length, torch.cartesian_prod(*[torch.arange(side) * length / side] * 3)[:particles]


def close_pairs(length: float) -> Callable[[Tensor], Tensor]:
    return lambda q: tr.pair_sum(lambda r: 4 * (r**-12 - r**-6) + 1, q, CUTOFF, box=length)


def all_pairs(length: float, particles: int) -> Callable[[Tensor], Tensor]:
    i, j = torch.triu_indices(particles, particles, 1)

    def energy(q: Tensor) -> Tensor:
        apart = q[:, i] - q[:, j]
        squared = (apart - length * torch.round(apart / length)).square().sum(-1)
        sixth = squared**-3
        return torch.where(squared < CUTOFF**2, 4 * (sixth * sixth - sixth) + 1, 0).sum(1)

    return energy


def growth() -> list[Row]:
    """The time of a step with `pair_sum`, for eight times the particles."""
    works: dict[str, list[Work]] = {"fused": [], "tensor": []}
    for length, q in map(lattice, (4096, 32768)):
        dynamics = tr.Underdamped(close_pairs(length), 1 / TEMPERATURE, 0.002, 1)
        works["fused"].append(fused(dynamics, state := torch.stack([q, 0 * q]))[0])
        works["tensor"].append(partial(eager_steps, dynamics, state[None]))
    speeds = {name: rates(*pair) for name, pair in works.items()}
    return [
        Row(f"pair_sum, {name}: time for 32,768 over 4,096", f"{b:,.0f}/s", f"{a:,.0f}/s", a / b)
        for name, (a, b) in speeds.items()
    ]


def eager_steps(dynamics: tr.Dynamics, state: Tensor, steps: int) -> int:
    for _ in range(steps):
        dynamics.step(state, state[:, 1])
    return steps


def fluid(particles: int, has_helper: bool) -> list[Row]:
    """A WCA fluid from a lattice, with a list of all pairs or with `pair_sum`."""
    length, q = lattice(particles)
    energy = close_pairs(length) if has_helper else all_pairs(length, particles)
    system, force = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*(length * torch.eye(3)).tolist())
    for _ in range(particles):
        system.addParticle(1)
        force.addParticle(0, 1, 1)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(CUTOFF)
    force.setUseDispersionCorrection(False)
    system.addForce(force)
    own = fused(tr.Underdamped(energy, 1 / TEMPERATURE, 0.002, 1), torch.stack([q, 0 * q]))
    other = peer(system, q, TEMPERATURE / 0.0083145)
    for work in (own[0], other):
        work(1000)  # The lattice melts.
    name = f"{particles:,} WCA particles, {'pair_sum' if has_helper else 'all pairs'}"
    return against_openmm(name, own, other, 2 if has_helper else 5)


def peptide(residues: int, solvent: str | None) -> list[Row]:
    """amber99_obc.xml gives OpenMM's own fast OBC, and the other files a `CustomGBForce`."""
    chain = molecules.polyalanine(residues, phi=-2.5, psi=2.6)
    files = ["amber99sbildn.xml", *([solvent] if solvent else [])]
    system = app.ForceField(*files).createSystem(chain.topology, constraints=app.HBonds)
    began = time.process_time()
    dynamics = molecules.Langevin(molecules.Molecule(system, chain.positions, chain.topology))
    work, _ = fused(dynamics, dynamics.state())
    own, other = (work, time.process_time() - began), peer(system, chain.positions, 300)
    name = f"peptide of {chain.atoms:,} atoms, {solvent or 'vacuum'}"
    return against_openmm(name, own, other, 3 if solvent else 10)


def fields() -> list[Row]:
    def energy(u: Tensor) -> Tensor:
        slopes = (u - u.roll(1, 1)) ** 2 + (u - u.roll(1, 2)) ** 2
        return (slopes / 2 + (u * u - 1) ** 2 / 4).sum((1, 2))

    dynamics, sides = tr.Overdamped(energy, beta=10, dt=0.01), (64, 128, 256)
    with mock.patch.multiple(
        tracer, _WIDEST_STRAIGHT=1e6, _LARGEST_STRAIGHT=1e6, _LONGEST_STRAIGHT=1e6
    ):
        unrolled, _ = fused(dynamics, -torch.ones(64, 64))
    own = [fused(dynamics, -torch.ones(side, side)) for side in sides]
    reference, *speeds = rates(unrolled, *(work for work, _ in own), seconds=1.5)
    rows, text = [], f"64², unrolled: {reference * 64**2 / 1e6:,.0f}e6 sites/s"
    for side, speed, (_, seconds) in zip(sides, speeds, own, strict=True):
        name, sites = f"field of {side}²", speed * side**2
        rows += [Row(name, f"{sites / 1e6:,.0f}e6 sites/s", text, sites / reference / 64**2, 1)]
        rows += [first_call(name, seconds)]
    return rows


def changed_parameters() -> Row:
    molecule = molecules.polyalanine()
    for kelvin, friction in ((300, 1), (330, 2)):
        dynamics = molecules.Langevin(molecule, kelvin, friction=friction)
        seconds = fused(dynamics, dynamics.state())[1]
    name = "alanine dipeptide, again at another temperature and friction"
    return Row(name, f"{seconds:.2f} s", "1 s", seconds, 1, True)


def memory_of_ams(steps: int) -> int:
    """The growth of a process that splits paths of `steps` steps, nearly each a new maximum."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", tr.TorchrareWarning)  # Of the single run.
    drift = tr.Underdamped(lambda q: -q.sum((1, 2)), beta=1, dt=0.1, friction=1)
    start = torch.stack([torch.zeros(1000, 3), torch.ones(1000, 3)])

    def centre(x: Tensor) -> Tensor:
        return x[:, 0].mean((1, 2))

    problem = tr.Transition(
        drift, start, lambda x: centre(x) < -1, lambda x: centre(x) > steps / 10
    )
    tr.ams(problem, centre, replicas=2, runs=1, backend="fused")
    before = peak_bytes()
    tr.ams(problem, centre, replicas=1000, runs=1, backend="fused")
    return peak_bytes() - before


def memory() -> list[Row]:
    rows = []
    for steps in (100, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            used = fresh.submit(memory_of_ams, steps).result()
        name, every = f"AMS, 1,000 replicas of 1,000 atoms, {steps:,} steps", 24e6 * steps
        rows.append(
            Row(name, f"{used / 1e9:.2f} GB", f"all maxima: {every / 1e9:g} GB", every / used)
        )
    return rows


def run() -> list[Row]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        rows = [*fluid(216, False), *fluid(4000, True), *growth()]
        for solvent in (None, "amber99_obc.xml", "implicit/gbn2.xml"):
            rows += [*peptide(29, solvent), *peptide(99, solvent)]
        return [*rows, *fields(), changed_parameters(), *memory()]
    finally:
        torch.set_num_threads(threads)
