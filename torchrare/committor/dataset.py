"""Training data for a script of one's own, made from earlier splitting results."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchrare import checks as check
from torchrare.committor.bursts import BurstEngines, Bursts, lag_for, run_bursts
from torchrare.committor.learning.fitting import fit_guesses
from torchrare.committor.learning.scales import depends_on_time
from torchrare.committor.network import Committor
from torchrare.committor.points import Points
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.methods.options import Options
from torchrare.methods.reactive import transition_process
from torchrare.problems import Transition
from torchrare.progress import Progress
from torchrare.results.estimates import Estimate


class BurstDataset(Dataset[Bursts]):
    """States of AMS results, each with bursts: short paths that say what q should be there.

    Half of the states come from the results, and half are ends of bursts from those. An item, and
    a batch of a `DataLoader`, is a `Bursts`, which `burst_loss` turns into a loss.

    Args:
        problem: The transition.
        results: One or more results of `ams` or `estimate`. Kept paths add their states, and are
            needed if the committor depends on time.
        committor: Guides the bursts, and decides where they end. The data is valid for any other.
            By default, a rough one is fitted to the levels of the results.
        features: For that rough committor.
        states: The number of items.
        bursts: The number of bursts from each state.

    The other arguments are those of `ams`.

    Attributes:
        committor: The one that was used. The rough one is a good start for training.
        data: All the items, as one `Bursts` on the CPU.
        steps: The steps of the dynamics that the bursts took.
    """

    def __init__(
        self,
        problem: Transition,
        results: Estimate | Sequence[Estimate],
        *,
        committor: Committor | None = None,
        features: Callable[[Tensor], Tensor] | None = None,
        states: int = 4096,
        bursts: int = 16,
        seed: int | None = 0,
        device: Any = None,
        backend: str = "auto",
        compile: bool = False,
        progress: Progress = False,
    ) -> None:
        process = transition_process(problem, "BurstDataset", DEFAULT_MAX_STEPS)
        states, bursts = check.count("states", states, least=2), check.count("bursts", bursts)
        if not isinstance(committor, Committor | None):
            raise TorchrareError("committor must be a Committor. Wrap a network in one.")
        shared = Options.of(locals())
        options = shared.placement
        like = draw_starts(problem.start, 1, 0, range(1), options["device"])
        timed = depends_on_time(problem, like.device)
        found, log_q, length = _states_of(results, like, timed, problem.dynamics.dt)

        def running(points: Points) -> Tensor:
            stopped = torch.logical_or(*process.sets(points.states))
            return ~stopped & (points.index < (problem.horizon or math.inf))

        with shared.job("BurstDataset", {}, {}) as job:
            generator = torch.Generator().manual_seed(job.seed_for("choices"))
            if committor is None:
                committor = Committor(
                    found.states,
                    features=features or problem.dynamics.features,
                    index=found.index if timed else None,
                    horizon=problem.horizon,
                    seed=job.seed_for("network"),
                )
                fit_guesses(committor, found, log_q, job.seed_for("fit"))
            found = found[running(found)]
            engine = BurstEngines(problem, committor, options).engine(found, guided_on=backend)
            parts: list[Bursts] = []
            self.steps, self.committor = 0, committor
            for size in (states // 2, states - states // 2):
                chosen = torch.randint(len(found), (size,), generator=generator, device="cpu")
                sizes = {"count": bursts, "lag": lag_for(length), "seed": job.seed_for(len(parts))}
                part, steps = run_bursts(job, engine, found[chosen], **sizes)
                parts.append(part)
                self.steps += steps
                ends = part.end_points()
                found = found[chosen] + ends[running(ends)]
        self.data = Bursts(*(torch.cat(columns).cpu() for columns in zip(*parts, strict=True)))

    def __len__(self) -> int:
        return len(self.data.states)

    def __getitem__(self, index: int) -> Bursts:
        return Bursts(*(column[index] for column in self.data))


def _states_of(results: Any, like: Tensor, timed: bool, dt: float) -> tuple[Points, Tensor, float]:
    """The states, a rough log q at each (NaN if there is none), and the steps in a path."""
    results = list(results) if isinstance(results, Sequence) else [results]
    if not all(isinstance(result, Estimate) and "states" in result.arrays for result in results):
        raise TorchrareError("results must be results of ams or estimate, which hold states.")
    results = [result for result in results if result.log_value > -math.inf]
    if not results:
        raise TorchrareError("No result reached B. Run ams with more replicas, or a better xi.")
    points, guesses = Points.at_start(like), [torch.tensor([results[0].log_value], device="cpu")]
    for result in results:
        if result.arrays["states"].shape[1:] != like.shape[1:]:
            raise TorchrareError(
                f"A result has states of shape {tuple(result.arrays['states'].shape[1:])}, but the "
                f"problem's have shape {tuple(like.shape[1:])}. Give results of this problem."
            )
        if not timed:
            points += Points.at_start(result.arrays["states"].to(like))
            guesses.append(result.log_value - result.arrays["state_log_weights"])
        if result.paths is not None:
            every = slice(None, None, max(1, len(result.paths.states) // 4096))
            index = result.paths.steps[every].long().to(like.device)
            points += Points(result.paths.states[every].to(like), index)
            guesses.append(torch.full(index.shape, math.nan, device="cpu"))
        elif timed:
            raise TorchrareError(
                "This committor depends on time, which only whole paths record. Run ams with "
                "keep_paths=True."
            )
    length = max(result.observables["duration"].value for result in results) / dt
    return points, torch.cat(guesses), length
