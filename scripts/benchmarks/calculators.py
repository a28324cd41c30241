"""How much a second process speeds up an ASE calculator. It needs two idle cores."""

import time

from ase.calculators.emt import EMT

import torchrare as tr
from torchrare import molecules as md

from ._molecules import copper_adatom
from .common import Row


def run() -> list[Row]:
    molecule = md.from_ase(copper_adatom(4))
    seconds, values = [], []
    for workers in (1, 2):
        dynamics = md.Langevin(
            molecule, 500, dt=0.005, friction=10, calculator=EMT(), workers=workers
        )
        height = float(molecule.positions[-1, 2])
        final = tr.FinalTime(dynamics, dynamics.sampler(), 8, lambda x: x[:, 0, -1, 2], height)
        times = []
        for _ in range(3):  # The best leaves out the start of the processes.
            began = time.perf_counter()
            result = tr.monte_carlo(final, paths=64)
            times.append(time.perf_counter() - began)
        seconds.append(min(times) / result.steps)
        values.append(result.per_run.tolist())
    if values[0] != values[1]:
        raise SystemExit("The number of workers changed the result.")
    two, one = (f"{1 / each:.0f} steps/s" for each in seconds[::-1])
    return [Row("EMT on 33 atoms, two workers against one", two, one, seconds[0] / seconds[1], 1.7)]
