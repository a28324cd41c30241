"""A search for the channels that splitting may have missed.

Runs that never enter a channel hold no trace of it, so it has to be looked for. Splitting loses a
channel where ξ underrates it: its states are e^g times as likely to reach B as their level says,
so they are at most one in e^g of the paths at that level. Louder noise makes them common among
reactive paths. Shots from these paths, with the true noise, then show g by how far they climb.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchrare import policy
from torchrare.engine import noise
from torchrare.engine.backends import open_engine
from torchrare.engine.base import Engine
from torchrare.engine.process import CROSSED, FIRST_FAULT, HIT, MISSED, NEVER
from torchrare.engine.replicas import Replicas
from torchrare.errors import TorchrareError
from torchrare.jobs.job import stop_if_signalled
from torchrare.results.estimates import Estimate


def search(
    result: Estimate, engine: Engine, starts: Callable[[range], Tensor], size: int, least: float
) -> dict[str, float]:
    """The diagnostics "largest_gain" and "search_steps"; none if the search cannot be made.

    Args:
        size: The number of heated paths that the job can afford.
        least: Smaller gains are of no interest.
    """
    if least >= -result.log_value:  # No gain exceeds the whole depth.
        return {"largest_gain": 0.0, "search_steps": 0.0}
    room = policy.SEARCH_BYTES // engine.replica_bytes
    has_levels = len(result.arrays.get("levels", ())) > 0
    # A black box may ignore the noise that it is given, and its steps are dear.
    if engine.process.dynamics.black_box or not has_levels or room < policy.FEWEST_SEARCHERS:
        return {}
    size = min(max(size, policy.FEWEST_SEARCHERS), policy.MOST_SEARCHERS, room)
    try:
        heated = _Search(_with_heat(engine), result, size)
        gain = heated.largest_gain(starts(range(1)), least)
    except Exception:  # The user's functions may fail where only heated paths go.
        return {}
    return {} if gain is None else {"largest_gain": gain, "search_steps": float(heated.steps)}


def _with_heat(engine: Engine) -> Engine:
    """`engine`, with a single tally that multiplies the noise."""
    dynamics = engine.process.dynamics

    def move(state: Tensor, factor: Tensor, draw: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        louder = draw * factor.to(draw.dtype).view(-1, *[1] * (draw.dim() - 1))
        return dynamics.step_at(state, louder, index), factor

    process = replace(engine.process, move=move, tallies=1, max_steps=NEVER)
    backend = "auto" if engine.name == "fused" else "tensor"
    return open_engine(process, engine.example[0], backend=backend)


@dataclass(eq=False)
class _Search:
    """One search, on the levels of `result`. A depth is -log P(max ξ > level).

    Attributes:
        engine: From `_with_heat`.
        size: The number of heated paths.
        steps: Those taken so far.
    """

    engine: Engine
    result: Estimate
    size: int
    steps: int = 0

    def __post_init__(self) -> None:
        result = self.result
        self._levels = result.arrays["levels"].numpy()
        self._depths = -result.arrays["log_probabilities"].numpy()
        self._depth = -result.log_value
        self._length = result.observables["duration"].value / self.engine.process.dynamics.dt
        self._rows = torch.arange(self.size, device=self.engine.device)
        self._seed = noise.derive_seed(result.steps, "search")

    def largest_gain(self, starts: Tensor, least: float) -> float | None:
        """The largest g that a fair share of the shots from one level reach.

        Levels that leave no room for a gain of `least` are skipped. None says that no heated
        path reached B.
        """
        stages = min(policy.SEARCH_STAGES, math.ceil(self._depth / policy.SEARCH_SPACING))
        depths = self._depth * np.arange(1, stages) / stages
        levels = np.unique(np.interp(depths, self._depths, self._levels))
        if not (crossings := self._heated_crossings(starts, levels.tolist())):
            return None
        # Shots only have to run downhill, and should not wait in a well as true paths do.
        self._length = float(crossings[-1].clock.double().mean())
        has_room = self._depth_at(levels) < self._depth - least
        gains = [
            self._gains(paths) for paths, room in zip(crossings, has_room, strict=False) if room
        ]
        return max((float(np.quantile(g, 1 - policy.SEARCH_SHARE)) for g in gains), default=0.0)

    def _heated_crossings(self, starts: Tensor, levels: list[float]) -> list[Replicas]:
        """Heated paths that reach B, by fixed effort, each as it passed each of `levels`."""
        rows = self._rows
        paths = self.engine.spawn(starts[rows % len(starts)], self._keys(self.size), 0 * rows)
        paths.tally[:] = math.sqrt(max(policy.LEAST_HEAT, self._depth / policy.SEARCH_DEPTH))
        stages, parents = [], []
        for ceiling in [*levels, math.inf]:
            self._complete(paths, ceiling)
            passed = ((paths.status == CROSSED) | (paths.status == HIT)).nonzero()[:, 0]
            if not len(passed):
                return []
            stages.append(paths)
            parents.append(passed[rows * len(passed) // self.size])
            paths = paths.take(parents[-1])
        crossings, lineage = [], rows[:: max(1, self.size // policy.SEARCH_SHOTS)]
        for stage, parent in zip(stages[::-1], parents[::-1], strict=True):
            crossings.append(stage.take(lineage := parent[lineage]))
        return crossings[::-1]

    def _gains(self, shots: Replicas) -> np.ndarray:
        """The depth that each path gains once it goes on with the true noise."""
        before = self._depth_at(shots.level.cpu().double().numpy())
        shots.tally[:] = 1
        self._complete(shots, math.inf)
        return self._depth_at(shots.level.cpu().double().numpy()) - before

    def _complete(self, paths: Replicas, ceiling: float) -> None:
        """Go on with fresh noise. Heat can trap a path, or break it: either is dropped."""
        stop_if_signalled()
        paths.key = self._keys(len(paths))
        until = min(int(paths.clock.max() + policy.SEARCH_PATIENCE * self._length) + 1, NEVER - 1)
        self.steps -= int(paths.clock.sum())
        self.engine.rejudge(paths, ceiling, until)
        while True:
            try:
                self.engine.complete(paths, ceiling, until)
                break
            except TorchrareError:
                if not (broken := paths.status >= FIRST_FAULT).any():
                    raise
                paths.status[broken], paths.level[broken] = MISSED, -math.inf
        self.steps += int(paths.clock.sum())

    def _depth_at(self, levels: np.ndarray) -> np.ndarray:
        depths = np.interp(levels, self._levels, self._depths)
        return np.where(levels == math.inf, self._depth, depths)

    def _keys(self, count: int) -> Tensor:
        self._seed = noise.derive_seed(self._seed)
        return noise.run_keys(self._seed, range(count), self.engine.device)
