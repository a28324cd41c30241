"""One AMS iteration for every run in which it is decided, on the device."""

import math

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.population import Population
from torchrare.engine.process import HIT, RUNNING
from torchrare.engine.tensor.maxima import COLUMNS

_PRUNE_EVERY = 4  # Times in the span of `size` clones, which is about a factor e in probability.


def branch(population: Population, patience: float) -> tuple[bool, int]:
    """See `Engine.evolve`. Returns whether all runs have ended, and how many clones were born.

    Nothing is done until the share `patience` of the unfinished runs is decided.
    """
    p, replicas, size = population, population.replicas, population.size
    level = replicas.level.view(-1, size)
    # Counting the levels below the lowest running one is far cheaper than finding each Z.
    lowest = level.masked_fill(replicas.status.view(-1, size).bool(), math.inf).amin(1)
    below = (level < lowest[:, None]).sum(1, dtype=torch.int32)
    decided = ((below >= p.kill) | (lowest == math.inf)) & (p.done == 0)
    ready, ended = torch.stack([decided.sum(), p.done.sum()]).tolist()
    if ready < max(1, patience * (len(level) - ended)):
        return ended == len(level), 0

    runs = decided.nonzero_static(size=ready)[:, 0]
    level = level.index_select(0, runs)
    z = level.kthvalue(p.kill, dim=1).values
    killed = level <= z[:, None]
    deaths = torch.zeros_like(p.clones).index_copy_(0, runs, killed.sum(1))
    p.done |= deaths == size  # Either nobody survives, or Z is infinite.
    deaths.masked_fill_(deaths == size, 0)
    summary = torch.stack([deaths.sum(), (p.clones + deaths).max(), p.done.min().long()])
    births, most_clones, finished = summary.tolist()
    if births:
        p.level = torch.where(deaths > 0, p.level.index_copy(0, runs, z.double()), p.level)
        p.log_weight += torch.log((size - deaths).double() / size)
        p.iterations += deaths > 0
        p.milestones.make_room(most_clones + p.milestones.stride)
        which, row = (killed & (deaths[runs] > 0)[:, None]).nonzero_static(size=births).unbind(1)
        run = runs.index_select(0, which)
        _clone(p, run, run * size + row, deaths)
        if _PRUNE_EVERY * most_clones // size > _PRUNE_EVERY * p.most_clones // size:
            p.maxima.prune(p.level, size)
        p.most_clones = most_clones
    return bool(finished), births


def _clone(p: Population, run: Tensor, rows: Tensor, deaths: Tensor) -> None:
    """Fill `rows`, which are in order and belong to the runs `run`, with clones of survivors."""
    replicas, size = p.replicas, p.size
    order = torch.arange(len(rows), device=rows.device)
    earlier = (deaths.cumsum(0) - deaths).index_select(
        0, run
    )  # Deaths in the runs before this one.
    number = p.clones.index_select(0, run) + order - earlier
    key = noise.child_keys(p.key.index_select(0, run), size + number)
    # The survivor of a given rank comes after the killed rows that have at most that many
    # survivors before them.
    rank = run * size - earlier + (noise.uniform(key) * (size - deaths).index_select(0, run)).long()
    parent = rank + torch.searchsorted(rows - order, rank, right=True)

    level = p.level.index_select(0, run)
    entry = p.maxima.first_above(parent, level.to(replicas.level.dtype), len(replicas))
    clones = {name: getattr(p.maxima, name).index_select(0, entry) for name in COLUMNS}
    p.steps.index_add_(0, run, (replicas.clock.index_select(0, rows) - clones["clock"]).long())
    p.clones += deaths
    status = torch.where(clones["level"] == math.inf, HIT, RUNNING).to(torch.int8)
    born = {"key": key, "origin": replicas.origin.index_select(0, parent), "status": status}
    for name, column in (clones | born).items():
        getattr(replicas, name).index_copy_(0, rows, column)
    p.maxima.append(owner=rows, **clones)

    # Clones that are no milestone go to a spare last row, which saves a synchronisation.
    marks = p.milestones
    index = torch.where(number % marks.stride == 0, number // marks.stride, len(marks.level) - 1)
    marks.level[index, run] = level
    marks.log_weight[index, run] = p.log_weight[run]
    marks.state[index, run] = clones["state"]
