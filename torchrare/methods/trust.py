"""Diagnostics of a splitting result, and the warnings that follow from them."""

from dataclasses import replace

import torch

from ..engine.process import HIT
from ..engine.replicas import Replicas
from ..estimates import Estimate, with_warnings
from ..jobs import Table


def ancestry(replicas: Replicas, size: int, runs: int) -> Table:
    """How the paths in B descend from the `size` starts of each of `runs` runs."""
    origins = replicas.origin[replicas.status == HIT].cpu()
    offspring = torch.bincount(origins, minlength=size * runs).view(runs, size)
    return {"ancestors": (offspring > 0).sum(1), "offspring_squares": (offspring**2).sum(1)}


def assess_splitting(result: Estimate, replicas: int, table: Table) -> Estimate:
    """Add diagnostics, and say when the interval should not be trusted."""
    runs = len(result.log_per_run)
    extinct = int((result.log_per_run == -torch.inf).sum())
    diagnostics = {"extinct_runs": float(extinct)}
    notes = []
    if extinct == runs:
        notes.append("Every run died out, so the estimate is 0. Use more replicas or a better xi.")
    else:
        diagnostics |= {
            "normalised_variance": replicas * runs * result.rel_error**2,
            "ideal_variance": -result.log_value,
            "largest_run_share": float(torch.softmax(result.log_per_run, 0).max()),
            "ancestors": float(table["ancestors"].double().mean()),
        }
    return with_warnings(replace(result, diagnostics=result.diagnostics | diagnostics), *notes)
