"""From a problem to its probability at a given precision, with no further choice to make."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchrare import checks as check
from torchrare import policy
from torchrare.auto.candidates import Plain, Splitting
from torchrare.auto.choice import Choice
from torchrare.auto.pilots import Pilots
from torchrare.auto.samples import Sample, Sampler
from torchrare.committor.learning.design import Design
from torchrare.committor.learning.scales import first_xi
from torchrare.committor.points import Points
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
from torchrare.results.estimates import Estimate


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

    Pilots price brute force, and splitting on the rough ξ. If a committor is worth a share of
    that, it is learned, and splitting and guided paths are tried with it. The answer is one sample
    by the cheapest sound method, with fresh noise and a frozen network, whose size only pilots
    decide. So it is unbiased, and it warns, but does not draw again, if it misses `rel_error`.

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
        The `Estimate` of the chosen method, with the `committor`; if none was worth learning, that
        is only a fit to a pilot's levels, and warns when it is first used. `steps` include the
        "training_steps" and "pilot_steps" in the `diagnostics`. The `arrays` add the history of
        learning, as "history/residual" and so on, and the levels and states of splitting.
    """
    process = replace(transition_process(problem, "estimate", max_steps, xi=xi), xi=None)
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
    functions = {"xi": xi, "committor": committor, "features": features, "network": network}
    design, device = Design(problem, features, network), shared.placement["device"]
    with shared.job("estimate", functions, {"rel_error": rel_error, "seconds": seconds}) as job:
        starts = draw_starts(problem.start, 1024, 0, range(1), device)
        with blaming("in_a or in_b", starts):
            stopped = torch.logical_or(*process.sets(starts))
        if stopped.all():
            requests = {"observables": observables, "keep_paths": keep_paths, "thin": thin}
            arguments: dict[str, Any] = shared.placement | requests | {"max_steps": max_steps}
            return job.finish(monte_carlo(problem, seed=job.seed_for("still"), **arguments))
        # To fail before any work, not after.
        reactive.check_ends(few := starts[:2])
        if committor is None:
            design.committor(Points.at_start(few), 0, choose_features=False)
        else:
            with blaming("committor", few):
                logit_at(committor, few, few.new_zeros(len(few), dtype=torch.int64))

        pilots = Pilots(Sampler(job, shared, process), rel_error, seconds)
        plain = pilots.first(Plain())
        price = partial(_brute_force_price, pilots, plain)
        rough = Splitting(first_xi(problem, xi))
        choice = Choice(pilots, xi, rough, committor, design, price)
        if (pilot := choice.best()) is None:
            choice.notes.insert(0, "Brute force was chosen because the pilots found it cheapest.")
            pilot = pilots.grown(plain, most=math.inf)
        result = choice.answer(pilot)
        return job.finish(replace(result, settings=result.settings | {"rel_error": rel_error}))


def _brute_force_price(pilots: Pilots, plain: Sample, found: Estimate) -> float:
    """For a probability near `found`. The `plain` pilot may have seen no reactive path."""
    p, steps = min(found.value, 1.0), found.observables["duration"].value
    reactive = steps / pilots.sampler.process.dynamics.dt * pilots.sampler.step_price(Plain())
    per_hit = max(plain.price / plain.size / max(p, 1e-300), reactive)
    return policy.BRUTE_FORCE_MARGIN * per_hit * (1 - p) / pilots.rel_error**2
