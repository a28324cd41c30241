"""From a problem to its probability at a given precision, with no further choice to make."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchrare import checks as check
from torchrare import policy
from torchrare.auto.pilots import Pilots, Sample
from torchrare.committor.learning.learn import learn_committor
from torchrare.committor.learning.scales import first_xi
from torchrare.committor.network import Committor
from torchrare.engine import memory
from torchrare.engine.probe import blaming
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, resumable
from torchrare.methods.committors import logit_at
from torchrare.methods.options import Options
from torchrare.methods.reactive import Observables, Reactive, transition_process
from torchrare.methods.sampling.monte_carlo import monte_carlo
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, with_warnings

_SPLITTING_ARRAYS = ("levels", "log_probabilities", "states", "state_log_weights")


@resumable
def estimate(
    problem: Transition,
    xi: Callable[..., Tensor] | None = None,
    *,
    rel_error: float = 0.01,
    seconds: float | None = None,
    committor: Callable[..., Tensor] | None = None,
    features: Callable[[Tensor], Tensor] | None = None,
    network: nn.Module | None = None,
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
    """Estimate P(B before A) to a relative standard error of `rel_error`.

    It learns the committor, and tries both `ams` and `guided` with it. Guiding is chosen if it is
    cheaper, has light-tailed weights and agrees with AMS. The answer is one sample, with fresh
    noise and a frozen network, whose method and size only pilots decide. So it is unbiased, and
    it warns, but does not draw again, if it misses `rel_error`.

    Args:
        problem: The transition.
        xi, features, network: See `learn_committor`.
        rel_error: The standard error to reach, over the value.
        seconds: A budget of wall time, of which learning gets half at most. A warning says if it
            was too short. With a budget, the result also depends on the speed of the machine.
        committor: One to use as it is, with no learning.
        keep_paths: Whether to return reactive paths. If those of the answer would exceed about
            130 MB, they come from a smaller run of the same method.

    The other arguments are those of `ams`.

    Returns:
        The `Estimate` of the chosen method, with the `committor`. Its `steps` include the
        "training_steps" and "pilot_steps" in its `diagnostics`. Its `arrays` add the history of
        learning, as "history/residual" and so on, and the levels and states of splitting.
    """
    process = transition_process(problem, "estimate", max_steps, xi=xi)
    if not 0 < (rel_error := check.real("rel_error", rel_error)) < 1:
        raise TorchrareError(
            f"rel_error must lie between 0 and 1, such as 0.01 for 1%, but it is {rel_error!r}."
        )
    seconds = None if seconds is None else check.positive("seconds", seconds)
    if committor is not None:
        check.function("committor", committor)
        if features is not None or network is not None:
            raise TorchrareError("features and network are for learning: leave out committor=.")
    reactive = Reactive(observables, keep_paths, thin, 1)
    shared = Options.of(locals())
    options = shared.placement
    options["max_steps"] = max_steps
    requests: dict[str, Any] = {"observables": observables, "keep_paths": keep_paths, "thin": thin}
    functions = {"xi": xi, "committor": committor, "features": features, "network": network}
    settings = {"rel_error": rel_error, "seconds": seconds}
    with shared.job("estimate", functions, settings) as job:
        starts = draw_starts(problem.start, 1024, 0, range(1), options["device"])
        with blaming("in_a or in_b", starts):
            stopped = torch.logical_or(*process.sets(starts))
        if stopped.all():
            return job.finish(
                monte_carlo(problem, seed=job.seed_for("still"), **requests, **options)
            )
        reactive.check_ends(starts[:2])  # To fail before learning, not after.

        training_steps = 0
        if committor is None:
            committor = learn_committor(
                problem,
                xi,
                features=features,
                network=network,
                seconds=seconds and policy.LEARNING_SHARE * seconds,
                seed=job.seed_for("learn"),
                **options,
            )
            training_steps = committor.steps
            job.warnings += committor.warnings
        with blaming("committor", starts):
            logit_at(committor, starts, torch.zeros_like(stopped, dtype=torch.int64))

        pilots = Pilots(job, problem, options, rel_error, seconds)
        pilot, splitting = pilots.choose(committor, first_xi(problem, xi))
        result = _final_sample(pilots, pilot, requests, 16 + memory.row_bytes(starts))

        arrays = {name: splitting.arrays.get(name) for name in _SPLITTING_ARRAYS}
        if isinstance(committor, Committor):
            arrays |= {f"history/{name}": column for name, column in committor.history.items()}
        costs = {"training_steps": training_steps, "pilot_steps": pilots.steps - result.steps}
        result = replace(
            result,
            steps=training_steps + pilots.steps,
            diagnostics=result.diagnostics | costs,
            arrays={name: x for name, x in arrays.items() if x is not None} | result.arrays,
            settings=result.settings | {"thin": reactive.thin},
            committor=committor if isinstance(committor, Committor) else None,
        )
        return job.finish(with_warnings(result, *_doubts(result, pilots)))


def _final_sample(
    pilots: Pilots, pilot: Sample, requests: dict[str, Any], frame_bytes: int
) -> Estimate:
    """The answer, drawn once and kept whatever it shows.

    Its error is largest when it has met the rare, large values that make up the mean. So to draw
    again after a poor error bar, or poor weights, would bias it downwards.
    """
    size = pilots.affordable(pilot, pilot.size_for(pilots.rel_error), policy.SAMPLE_SHARE)
    size = max(size, min(pilot.size, policy.PILOT_PATHS // policy.SMALL_PILOT))
    most_paths, method = size, pilot.method
    if requests["keep_paths"] and (duration := pilot.result.observables.get("duration")):
        frames = duration.value / pilots.problem.dynamics.dt / requests["thin"] + 2
        most_paths = max(policy.FEWEST_PATHS, int(policy.PATH_BYTES / frame_bytes / frames))
    if size <= most_paths:
        return pilots.draw(method, size, "sampling", **requests).result
    result = pilots.draw(method, size, "sampling", **requests | {"keep_paths": False}).result
    small = replace(method, replicas=min(method.replicas, most_paths // policy.SMALL_PILOT))
    kept = pilots.draw(small, most_paths, "paths", keep_paths=True, thin=requests["thin"])
    return replace(result, paths=kept.result.paths)


def _doubts(result: Estimate, pilots: Pilots) -> Iterator[Caveat]:
    target = pilots.rel_error
    reached = f"a relative error of {result.rel_error:.2%}, where {target:.2%} was asked for"
    if result.rel_error > target and pilots.seconds is not None:
        yield Caveat(
            "time-budget",
            f"It stopped short to keep to the time budget of {pilots.seconds:.3g} s, at "
            f"{reached}. Allow more seconds, or ask for less precision.",
        )
    elif result.rel_error > target:
        yield Caveat(
            "precision-missed",
            f"It stopped short at {reached}, because the variance exceeds what the pilots "
            "foretold. Keep this result, since discarding it would bias the answer, and merge it "
            "with those of other seeds. Better features=, or a better xi, lower the variance.",
        )
    if (higher := pilots.higher_than(result)) is not None:
        yield Caveat(
            "pilot-disagrees",
            f"A pilot by {higher.method} gave {higher.value:.3g} ± {higher.std_error:.2g}, "
            "well above this estimate, which may be missing a channel. Do not trust the interval: "
            "try other seeds, a better xi, or better features=.",
        )
