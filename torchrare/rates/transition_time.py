"""The mean time from A to B, from short cycles around A and one splitting estimate."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.committor.learning.learn import learn_committor
from torchrare.devices import repeatable
from torchrare.engine.backends import open_engine
from torchrare.engine.probe import blaming
from torchrare.engine.process import DEFAULT_MAX_STEPS, Process
from torchrare.engine.starts import Starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, Job, resumable
from torchrare.methods.options import Options
from torchrare.methods.reactive import Observables, Reactive, transition_process
from torchrare.methods.splitting.ams import AdaptiveSplitting, check_sizes
from torchrare.problems import StateFunction, Transition
from torchrare.progress import Progress
from torchrare.rates.core import Core, find_core
from torchrare.rates.cycles import Cycles, choose_burn_in, place_surface
from torchrare.rates.exits import must_start_at_exits, open_cycles, rough_exits, sample_time
from torchrare.rates.first_passages import split_off_start
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate


@resumable
def transition_time(
    problem: Transition,
    xi: StateFunction | None = None,
    *,
    learn: bool | None = None,
    features: StateFunction | None = None,
    core: StateFunction | bool = True,
    surface: float | StateFunction | None = None,
    burn_in: int | None = None,
    replicas: int = 1000,
    kill: int | None = None,
    runs: int | None = None,
    rel_error: float | None = None,
    seconds: float | None = None,
    observables: Observables = None,
    keep_paths: bool = False,
    thin: int = 1,
    max_steps: int = DEFAULT_MAX_STEPS,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """Estimate the mean time to go from the start, in or near A, to B.

    E[T] = (1/p - 1) E[T1 + T2] + E[T1 + T3], where T1 is the time from A to a surface around it,
    T2 the time from there back to A, T3 the time from there to B, and p the probability of the
    last. Plain cycles give T1, T2 and the equilibrium of exits, and AMS from those exits gives p
    and T3. The formula is exact for the discrete chain, whatever the surface and ξ are.

    Args:
        problem: The transition. Its start may lie in A.
        xi: The importance function, or with `learn` a first guess of it.
        learn: Whether to learn the committor and use it as ξ. By default, if `xi` is None,
            or if it ignores the momenta of an `Underdamped` dynamics that oscillates in A.
        features: What the learned committor reads, as for `learn_committor`.
        core: A set. Its intersection with A then takes the place of A throughout, which changes
            the terms but not the time. With inertia, the momenta at an exit from A all but
            decide its fate, and splitting has to begin earlier. True uses the states of low
            energy, if the dynamics has momenta that matter, and False uses all of A.
        surface: A level of ξ, or a set that is true beyond the surface. By default, the level
            that half of the excursions from A reach.
        burn_in: The cycles that each walker makes before its exits count. By default, a pilot
            finds how many it takes for them to stop drifting.
        runs, rel_error: Give one at most. For a relative error, a pilot fixes the number of runs.
            The default is 32 runs with a given ξ, and 2% with a learned one.
        seconds: A budget of wall time, which bounds learning and the runs that a pilot asks for.

    The other arguments are those of `ams`.

    Returns:
        The time, with the observables "rate", "p", "T1+T2", "T1+T3" and "duration" (T3). Paths
        run from the surface to B. `per_run` holds each run's own time; the value pools their
        terms, so it is not their mean.
    """
    process = transition_process(problem, "transition_time", max_steps, xi=xi)
    if problem.horizon is not None or process.timed_xi:
        raise TorchrareError(
            "A transition time needs a problem that does not depend on time. "
            "Remove the horizon, and give an xi of the state alone."
        )
    dynamics = problem.dynamics
    if not isinstance(core, bool):
        check.function("core", core)
    declared = core if callable(core) else dynamics.at_rest if core else None
    # A level of the user's ξ would mean nothing for a learned one.
    is_free = learn is None and xi is not None and (surface is None or callable(surface))
    may_learn = is_free and core is True and declared is None and dynamics.inertia_time > 0
    learn = xi is None if learn is None else learn
    if xi is None and not learn:
        raise TorchrareError("Give xi, or let the committor be learned by leaving out learn=False.")
    replicas, kill = check_sizes(replicas, kill)
    runs, rel_error = _check_target(runs, rel_error, learn)
    burn_in = None if burn_in is None else check.count("burn_in", burn_in, least=0)
    region = surface if callable(surface) else None
    level = None if surface is None or callable(surface) else check.real("surface", surface)
    reactive = Reactive(observables, keep_paths, thin, runs or policy.TIME_RUNS)
    shared = Options.of(locals())
    options = shared.placement
    functions = {"xi": xi, "features": features, "surface": region}
    functions |= {} if declared is None else {"core": declared}
    settings = {"replicas": replicas, "kill": kill, "runs": runs, "rel_error": rel_error}
    settings |= {"learn": learn, "surface": level, "burn_in": burn_in}
    settings |= {} if seconds is None else {"seconds": check.positive("seconds", seconds)}
    settings |= {"core": False} if core is False and dynamics.inertia_time else {}
    settings |= {"learn": None} if may_learn else {}
    with shared.job("transition_time", functions, settings) as job:
        found = find_core(job, problem, process, core, options)
        if found.inside is not None:
            problem = replace(problem, in_a=found.inside)
            process = replace(process, in_a=found.inside)
        if may_learn and xi is not None and found.visited is not None:
            learn = _ignores_momenta(xi, found.visited.to(options["device"]))
        committor, steps = None, found.steps
        if learn:
            committor, spent = _learn(job, problem, process, features, options, found)
            process, steps = replace(process, xi=committor), steps + spent
        engine = open_engine(reactive.watching(process), problem.start, **options)
        cycles = open_cycles(problem, engine, region, options)
        # Pilots need enough walkers to see a drift, but should not cost more than the job.
        walkers = -(-replicas // policy.EXITS_PER_WALKER)
        share = walkers * (runs or policy.TIME_RUNS) // 4
        cycles.replicas = min(policy.MOST_WALKERS, max(policy.FEWEST_WALKERS, share))
        cycles, spent = split_off_start(job, cycles)
        steps += spent
        if region is None:
            cycles.surface, spent = place_surface(job, cycles) if level is None else (level, 0)
            steps += spent
        cycles.burn_in, spent = (
            choose_burn_in(job, cycles, found.stay) if burn_in is None else (burn_in, 0)
        )
        cycles = replace(cycles, replicas=walkers, cycles=-(-replicas // walkers))
        sample = partial(_sample, job, cycles, reactive, replicas, kill)
        if runs is None:  # Only the pilot decides, so that no run is kept for what it shows.
            began = time.perf_counter()
            pilot = sample("pilot", policy.TIME_PILOT_RUNS)
            runs, spent = _runs_for(job, pilot, rel_error), spent + pilot.steps
            runs = runs if seconds is None else _in_time(job, runs, began)
        result = sample("runs", runs)
        missed = result.rel_error > policy.CLEAR_MISS * rel_error > 0
        if missed and seconds is not None:
            reached = (
                f"a relative error of {result.rel_error:.2%}, where {rel_error:.2%} was the aim"
            )
            text = f"It stopped short to keep to its time budget, at {reached}. Allow more seconds."
            job.warnings.append(Caveat("time-budget", text))
        elif missed and runs < policy.MOST_TIME_RUNS:
            job.warnings.append(
                Caveat(
                    "precision-missed",
                    f"The relative error is {result.rel_error:.2%}, where {rel_error:.2%} was the "
                    "aim, because the runs vary more than the pilot foretold. Merge this result "
                    "with those of other seeds, or use more replicas.",
                )
            )
        chosen = {"runs": runs, "burn_in": cycles.burn_in, "surface": cycles.surface}
        chosen |= {"learn": learn}
        result = replace(result, steps=result.steps + steps + spent, settings=chosen)
        if may_learn and learn:
            note = "A committor was learned, as xi ignores the momenta. learn=False keeps xi."
            result = replace(result, notes=[*result.notes, note])
        return job.finish(result if committor is None else replace(result, committor=committor))


def _ignores_momenta(xi: StateFunction, states: Tensor) -> bool:
    """Whether `xi` is the same at `states` as at their positions with no momenta."""
    still = torch.stack([states[:, 0], torch.zeros_like(states[:, 1])], 1)
    with blaming("xi", states), repeatable(states.device):
        return torch.equal(xi(states), xi(still))


def _check_target(runs: Any, rel_error: Any, learn: bool) -> tuple[int | None, float]:
    if runs is not None and rel_error is not None:
        raise TorchrareError("Give runs or rel_error, not both: each decides the other.")
    if rel_error is not None or (learn and runs is None):
        return None, check.positive("rel_error", 0.02 if rel_error is None else rel_error)
    return check.count("runs", policy.TIME_RUNS if runs is None else runs), 0.0


def _runs_for(job: Job, pilot: Estimate, rel_error: float) -> int:
    wanted = policy.TIME_MARGIN * policy.TIME_PILOT_RUNS * (pilot.rel_error / rel_error) ** 2
    if wanted <= policy.MOST_TIME_RUNS:
        return max(policy.TIME_RUNS, math.ceil(wanted))
    job.warnings.append(
        Caveat(
            "precision-out-of-reach",
            f"A relative error of {rel_error:g} is out of reach of {policy.MOST_TIME_RUNS} runs, "
            "so the job stopped short. Use more replicas, or a better xi (learn=True).",
        )
    )
    return policy.MOST_TIME_RUNS if math.isfinite(wanted) else policy.TIME_RUNS


def _in_time(job: Job, runs: int, pilot_began: float) -> int:
    """As many of `runs` as the rest of the budget allows, at the speed of the pilot."""

    def affordable() -> int:
        now = time.perf_counter()
        left = policy.SAMPLE_SHARE * (job.settings["seconds"] - (now - job.began))
        return int(min(runs, policy.TIME_PILOT_RUNS * max(left / (now - pilot_began), 1)))

    return job.remember("runs in time", affordable)


def _learn(
    job: Job,
    problem: Transition,
    process: Process,
    features: StateFunction | None,
    options: dict[str, Any],
    core: Core,
) -> tuple[Any, int]:
    """The committor, and the steps that it cost."""
    steps = 0
    if must_start_at_exits(problem, core, options["device"]):
        engine = open_engine(replace(process, xi=None), problem.start, **options)
        problem, steps = rough_exits(
            job, problem, open_cycles(problem, engine, None, options), core
        )
    committor = learn_committor(
        problem,
        process.xi,
        features=features,
        max_steps=process.max_steps,
        seconds=job.settings.get("seconds") and policy.LEARNING_SHARE * job.settings["seconds"],
        seed=job.seed_for("learn"),
        **options,
    )
    return committor, steps + committor.steps


def _sample(
    job: Job, cycles: Cycles, reactive: Reactive, replicas: int, kill: int, stage: str, runs: int
) -> Estimate:
    def splitting(starts: Starts, reactive: Reactive) -> AdaptiveSplitting:
        seed = job.seed_for(stage, "splitting")
        return AdaptiveSplitting(cycles.engine, starts, reactive, replicas, kill, runs, seed)

    seeded = replace(cycles, seed=job.seed_for(stage, "cycles"))
    return sample_time(job, seeded, runs, replicas, reactive, splitting).time
