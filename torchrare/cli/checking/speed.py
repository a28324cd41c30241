"""Which back end a study gets, and how fast it steps there."""

import time
from dataclasses import dataclass

import torch

from torchrare import static
from torchrare.engine import memory, noise
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.process import DEFAULT_MAX_STEPS, NEVER, Process
from torchrare.engine.replicas import Replicas
from torchrare.engine.starts import draw_starts
from torchrare.errors import Caveat, TorchrareError
from torchrare.methods.particles.potentials import SelectionPotential
from torchrare.methods.reactive import Reactive, transition_process
from torchrare.problems import FinalTime, dynamics_of
from torchrare.systems import Study

SECONDS, MEMORY_SHARE = 3.0, 0.1
_SLICE_SECONDS = 0.2
_MOST_STARTS = 256  # A sampler may be slow, so its draws are used again.


@dataclass(frozen=True)
class Speed:
    """What was found. For a static problem there is no back end, and a step is a call to f.

    Attributes:
        obstacle: What stops the study from fusing.
        setup_seconds: The time to try the study's functions, and to compile them.
        steps_per_second: None if every start lies in A or B.
        batch: The replicas that were stepped together.
    """

    backend: str | None
    obstacle: str | None
    setup_seconds: float
    steps_per_second: float | None
    batch: int
    warnings: tuple[str, ...] = ()


def plain_process(study: Study) -> Process:
    """The study's own step, with its sets and ξ."""
    if isinstance(study.problem, FinalTime):
        return Process(study.problem.dynamics, max_steps=NEVER)
    return transition_process(study.problem, "check", DEFAULT_MAX_STEPS, xi=study.xi)


@torch.no_grad()
def measure_speed(study: Study, device: torch.device, backend: str) -> Speed:
    """Open the engine that a run would get, and time it for about `SECONDS`."""
    if dynamics_of(study.problem) is None:
        return _static_speed(study, device)
    began = time.perf_counter()
    engine = _open(study, device, backend)
    setup = time.perf_counter() - began
    fallbacks = [text for text in engine.warnings if Caveat.of(text).code == "tensor-fallback"]
    obstacle = None
    if engine.name == "tensor":
        obstacle = fallbacks[0] if fallbacks else _refusal(study, device)
    others = tuple(text for text in engine.warnings if text not in fallbacks)
    room = MEMORY_SHARE * memory.available(device) / engine.replica_bytes
    batch = max(1, int(min(engine.batch, room)))
    return Speed(engine.name, obstacle, setup, _rate(study, engine, batch), batch, others)


def _open(study: Study, device: torch.device, backend: str) -> Engine:
    problem, reactive = study.problem, Reactive(study.defaults.get("observables"), False, 1, 1)
    if isinstance(problem, FinalTime):
        statistic = study.defaults.get("statistic")
        potential = SelectionPotential(problem, study.log_potential, statistic, device)
        engine = potential.engine(reactive, device=device, backend=backend)
        engine.warnings += potential.warnings
        return engine
    process = reactive.watching(plain_process(study))
    return open_engine(process, problem.start, device=device, backend=backend)


def _refusal(study: Study, device: torch.device) -> str | None:
    """Why the fused back end would refuse, where it was not even tried."""
    try:
        _open(study, device, "fused")
    except TorchrareError as error:
        return str(error)
    return None


def _rate(study: Study, engine: Engine, batch: int) -> float | None:
    """Steps a second of plain paths from the start. Only the time in the engine counts."""
    problem, device = study.problem, engine.device
    starts = draw_starts(problem.start, min(batch, _MOST_STARTS), 0, range(1), device)
    starts = starts[torch.arange(batch, device=device) % len(starts)]
    slices: list[tuple[int, float]] = []  # The steps and the seconds of each.

    def advance(replicas: Replicas) -> bool:
        """Take one slice, and say whether another can follow."""
        if not isinstance(problem, FinalTime):
            return engine.advance(replicas) > 0
        left = problem.steps - int(replicas.clock[0])
        latest, seconds = slices[-1] if slices else (0, 1.0)
        steps = min(left, max(1, int(_SLICE_SECONDS * latest / batch / seconds)))
        engine.march(replicas, steps)
        replicas.raise_fault()
        return left > steps

    end, goes_on = time.perf_counter() + SECONDS, False
    while not slices or time.perf_counter() < end:
        if not goes_on:
            key = noise.run_keys(len(slices), range(1), device)
            replicas = engine.spawn_runs(starts, key, range(1))
        before, began = int(replicas.clock.sum()), time.perf_counter()
        goes_on = advance(replicas)
        steps = int(replicas.clock.sum()) - before  # This also waits for a GPU.
        slices.append((steps, time.perf_counter() - began))
        if not any(steps for steps, _ in slices):
            return None
    warm = slices[1:] if any(steps for steps, _ in slices[1:]) else slices
    return sum(steps for steps, _ in warm) / sum(seconds for _, seconds in warm)


def _static_speed(study: Study, device: torch.device) -> Speed:
    samples = 16  # f may be very slow.
    while True:
        began = time.perf_counter()
        result = static.monte_carlo(study.problem, samples=samples, device=device)
        if (seconds := time.perf_counter() - began) > SECONDS / 4 or samples >= 2**22:
            return Speed(None, None, 0.0, result.steps / seconds, samples)
        samples *= 4
