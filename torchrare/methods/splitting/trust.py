"""Diagnostics of a splitting result, and the warnings that follow from them.

The spread of the runs cannot reveal a channel that no run has seen, so `shortcuts` looks for one.
Where it cannot, a ξ is doubted if its lineages die out much faster than those of a perfect one.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from torchrare import policy
from torchrare.engine.base import Engine
from torchrare.engine.process import HIT
from torchrare.engine.replicas import Replicas
from torchrare.jobs import Table
from torchrare.methods.committors import has_validated_xi
from torchrare.methods.splitting.shortcuts import search
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, with_warnings

_LEARN = "let estimate() or --method auto learn one"


def ancestry(replicas: Replicas, size: int, runs: int) -> Table:
    """How the paths in B descend from the `size` starts of each of `runs` runs."""
    origins = replicas.origin[replicas.status == HIT].cpu()
    offspring = torch.bincount(origins, minlength=size * runs).view(runs, size)
    return {"ancestors": (offspring > 0).sum(1), "offspring_squares": (offspring**2).sum(1)}


def assess_splitting(
    result: Estimate,
    table: Table,
    engine: Engine,
    starts: Callable[[range], torch.Tensor],
    replicas: int,
    ideal: float,
    survival: float,
) -> Estimate:
    """Add diagnostics, and say when the interval should not be trusted.

    Args:
        starts: Gives the starting states of some runs.
        ideal: replicas x relative variance that a perfect ξ would give with these levels.
        survival: The share of replicas that an AMS iteration keeps; 0 for classical splitting,
            whose copies are shared out evenly.
    """
    runs = len(result.log_per_run)
    extinct = int((result.log_per_run == -math.inf).sum())
    diagnostics = {
        "extinct_runs": float(extinct),
        "ancestors": float(table["ancestors"].double().mean()),
    }
    notes: list[str] = []
    if extinct == runs:
        notes.append(
            Caveat(
                "no-hits",
                f"All {runs} runs died out before B, so the estimate is 0 and only bounds p from "
                f"above. Use more replicas or an xi that rises all the way to B, or {_LEARN}.",
            )
        )
    else:
        shares = torch.softmax(result.log_per_run, 0)
        # The chance that two reactive paths of a run come from the same start.
        kinship = float(
            (shares * table["offspring_squares"] / table["hits"].clamp(min=1) ** 2).sum()
        )
        merging = -replicas * math.log1p(-kinship) if kinship < 1 - 1e-12 else math.inf
        # Drawing parents at random merges lineages at the rate `survival`, and adds no variance.
        loss = merging / max(ideal, 1.0) - survival
        diagnostics |= {
            "normalised_variance": replicas * runs * result.rel_error**2,
            "ideal_variance": -result.log_value,
            "largest_run_share": float(shares.max()),
            "lineage_loss": loss,
        }
        notes += _spread_warnings(result, shares)
        # Where the first paths alone would see the event, they would see each of its channels.
        is_rare = result.log_value + math.log(replicas * runs) < math.log(10)
        can_hide = is_rare and engine.shape.numel() > 1  # A line has one channel.
        # Learning has made its own search, with heat.
        if can_hide and (loss > policy.LARGEST_LOSS or not has_validated_xi(engine, starts)):
            # The replicas in all that would be as precise with a perfect ξ and close levels.
            effort = replicas * runs / max(1.0, ideal / max(1.0, -result.log_value))
            limit = math.log(policy.GAIN_PER_ROOT * math.sqrt(effort))
            if runs >= policy.SEARCH_RUNS:
                size = int(min(replicas * runs / policy.REPLICAS_PER_SEARCHER, effort))
                diagnostics |= search(result, engine, starts, size, limit)
            if "largest_gain" in diagnostics:
                if diagnostics["largest_gain"] > limit:
                    notes.append(_channel_warning(_shortcut(diagnostics["largest_gain"])))
            elif loss > 1.8 + 0.6 * survival - 1.5 * kinship:  # Above that of most good ξ.
                notes.append(_channel_warning(_lineages(loss, diagnostics["ancestors"])))
    return with_warnings(replace(result, diagnostics=result.diagnostics | diagnostics), *notes)


def _spread_warnings(result: Estimate, shares: torch.Tensor) -> list[str]:
    runs, effective = len(shares), 1 / float((shares**2).sum())
    if runs == 1:
        return [Caveat("no-error-bar", "One run gives no error bar. Use several runs, such as 32.")]
    is_skewed = result.error_law.skew > policy.LARGEST_SKEW
    if effective < runs / 2 and (effective < policy.FEWEST_EFFECTIVE_RUNS or is_skewed):
        return [
            Caveat(
                "few-runs-dominate",
                "The error bar should not be trusted: a few runs carry the estimate (the largest "
                f"of {runs} holds {float(shares.max()):.0%} of it), so it is probably too narrow. "
                f"Use more replicas or a better xi, or {_LEARN}.",
            )
        ]
    return []


def _shortcut(gain: float) -> str:
    return (
        f"a search with louder noise found states that are about 1e{gain / math.log(10):.0f} times "
        "as promising as xi says, which so few replicas seldom visit"
    )


def _lineages(loss: float, ancestors: float) -> str:
    if math.isinf(loss):
        return "the reactive paths of each run all descend from one start"
    return (
        f"lineages die out {loss:.1f} times as fast as with a perfect xi, and those of about "
        f"{ancestors:.0f} starts per run reach B"
    )


def _channel_warning(evidence: str) -> str:
    return Caveat(
        "missing-channel",
        f"The error bar should not be trusted: {evidence}. Such an xi can miss a whole "
        "channel from A to B, and the estimate is then far too low. Use a better xi: "
        "estimate() and --method auto learn one, and features= improves it.",
    )
