"""The bookkeeping of `ams.iterate`, for any device: which runs are decided, and their clones."""

import math

import torch
from torch import Tensor

from torchrare.engine import noise
from torchrare.engine.process import HIT, RUNNING
from torchrare.engine.tensor.maxima import COLUMNS
from torchrare.methods.splitting.population import Population

_PRUNE_EVERY = 4  # Times in the span of `size` clones, which is about a factor e in probability.


def decided_runs(population: Population, quorum: float) -> tuple[Tensor, bool]:
    """The runs whose next iteration is decided, and whether all runs have ended.

    It is decided once the `kill` lowest maxima, and their ties, belong to paths that have stopped.
    None is returned until the share `quorum` of the unfinished runs is decided.
    """
    p, replicas, size = population, population.replicas, population.size
    level = replicas.level.view(-1, size)
    # Counting the levels below the lowest running one is far cheaper than finding each Z.
    lowest = level.masked_fill(replicas.status.view(-1, size).bool(), math.inf).amin(1)
    below = (level < lowest[:, None]).sum(1, dtype=torch.int32)
    decided = ((below >= p.kill) | (lowest == math.inf)) & (p.done == 0)
    ready, ended = torch.stack([decided.sum(), p.done.sum()]).tolist()
    if ready < max(1, quorum * (len(level) - ended)):
        return p.clones[:0], ended == len(level)
    return decided.nonzero_static(size=ready)[:, 0], False


def clone(p: Population, runs: Tensor, killed: Tensor, deaths: Tensor) -> int:
    """Replace the replicas that are `killed`, (len(runs), size), and return their number.

    Args:
        deaths: That number for every run of the population; 0 for a run that has ended.
    """
    births, most_clones = torch.stack([deaths.sum(), (p.clones + deaths).max()]).tolist()
    if births:
        p.milestones.make_room(most_clones + p.milestones.stride)
        which, row = (killed & (deaths[runs] > 0)[:, None]).nonzero_static(size=births).unbind(1)
        run = runs.index_select(0, which)
        _fill(p, run, run * p.size + row, deaths)
        if _PRUNE_EVERY * most_clones // p.size > _PRUNE_EVERY * p.most_clones // p.size:
            p.maxima.prune(p.level, p.size)
        p.most_clones = most_clones
    return births


def _fill(p: Population, run: Tensor, rows: Tensor, deaths: Tensor) -> None:
    """Fill `rows`, which are in order and belong to the runs `run`, with clones of survivors."""
    replicas, size = p.replicas, p.size
    order = torch.arange(len(rows), device=rows.device)
    earlier = (deaths.cumsum(0) - deaths).index_select(0, run)  # Deaths in the runs before.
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
