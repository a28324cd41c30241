"""The particle system of subset simulation, with several independent runs in one batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrare.static.context import Limit
from torchrare.storage.codec import stored_as

_ACCEPTANCE = 0.4
_FIRST_STEP = 0.7
_STALL_WINDOW, _STALL_SHARE = 10, 1e-9


@dataclass(frozen=True)
class PopulationShape:
    """A population is `chains` Markov chains of `length` kept states, `moves` moves apart."""

    chains: int
    length: int = 10
    moves: int = 1
    max_levels: int = 300

    @property
    def samples(self) -> int:
        return self.chains * self.length


@stored_as("SubsetRun")
@dataclass
class Run:
    """What one run found. Scores are those of `Limit`, and points are in normal space.

    `levels` and `steps` are the plan that a second pass can follow. `curve` pairs scores with the
    log probability of reaching them. `ending` is "reached", "extinct" or "stalled".
    """

    log_probability: float = -math.inf
    ending: str = "reached"
    levels: list[float] = field(default_factory=list)
    steps: list[Tensor] = field(default_factory=list)
    curve: list[tuple[float, float]] = field(default_factory=list)
    acceptances: list[float] = field(default_factory=list)
    hits: Tensor | None = None


def explore(
    limit: Limit,
    sizes: PopulationShape,
    generators: list[torch.Generator],
    plan: Run | None = None,
    allow_nan: bool = False,
    on_level: Callable[[int], None] = lambda level: None,
) -> list[Run]:
    """Drive one population for each generator into the event.

    Each level keeps the particles strictly above it, multiplies the estimate by their share, and
    regrows the population from them. With a `plan`, levels and step sizes are that run's.
    """
    inputs, device = limit.context.inputs, limit.context.device

    def score_of(u: Tensor) -> Tensor:
        score = limit.score(inputs.from_normal(u.flatten(0, 1)), allow_nan).view(u.shape[:2])
        return torch.where(score.isnan(), -math.inf, score) if allow_nan else score

    runs = [Run() for _ in generators]
    active, streams = list(runs), list(generators)
    u = _noise(streams, (sizes.samples, inputs.dim)).double()
    score = score_of(u)
    log_p = torch.zeros(len(runs), dtype=torch.float64, device=device)
    scale, spread = torch.full_like(log_p, _FIRST_STEP), u.new_ones(len(runs), inputs.dim)
    for run, lowest in zip(runs, score.amin(1).tolist(), strict=True):
        run.curve.append((min(lowest, limit.target), 0.0))

    for index in range(sizes.max_levels + 1):
        on_level(index)
        if plan is None:
            level = _next_level(score, sizes.chains)
        else:
            level = torch.full_like(log_p, [*plan.levels, limit.target][index])
        last = level >= limit.target
        alive = torch.where(last[:, None], score >= limit.target, score > level[:, None])
        count = alive.sum(1)
        log_p = log_p + (count.double() / sizes.samples).log()
        lowest = torch.where(alive, score, math.inf).amin(1).clamp(max=limit.target)

        going = []
        for row, (height, floor, log) in enumerate(torch.stack([level, lowest, log_p], 1).tolist()):
            run = active[row]
            if log == -math.inf:
                run.ending = "extinct"
                continue
            run.curve.append((floor, log))
            if height >= limit.target:
                run.log_probability, run.hits = log, u[row, alive[row]]
            elif index == sizes.max_levels or (plan is None and _stalled(run, limit.target)):
                run.ending = "stalled"
            else:
                run.levels.append(height)
                going.append(row)
        if not going:
            break
        active, streams = [active[row] for row in going], [streams[row] for row in going]
        rows = torch.tensor(going, device=device)
        level, log_p, scale, spread, count = (t[rows] for t in (level, log_p, scale, spread, count))
        picked = _resample(alive[rows], count, sizes.chains, streams)
        seeds, seed_score = u[rows[:, None], picked], score[rows[:, None], picked]

        if plan is None:
            spread = torch.where(count[:, None] >= 10, _narrowness(seeds), spread)
        else:
            scale, spread = torch.ones_like(scale), plan.steps[index].expand(len(rows), -1)
        u, score, scale, acceptance = _grow(
            seeds, seed_score, level, scale, spread, plan is None, sizes, streams, score_of
        )
        steps = (scale[:, None] * spread).clamp(max=1)
        for run, step, rate in zip(active, steps, acceptance.tolist(), strict=True):
            run.steps.append(step)
            run.acceptances.append(rate)
    return runs


def _next_level(score: Tensor, keep: int) -> Tensor:
    """The highest score that is not among the `keep` best. Its ties die with it.

    Where that would leave too few, as on a plateau of f, the ties live if others die.
    """
    level = score.topk(keep + 1, sorted=False).values.amin(1)
    above, tied = (score > level[:, None]).sum(1), (score == level[:, None]).sum(1)
    spare = (2 * above < keep) & (above + tied < score.shape[1])
    return torch.where(spare, torch.nextafter(level, torch.full_like(level, -math.inf)), level)


def _narrowness(seeds: Tensor) -> Tensor:
    """The relative step of each coordinate, (runs, d), below 1 only where the seeds are narrow.

    Following the sampling noise of their spread would add a bias that grows with d.
    """
    spread = (seeds - seeds.mean(1, keepdim=True)).square_().mean(1).sqrt()
    return (spread / min(0.7, max(0.2, 1 - 3 / math.sqrt(seeds.shape[1])))).clamp(1e-12, 1)


def _stalled(run: Run, target: float) -> bool:
    """Whether the levels converge to a bound of f that lies short of the target."""
    if len(run.levels) < 2 * _STALL_WINDOW:
        return False
    older, old, new = (run.levels[i] for i in (-2 * _STALL_WINDOW, -_STALL_WINDOW, -1))
    return new - old < min(_STALL_SHARE * (target - new), (old - older) / 10)


def _resample(alive: Tensor, count: Tensor, chains: int, streams: list[torch.Generator]) -> Tensor:
    """Systematic resampling: the indices, (runs, chains), of the survivors that seed the chains."""
    device = alive.device
    offset = torch.stack(
        [torch.rand(1, generator=g, device=device, dtype=torch.float64) for g in streams]
    )
    rank = ((torch.arange(chains, device=device) + offset) * count[:, None] / chains).long()
    return torch.searchsorted(alive.cumsum(1), rank.minimum(count[:, None] - 1) + 1)


def _grow(
    u: Tensor,
    score: Tensor,
    level: Tensor,
    scale: Tensor,
    spread: Tensor,
    tune: bool,
    sizes: PopulationShape,
    streams: list[torch.Generator],
    score_of: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Run a pCN chain from each seed, and return all the states, their scores, and the tuning.

    The proposal √(1 − σ²) u + σ g, coordinate by coordinate, preserves the normal law, so it is
    accepted whenever it stays above the level.
    """
    states = u.new_empty(len(u), sizes.length, *u.shape[1:])
    scores = score.new_empty(len(u), sizes.length, sizes.chains)
    states[:, 0], scores[:, 0] = u, score
    accepted, total = torch.zeros_like(scale), (sizes.length - 1) * sizes.moves
    widest = 1 / spread.amin(1)
    for move in range(1, total + 1):
        step = (scale[:, None] * spread).clamp(max=1)[:, None]
        proposal = _noise(streams, u.shape[1:]).double().mul_(step)
        proposal.addcmul_(u, (1 - step.square()).sqrt())
        proposed = score_of(proposal)
        accept = proposed > level[:, None]
        taken = accept.double()
        u = torch.lerp(u, proposal, taken[..., None])  # Exact at 0 and 1, and faster than `where`.
        score = torch.where(accept, proposed, score)
        rate = taken.mean(1)
        accepted += rate
        if tune:
            scale = (scale * (2 * (rate - _ACCEPTANCE) / math.sqrt(move)).exp()).minimum(widest)
        if move % sizes.moves == 0:
            states[:, move // sizes.moves], scores[:, move // sizes.moves] = u, score
    return states.flatten(1, 2), scores.flatten(1, 2), scale, accepted / total


def _noise(streams: list[torch.Generator], shape: tuple[int, ...]) -> Tensor:
    """Normals from each run's own stream.

    float32 is five times faster to draw. Its tails end at 5.8σ, which alters a move with
    probability 1e-8; the states themselves are float64 and have no bound.
    """
    noise = torch.empty(len(streams), *shape, dtype=torch.float32, device=streams[0].device)
    for row, stream in zip(noise, streams, strict=True):
        row.normal_(generator=stream)
    return noise
