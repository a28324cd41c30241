"""Samples of one problem by any candidate, each with fresh noise, and what they cost."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial

from torchrare import policy
from torchrare.auto.candidates import Candidate, Shape
from torchrare.engine import memory
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.prices import step_seconds
from torchrare.engine.process import Process
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Job, open_job
from torchrare.methods.options import Options
from torchrare.methods.reactive import Reactive
from torchrare.rates.cycles import Cycles
from torchrare.rates.exits import sample_time
from torchrare.results.estimates import Estimate


@dataclass(frozen=True, eq=False)
class Sample:
    """
    Attributes:
        result: The answer: a probability, or a time.
        probability: The estimate of P(B before A), which is the answer or a part of it.
        price: In nominal seconds.
    """

    candidate: Candidate
    shape: Shape
    result: Estimate
    probability: Estimate
    price: float

    @property
    def size(self) -> int:
        return self.shape.size

    @property
    def has_hits(self) -> bool:
        return self.probability.log_value > -math.inf

    @property
    def is_hopeless(self) -> bool:
        """Whether it says nothing of its own variance, nor much of the answer."""
        return not self.probability.rel_error < policy.HOPELESS

    @property
    def is_sound(self) -> bool:
        return self.has_hits and self.candidate.is_sound(self.probability)

    @property
    def may_miss_waits(self) -> bool:
        """Whether it is a time that only fixed stages can be trusted with."""
        return "long-cycles-unseen" in self.result.warning_codes

    @property
    def steps_per_start(self) -> float:
        """Those of the cycles that give a start, if any do."""
        return (self.result.steps - self.probability.steps) / (self.shape.runs * self.shape.starts)

    def growth_for(self, rel_error: float) -> float:
        """The factor on its size that should reach `rel_error`."""
        if not self.has_hits:
            return math.inf
        own = self.result.rel_error
        variance = (own if own == own else self.probability.rel_error) ** 2
        return self.candidate.planned_variance(self.probability, variance, rel_error) / rel_error**2

    def refined(self) -> Candidate:
        """Its candidate, with what this sample has shown."""
        return self.candidate.refined(self.probability, self.steps_per_start)


@dataclass(eq=False)
class Sampler:
    """Draws samples as stages of `job`, and counts their steps. Each kernel is compiled once.

    Attributes:
        options: Those of the job, with the problem whose A the paths leave.
        process: The plain one.
        cycles: For a time, those whose exits are the starts.
    """

    job: Job
    options: Options
    process: Process
    cycles: Cycles | None = None
    steps: int = 0
    _draws: int = 0
    _engines: dict[Hashable, tuple[Engine, float, Candidate]] = field(default_factory=dict)

    def engine(self, candidate: Candidate, backend: str | None = None) -> Engine:
        """That of `candidate`. If it is yet to be opened, `backend` overrules the job's."""
        if candidate.kernel not in self._engines:
            process = self.options.reactive(1).watching(candidate.process(self.process))
            placement = replace(self.options, backend=backend or self.options.backend).placement
            engine = open_engine(process, self.options.problem.start, **placement)
            # The candidate is kept, so that the ids in its kernel are not reused.
            self._engines[candidate.kernel] = engine, step_seconds(engine), candidate
        return self._engines[candidate.kernel][0]

    def step_price(self, candidate: Candidate) -> float:
        """In nominal seconds."""
        self.engine(candidate)
        return self._engines[candidate.kernel][1]

    def allow(self, max_steps: int) -> None:
        """Let later paths take so many steps."""
        self.process, self._engines = replace(self.process, max_steps=max_steps), {}
        if cycles := self.cycles:
            longer = replace(cycles.engine.process, max_steps=max_steps)
            engine = open_engine(longer, self.options.problem.start, **self.options.placement)
            self.cycles = replace(cycles, engine=engine)

    def draw(self, candidate: Candidate, size: int, stage: str, keep_paths: bool = False) -> Sample:
        """A sample of at least `size`."""
        self._draws += 1
        shape, seed = candidate.shape(size), self.job.seed_for(stage, self._draws)
        reactive = Reactive(self.options.observables, keep_paths, self.options.thin, shape.runs)
        label, price = f"{stage} by {candidate.name}", self.step_price(candidate)
        result, probability = self.job.remember(
            label, partial(self._run, candidate, shape, reactive, seed, label)
        )
        self.steps += result.steps
        steps = result.steps + policy.STEPS_PER_BIRTH * shape.runs * shape.starts
        return Sample(candidate, shape, result, probability or result, price * steps)

    def _run(
        self, candidate: Candidate, shape: Shape, reactive: Reactive, seed: int, label: str
    ) -> tuple[Estimate, Estimate | None]:
        problem, engine = self.options.problem, self.engine(candidate)
        with open_job(
            "transition_time" if self.cycles else candidate.name,
            problem,
            {"observables": self.options.observables},
            candidate.settings(shape) | {"thin": reactive.thin},
            seed=seed,
            progress=lambda _, done: self.job.report(label, done),
        ) as job:
            seed = job.seed_for("runs")
            sampling = partial(candidate.sampling, engine, shape, seed)
            if self.cycles is None:
                starts = partial(draw_starts, problem.start, shape.starts, seed)
                paths = sampling(partial(starts, device=engine.device), reactive)
                return job.finish(paths.summarise(job.run(paths, shape.runs))), None
            cycles = self._cycles_for(shape, self.cycles, job.seed_for("cycles"))
            found = sample_time(job, cycles, shape.runs, shape.starts, reactive, sampling)
            settings = found.probability.settings | {"runs": shape.runs, "paths_by": candidate.name}
            time = job.finish(replace(found.time, settings=settings))
            return time, replace(found.probability, paths=None)

    @staticmethod
    def _cycles_for(shape: Shape, cycles: Cycles, seed: int) -> Cycles:
        most = max(
            policy.FEWEST_STATES, policy.STATE_BYTES // memory.row_bytes(cycles.engine.example)
        )
        exits = min(shape.starts, most)
        walkers = -(-exits // max(policy.EXITS_PER_WALKER, 2 * cycles.burn_in))
        return replace(cycles, replicas=walkers, cycles=-(-exits // walkers), seed=seed)
