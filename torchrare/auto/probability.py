"""From a problem to its probability at a given precision, with no further choice to make."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchrare import checks as check
from torchrare.auto.pilots import Trial, Trials
from torchrare.committor.learning.learn import learn_committor
from torchrare.committor.learning.scouting import first_xi, run_options
from torchrare.committor.network import Committor
from torchrare.engine import memory
from torchrare.engine.probe import blaming
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, open_job, resumable
from torchrare.methods.reactive import Observables, Reactive, transition_process
from torchrare.methods.sampling.monte_carlo import monte_carlo
from torchrare.methods.sampling.steering import logit_at
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.estimates import Estimate, with_warnings

_LEARNING_SHARE = 0.5  # Of a time budget.
_ATTEMPTS, _GROWTH = 3, 8
_HOPELESS = 0.15  # A doubtful method that is still this noisy after growing is not worth more.
_PATH_BYTES = 2**27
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
    cheaper, has light-tailed weights and agrees with AMS. The answer comes from fresh noise and a
    frozen network, at a size that the pilot fixed.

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
    options = run_options(problem, device, backend, compile)
    options["max_steps"] = max_steps
    requests: dict[str, Any] = {"observables": observables, "keep_paths": keep_paths, "thin": thin}
    functions = {"xi": xi, "committor": committor, "features": features, "network": network}
    with open_job(
        "estimate",
        problem,
        functions | {"observables": observables},
        {"rel_error": rel_error, "seconds": seconds, "thin": reactive.thin},
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
    ) as job:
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
                seconds=seconds and _LEARNING_SHARE * seconds,
                seed=job.seed_for("learn"),
                **options,
            )
            training_steps = committor.steps
            job.warnings += committor.warnings
        with blaming("committor", starts):
            logit_at(committor, starts, torch.zeros_like(stopped, dtype=torch.int64))

        trials = Trials(job, problem, options, seconds)
        splitting = trials.splitting(committor, first_xi(problem, xi))
        reference, frame_bytes = splitting.result, 16 + memory.row_bytes(starts)
        for trial in trials.choices(committor, splitting):
            if result := _sample(trials, trial, rel_error, requests, frame_bytes, reference):
                break
        assert result is not None

        arrays = {name: reference.arrays.get(name) for name in _SPLITTING_ARRAYS}
        if isinstance(committor, Committor):
            arrays |= {f"history/{name}": column for name, column in committor.history.items()}
        costs = {"training_steps": training_steps, "pilot_steps": trials.steps - result.steps}
        result = replace(
            result,
            steps=training_steps + trials.steps,
            diagnostics=result.diagnostics | costs,
            arrays={name: x for name, x in arrays.items() if x is not None} | result.arrays,
            settings=result.settings | {"thin": reactive.thin},
            committor=committor if isinstance(committor, Committor) else None,
        )
        return job.finish(with_warnings(result, *_doubts(result, trials, rel_error)))


def _sample(
    trials: Trials,
    trial: Trial,
    rel_error: float,
    requests: dict[str, Any],
    frame_bytes: int,
    reference: Estimate,
) -> Estimate | None:
    """The final run; or None if `reference` or its weights discredit it, and choices remain.

    A run that misses the target becomes the pilot of a larger one. Only one sound pilot may ask
    for any size: otherwise growth is bounded, so that a hopeless job ends with a warning.
    """
    trials.confirm(trial, rel_error)
    if trial.result.log_value == -math.inf:
        return trial.result
    length = trial.result.observables["duration"].value / trials.problem.dynamics.dt
    most_paths = math.inf
    if requests["keep_paths"]:
        most_paths = max(64, _PATH_BYTES / frame_bytes / (length / requests["thin"] + 2))
    result, planned = trial.result, False
    for attempt in range(_ATTEMPTS):
        wanted = trial.size_for(rel_error)
        if trials.exhausted and not trial.is_clear:
            if attempt and result.rel_error > _HOPELESS:
                break
            wanted = min(wanted, _GROWTH * trial.size)
        elif planned:
            wanted = min(wanted, _GROWTH * trial.size)
        else:
            planned = True
        size = trials.affordable(trial, wanted, 0.9)
        if attempt and size < 1.5 * trial.size:
            break
        size = max(size, min(trial.size, 512))
        keep_paths = requests["keep_paths"] and size <= most_paths
        result = trials.run(trial, size, "sampling", **requests | {"keep_paths": keep_paths})
        if not trials.exhausted and not trials.trusts(result, reference):
            trials.results.append(result)
            return None
        if not rel_error < result.rel_error < math.inf:
            break
    if requests["keep_paths"] and result.paths is None:
        small = replace(trial, replicas=min(trial.replicas, max(8, int(most_paths) // 8)))
        kept = trials.run(small, int(most_paths), "paths", keep_paths=True, thin=requests["thin"])
        result = replace(result, paths=kept.paths)
    return result


def _doubts(result: Estimate, trials: Trials, rel_error: float) -> list[str]:
    doubts = []
    if result.rel_error > rel_error:
        reached = f"a relative error of {result.rel_error:.2%}, where {rel_error:.2%} was asked for"
        if trials.seconds is not None:
            doubts.append(
                f"It stopped short to keep to the time budget of {trials.seconds:.3g} s, at "
                f"{reached}. Allow more seconds, or ask for less precision."
            )
        else:
            doubts.append(
                f"It stopped short at {reached}, because the variance kept exceeding what the "
                "pilots foretold. Give better features=, or a better xi."
            )
    if (higher := trials.higher_than(result)) is not None:
        doubts.append(
            f"A pilot by {higher.method} gave {higher.value:.3g} ± {higher.std_error:.2g}, "
            "well above this estimate, which may be missing a channel. Do not trust the interval: "
            "try other seeds, a better xi, or better features=."
        )
    return doubts
