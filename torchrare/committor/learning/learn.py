"""Learns the committor, by turns of splitting and training."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchrare import checks as check
from torchrare import policy
from torchrare.committor.learning import sizes
from torchrare.committor.learning.design import Design
from torchrare.committor.learning.fitting import fit_guesses
from torchrare.committor.learning.rounds import Learner
from torchrare.committor.learning.scales import Scales, first_xi, measure_scales
from torchrare.committor.network import DEFAULT_HIDDEN, Committor
from torchrare.committor.points import Points
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Checkpoint, Job, resumable
from torchrare.methods.options import Options
from torchrare.methods.reactive import transition_process
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.caveats import Caveat, warn
from torchrare.results.estimates import Estimate

_DEFAULTS: dict[str, Any] = {"states": None, "rounds": 20, "tolerance": 0.05, "seconds": None}


@resumable
def learn_committor(
    problem: Transition,
    xi: Callable[..., Tensor] | None = None,
    *,
    features: Callable[[Tensor], Tensor] | None = None,
    network: nn.Module | None = None,
    hidden: Sequence[int] = DEFAULT_HIDDEN,
    states: int | None = None,
    rounds: int = _DEFAULTS["rounds"],
    tolerance: float = _DEFAULTS["tolerance"],
    seconds: float | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Committor:
    """Learn q(x), the probability of reaching B before A from x.

    Each round takes states from small splitting runs on the committor so far, runs short bursts
    from them, and fits log q(x) to log E[q(end of a burst)]. A round's bursts first test the
    network, which has not seen them. Learning ends when it passes, or has stopped improving.

    Args:
        problem: The transition. With a horizon, or a step that reads its index, the committor
            also depends on time.
        xi: A rough importance function for the first runs. By default, the closeness to B that
            the comparisons in `in_b` imply.
        features, network, hidden: See `Committor`. `features` defaults to those of the dynamics,
            and else to `invariant_features`, if there are any. A copy of `network` is trained.
        states: The number of states that a round adds. By default 2,048, or fewer if they are
            large or the dynamics is a black box. Rounds that would take minutes add fewer.
        rounds: The most rounds.
        tolerance: The RMS error of log q over one burst at which to stop.
        seconds: Rounds shrink to suit it, and none but the first begins that would end later.

    The other arguments are those of `ams`.

    Returns:
        A `Committor`. Its `history` has, for each round: the "steps" so far; the held-out
        "residual", and the "variance" of one burst; the RMS "change" of log q; and log p by the
        network, "log_p", and by the round's small splitting runs, "splitting_log_p".
    """
    transition_process(problem, "learn_committor", max_steps, xi=xi)
    design = Design(problem, features, network, hidden)
    settings: dict[str, Any] = {
        "states": None
        if states is None
        else check.count("states", states, least=policy.FEWEST_STATES),
        "rounds": check.count("rounds", rounds),
        "tolerance": check.positive("tolerance", tolerance),
        "seconds": None if seconds is None else check.positive("seconds", seconds),
    }
    return learn(Options.of(locals()), xi, design, settings)


def learn(
    shared: Options,
    xi: Callable[..., Tensor] | None,
    design: Design,
    settings: dict[str, Any],
    scales: Scales | None = None,
    allowance: float = math.inf,
) -> Committor:
    """`learn_committor`, for a caller that may know the `scales` and what learning is worth.

    Args:
        settings: Those of "states", "rounds", "tolerance" and "seconds" that are not default,
            and perhaps "most_states".
        allowance: The price that it should keep to.
    """
    problem, options = shared.problem, shared.placement
    settings = {"hidden": list(design.widths or ())} | _DEFAULTS | settings
    functions = {"xi": xi, "features": design.features, "network": design.network}
    with shared.job("learn_committor", functions, settings) as job:
        starts = Points.at_start(draw_starts(problem.start, 2, 0, range(1), options["device"]))
        make = partial(design.committor, seed=job.seed_for("network"))

        def train() -> dict[str, Any]:
            make(starts, choose_features=False)  # To fail before any run.
            states = settings["states"] or sizes.default_states(job, problem, starts.states)
            states = min(states, settings.get("most_states", states))
            each = sizes.round_seconds(problem, allowance, settings["seconds"])
            replicas = sizes.explorers(states)
            known = scales or measure_scales(job, problem, xi, replicas, shared.max_steps, options)
            learner = Learner(job, problem, known, states, each, options)
            learner.begin(first_xi(problem, xi), make)
            return _rounds(job, learner, allowance).to_stored()

        stored = job.remember_network(problem, train, partial(design.fits, starts))
        committor = design.restored(stored, options["device"])
        if job.outer is None:
            for text in committor.warnings:
                warn(text)
        return committor


def sketch(job: Job, design: Design, pilot: Estimate, device: torch.device) -> Committor:
    """A committor that costs no step: a fit to the levels of a `pilot` of AMS that reached B."""

    def fitted() -> dict[str, Any]:
        starts = draw_starts(design.problem.start, 2, 0, range(1), device)
        points = Points.at_start(torch.cat([starts, pilot.arrays["states"].to(starts)]))
        log_weights = torch.nn.functional.pad(pilot.arrays["state_log_weights"], (len(starts), 0))
        committor = design.committor(points, seed=job.seed_for("network"))
        fit_guesses(committor, points, pilot.log_value - log_weights, job.seed_for("sketch"))
        committor.history = _columns([])
        committor.warnings = [
            Caveat(
                "committor-not-learned",
                "This committor is only a fit to the levels of a pilot, since learning would have "
                "cost more than the answer. For a better one, call learn_committor.",
            )
        ]
        return committor.to_stored()

    return design.restored(job.remember("sketch", fitted), device)


def _rounds(job: Job, learner: Learner, allowance: float) -> Committor:
    """Run rounds until it is time to stop."""
    settings, report = job.settings, job.report
    history: list[dict[str, float]] = []
    verdict = f"its limit of {settings['rounds']} rounds"
    for number in range(1, settings["rounds"] + 1):
        text, done = f"learning, round {number}", 1 - 0.8 ** (number - 1)
        job.report = lambda *_, text=text, done=done: report(text, done)  # type: ignore[misc]
        began = time.perf_counter()
        history.append(learner.round(number))
        if _has_converged(history, settings["tolerance"]):
            verdict = ""
            break
        if learner.seconds * (1 + 0.5 / number) > allowance:
            verdict = "its share of what the answer costs"
            break
        if settings["seconds"] is not None:
            next_end = 2 * time.perf_counter() - began - job.began
            if job.remember("late", lambda: next_end > settings["seconds"]):  # noqa: B023
                verdict = f"its time budget of {settings['seconds']:.3g} s"
                break

    committor, residual = learner.committor, history[-1]["residual"]
    committor.steps, committor.history = learner.steps, _columns(history)
    committor.warnings = list(dict.fromkeys(job.warnings))
    acceptable = min(policy.POOR_RESIDUAL, policy.SHORT_OF_TOLERANCE * settings["tolerance"])
    if verdict and residual > acceptable:
        committor.warnings.append(
            Caveat(
                "learning-unfinished",
                f"Learning stopped at {verdict} while log q was still off by {residual:.2g} over "
                "one burst. Estimates that use this committor are unbiased, but noisier. Allow "
                "more, or give better features=.",
            )
        )
    return committor


def _columns(history: list[dict[str, float]]) -> dict[str, Tensor]:
    return {
        name: torch.tensor([row[name] for row in history], dtype=torch.float64, device="cpu")
        for name in ("steps", "residual", "variance", "change", "log_p", "splitting_log_p")
    }


def _has_converged(history: list[dict[str, float]], tolerance: float) -> bool:
    """Whether the network has passed its test, or has no more to gain from further rounds."""
    last = history[-1]
    is_usable = last["residual"] < policy.POOR_RESIDUAL and last["splitting_log_p"] > -math.inf
    if len(history) < policy.FEWEST_ROUNDS or not is_usable:
        return False
    errors = [math.hypot(row["residual"], row["change"] / 2) for row in history]
    earlier, recent = errors[: -policy.STALLED_ROUNDS], errors[-policy.STALLED_ROUNDS :]
    has_stalled = len(earlier) >= len(recent) and min(recent) > policy.PROGRESS * min(earlier)
    holds_still = all(row["change"] < policy.STILL * row["residual"] for row in history[-2:])
    return errors[-1] < tolerance or holds_still or has_stalled
