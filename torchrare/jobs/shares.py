"""Which rank takes which runs, and in which waves."""

from dataclasses import dataclass, replace

from torchrare.jobs.simulation import Table, join
from torchrare.storage.codec import Packed, stored_as


@stored_as("Share")
@dataclass(eq=False)
class Share:
    """Consecutive runs of one rank: ended if they have a table, a wave if they have a state."""

    runs: range
    rank: int = 0
    table: Table | None = None
    state: Packed | None = None


def deal(shares: list[Share], size: int) -> list[Share]:
    """Share out the work that is left among `size` ranks. A wave that has begun stays whole."""
    dealt = [replace(share, rank=0) for share in shares if share.table is not None]
    loads = [0] * size
    for share in shares:
        if share.state is not None:
            rank = loads.index(min(loads))
            dealt.append(replace(share, rank=rank))
            loads[rank] += len(share.runs)
    waiting = [share.runs for share in shares if share.table is None and share.state is None]
    order = sorted(range(size), key=lambda rank: -loads[rank])
    for place, rank in enumerate(order):
        total = sum(map(len, waiting)) + sum(loads[other] for other in order[place:])
        wanted = -(-total // (size - place)) - loads[rank]
        while wanted > 0 and waiting:
            runs = waiting.pop(0)
            dealt.append(Share(runs[:wanted], rank))
            waiting = [runs[wanted:], *waiting] if runs[wanted:] else waiting
            wanted -= len(runs)
    return in_order(dealt)


def next_wave(waiting: range, largest: int) -> range:
    """The first of equal waves. It depends only on what is left, so a resumed job has the same."""
    waves = -(-len(waiting) // largest)
    return waiting[: -(-len(waiting) // waves)]


def level_out(waiting: list[range], loads: list[float], largest: int) -> list[Share]:
    """Give each of the waves in `waiting` to the rank that has least to do. No wave changes."""
    shares, loads = [], list(loads)
    for runs in waiting:
        while wave := runs and next_wave(runs, largest):
            rank = loads.index(min(loads))
            shares.append(Share(wave, rank))
            loads[rank], runs = loads[rank] + len(wave), runs[len(wave) :]
    return shares


def in_order(shares: list[Share]) -> list[Share]:
    """The shares by run, with neighbours that have ended joined into one."""
    groups: list[list[Share]] = []
    for share in sorted(shares, key=lambda share: share.runs.start):
        last = groups[-1][-1] if groups else None
        if last and last.table and share.table and last.runs.stop == share.runs.start:
            groups[-1].append(share)
        else:
            groups.append([share])
    return [group[0] if len(group) == 1 else _joined(group) for group in groups]


def _joined(group: list[Share]) -> Share:
    runs = range(group[0].runs.start, group[-1].runs.stop)
    return Share(runs, group[0].rank, join([share.table for share in group if share.table]))
