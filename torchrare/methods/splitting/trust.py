"""Diagnostics of a splitting result, and the warnings that follow from them.

The spread of the runs cannot reveal a channel that no run has seen. What can be measured, and
with little noise, is how fast lineages die out compared with a perfect ξ. The limits below are
calibrated by scripts/validate_error_bars.py.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from torchrare.engine.base import Engine
from torchrare.engine.process import HIT
from torchrare.engine.replicas import Replicas
from torchrare.jobs import Table
from torchrare.methods.committors import has_validated_xi
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, with_warnings

_LEARN = "let estimate() or --method auto learn one"
_LARGEST_EXCESS = 8.0  # Over a perfect ξ, even for a learned committor.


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
        if is_rare and engine.shape.numel() > 1:  # A line has one channel.
            excess = diagnostics["normalised_variance"] / max(ideal, 1.0)
            limit = 1.8 + 0.6 * survival - 1.5 * kinship
            # Steps that overshoot the levels lose lineages too, and that hides nothing.
            if loss > _LARGEST_EXCESS or (loss > limit and not has_validated_xi(engine, starts)):
                notes.append(_channel_warning(_lineages(loss, diagnostics["ancestors"])))
            elif runs >= 8 and excess > _LARGEST_EXCESS:
                notes.append(_channel_warning(f"the variance is {excess:.0f} times the ideal one"))
    return with_warnings(replace(result, diagnostics=result.diagnostics | diagnostics), *notes)


def _spread_warnings(result: Estimate, shares: torch.Tensor) -> list[str]:
    runs, effective = len(shares), 1 / float((shares**2).sum())
    if runs == 1:
        return [Caveat("no-error-bar", "One run gives no error bar. Use several runs, such as 32.")]
    if effective < runs / 2 and (effective < 5 or result.error_law.skew > 0.45):
        return [
            Caveat(
                "few-runs-dominate",
                "The error bar should not be trusted: a few runs carry the estimate (the largest "
                f"of {runs} holds {float(shares.max()):.0%} of it), so it is probably too narrow. "
                f"Use more replicas or a better xi, or {_LEARN}.",
            )
        ]
    return []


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
