"""Learns the committor, by turns of splitting and training."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrare import checks as check
from torchrare import policy
from torchrare.committor.learning.rounds import Learner
from torchrare.committor.learning.scales import depends_on_time, first_xi, measure_scales
from torchrare.committor.network import DEFAULT_HIDDEN, Committor, check_architecture
from torchrare.committor.points import Points
from torchrare.engine import memory
from torchrare.engine.probe import blaming
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.jobs import Checkpoint, Job, resumable
from torchrare.methods.options import Options, to_fill
from torchrare.methods.reactive import transition_process
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.caveats import Caveat, warn


@resumable
def learn_committor(
    problem: Transition,
    xi: Callable[..., Tensor] | None = None,
    *,
    features: Callable[[Tensor], Tensor] | None = None,
    network: nn.Module | None = None,
    hidden: Sequence[int] = DEFAULT_HIDDEN,
    states: int | None = None,
    rounds: int = 20,
    tolerance: float = 0.05,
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
            if it has any. A copy of `network` is trained.
        states: The number of states that a round adds. By default 2,048, or fewer if they are
            large or the dynamics is a black box.
        rounds: The most rounds.
        tolerance: The RMS error of log q over one burst at which to stop.
        seconds: No round begins that would end after this time, apart from the first.

    The other arguments are those of `ams`.

    Returns:
        A `Committor`. Its `history` has, for each round: the "steps" so far; the held-out
        "residual", and the "variance" of one burst; the RMS "change" of log q; and log p by the
        network, "log_p", and by the round's small splitting runs, "splitting_log_p".
    """
    transition_process(problem, "learn_committor", max_steps, xi=xi)
    if features is None:
        features = problem.dynamics.features
    widths = check_architecture(features, network, hidden)
    settings: dict[str, Any] = {
        "hidden": list(widths or ()),
        "states": None
        if states is None
        else check.count("states", states, least=policy.FEWEST_STATES),
        "rounds": check.count("rounds", rounds),
        "tolerance": check.positive("tolerance", tolerance),
        "seconds": None if seconds is None else check.positive("seconds", seconds),
    }
    shared = Options.of(locals())
    options = shared.placement
    place = options["device"]
    functions = {"xi": xi, "features": features, "network": network}
    with shared.job("learn_committor", functions, settings) as job:
        own = None if network is None else copy.deepcopy(network).to(place)

        def make(points: Points) -> Committor:
            with blaming("features or network", points.states):
                committor = Committor(
                    points.states,
                    features=features,
                    network=own,
                    hidden=hidden,
                    index=points.index if depends_on_time(problem, place) else None,
                    horizon=problem.horizon,
                    seed=job.seed_for("network"),
                ).eval()
                committor.logit(points.states)
            return committor

        def learn() -> dict[str, Any]:
            example = draw_starts(problem.start, 2, 0, range(1), place)
            make(Points.at_start(example))  # To fail before any run.
            size = settings["states"] or _default_states(job, problem, example)
            replicas = max(policy.FEWEST_EXPLORERS, size // policy.STATES_PER_EXPLORER)
            scales = measure_scales(job, problem, xi, replicas, max_steps, options)
            learner = Learner(job, problem, scales, size, replicas, options)
            learner.begin(first_xi(problem, xi), make)
            return _learn(job, learner).to_stored()

        def fits(stored: dict[str, Any]) -> bool:
            """Whether weights that another release trained suit today's states and features."""
            fresh = make(Points.at_start(draw_starts(problem.start, 2, 0, range(1), place)))
            now, names = fresh.to_stored(), ("state_shape", "features", "network", "timed")
            same_inputs = stored["weights"]["center"].shape == now["weights"]["center"].shape
            return same_inputs and all(stored[name] == now[name] for name in names)

        committor = Committor.from_stored(job.remember_network(problem, learn, fits), features, own)
        if job.outer is None:
            for text in committor.warnings:
                warn(text)
        return committor.to(place).requires_grad_(False)


def _default_states(job: Job, problem: Transition, example: Tensor) -> int:
    wanted = policy.STATES_IF_BLACK_BOX
    if not problem.dynamics.black_box:
        growth = policy.LEARNING_FILL, policy.BURSTS_PER_STATE
        wanted = to_fill(job, example.device, policy.STATES, *growth)
    return max(policy.FEWEST_STATES, min(wanted, policy.STATE_BYTES // memory.row_bytes(example)))


def _learn(job: Job, learner: Learner) -> Committor:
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
        if settings["seconds"] is not None:
            next_end = 2 * time.perf_counter() - began - job.began
            if job.remember("late", lambda: next_end > settings["seconds"]):  # noqa: B023
                verdict = f"its time budget of {settings['seconds']:.3g} s"
                break

    committor, residual = learner.committor, history[-1]["residual"]
    committor.steps = learner.steps
    committor.history = {
        name: torch.tensor([row[name] for row in history], dtype=torch.float64, device="cpu")
        for name in history[0]
    }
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
