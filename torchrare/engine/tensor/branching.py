"""One AMS iteration for every run in which it is decided, on the device."""

import math

import torch
from torch import Tensor

from .. import noise
from ..population import Population
from ..process import HIT, RUNNING
from .maxima import COLUMNS

_PRUNE_EVERY = 4  # Times in the span of `size` clones, which is about a factor e in probability.


def branch(population: Population) -> tuple[bool, int]:
    """See `Engine.evolve`. Returns whether all runs have ended, and how many clones were born."""
    p, replicas, size = population, population.replicas, population.size
    level = replicas.level.view(-1, size)
    z = level.kthvalue(p.kill, dim=1).values
    killed = level <= z[:, None]
    decided = ~(killed & (replicas.status.view(-1, size) == RUNNING)).any(1) & (p.done == 0)
    deaths = killed.sum(1)
    p.done |= decided & (deaths == size)  # Either nobody survives, or Z is infinite.
    deaths = torch.where(decided & (deaths < size), deaths, 0)
    summary = torch.stack([deaths.sum(), (p.clones + deaths).max(), p.done.min().long()])
    births, most_clones, finished = summary.tolist()
    if births:
        p.level = torch.where(deaths > 0, z, p.level)
        p.log_weight += torch.log((size - deaths).double() / size)
        p.iterations += deaths > 0
        p.milestones.make_room(most_clones + p.milestones.stride)
        _clone(p, killed & (deaths > 0)[:, None], deaths, births)
        if _PRUNE_EVERY * most_clones // size > _PRUNE_EVERY * p.most_clones // size:
            p.maxima.prune(p.level, size)
        p.most_clones = most_clones
    return bool(finished), births


def _clone(p: Population, killed: Tensor, deaths: Tensor, births: int) -> None:
    replicas, size = p.replicas, p.size
    rows = killed.flatten().nonzero_static(size=births)[:, 0]
    run = rows // size
    order = torch.arange(births, device=rows.device)
    earlier = (deaths.cumsum(0) - deaths)[run]  # Deaths in the runs before this one.
    number = p.clones[run] + order - earlier
    key = noise.child_keys(p.key[run], size + number)
    # The survivor of a given rank comes after the killed rows that have at most that many
    # survivors before them.
    rank = run * size - earlier + (noise.uniform(key) * (size - deaths)[run]).long()
    parent = rank + torch.searchsorted(rows - order, rank, right=True)

    entry = p.maxima.first_above(parent, p.level[run].to(replicas.level.dtype), len(replicas))
    clones = {name: getattr(p.maxima, name)[entry] for name in COLUMNS}
    p.steps.index_add_(0, run, (replicas.clock[rows] - clones["clock"]).long())
    p.clones += deaths
    for name, column in clones.items():
        getattr(replicas, name)[rows] = column
    replicas.key[rows] = key
    replicas.origin[rows] = replicas.origin[parent]
    replicas.status[rows] = torch.where(clones["level"] == math.inf, HIT, RUNNING).to(torch.int8)
    p.maxima.append(owner=rows, **clones)

    # Clones that are no milestone go to a spare last row, which saves a synchronisation.
    marks = p.milestones
    index = torch.where(number % marks.stride == 0, number // marks.stride, len(marks.level) - 1)
    marks.level[index, run] = p.level[run]
    marks.log_weight[index, run] = p.log_weight[run]
    marks.state[index, run] = clones["state"]
