"""What the genealogy of a particle system says of its error."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchrare.jobs import Table
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, with_warnings
from torchrare.results.uncertainty import ErrorLaw

# The effective numbers of starting particles below which the ancestry has collapsed.
_FEWEST_IN_ALL, _FEWEST_IN_A_RUN = 20, 1.5


def sum_by_family(
    hit: np.ndarray, log_weights: np.ndarray, origin: np.ndarray
) -> dict[str, np.ndarray]:
    """Each run's estimate, and the sum of the squared shares of its starting particles.

    Args:
        hit, log_weights: (runs, particles).
        origin: The row at which each particle's first ancestor started.
    """
    runs, size = hit.shape
    rows = np.flatnonzero(hit & (log_weights > -math.inf))
    logs, bounds = log_weights.take(rows), np.searchsorted(rows, np.arange(runs + 1) * size)
    hits, largest = np.diff(bounds), np.zeros(runs)
    largest[hits > 0] = np.maximum.reduceat(logs, bounds[:-1][hits > 0])
    weights = np.exp(logs - np.repeat(largest, hits))
    families = np.bincount(origin.take(rows), weights, hit.size).reshape(runs, size)
    total = np.where(hits > 0, families.sum(1), 1.0)
    return {
        "log_value": np.where(hits > 0, largest + np.log(total), -math.inf),
        "hits": hits,
        "family_squares": (families**2).sum(1) / total**2,
    }


def assess_ancestry(result: Estimate, table: Table, replicas: int, resampling: str) -> Estimate:
    """Add each run's own variance and the diagnostics, and say when not to trust the result.

    Let s_i be the share of a run's estimate p that descends from its i-th starting particle. After
    k multinomial selections, p² (1 - (n / (n - 1))^(k + 1) (1 - Σ s_i²)) is an unbiased estimate of
    the variance of p (Lee and Whiteley, 2018).
    """
    runs, squares = len(result.log_per_run), table["family_squares"]
    diagnostics = {
        "selections": float(table["selections"].double().mean()),
        "hit_share": float(table["hits"].sum()) / (runs * replicas),
        "extinct_runs": float((table["hits"] == 0).sum()),
    }
    arrays, notes = {}, []
    if table["discarded"].any():
        notes.append(
            Caveat(
                "discarded-paths",
                "log_potential was -inf on some paths, which were discarded. The estimate is "
                "that of the event on the other paths: keep the potential finite wherever it can "
                "still happen.",
            )
        )
    if result.log_value == -math.inf:
        notes.append(
            Caveat(
                "no-hits",
                "No particle reached the threshold, so the estimate is 0. Use a stronger "
                "potential, or more replicas.",
            )
        )
        return with_warnings(replace(result, diagnostics=result.diagnostics | diagnostics), *notes)

    shares = torch.softmax(result.log_per_run, 0)
    in_all, in_a_run = 1 / float(shares**2 @ squares), 1 / float(shares @ squares)
    diagnostics |= {"ancestors": in_a_run, "largest_run_share": float(shares.max())}
    if resampling == "multinomial" or not table["selections"].any():
        log_growth = -(table["selections"].double() + 1) * math.log1p(-1 / replicas)
        apart = (log_growth + torch.log1p(-squares.clamp(max=1))).exp()
        arrays["run_rel_variances"] = own = torch.where(table["hits"] > 0, 1 - apart, 0)
        variance = float(shares**2 @ own)
        # Being unbiased, it can be negative.
        error = math.sqrt(max(variance, 0)) if variance > -1e-12 else math.nan
        diagnostics["genealogy_rel_error"] = error
        if runs == 1:
            law = ErrorLaw(dof=max(1.0, in_all - 1), skew=3 * error if error > 0 else 0.0)
            result = replace(result, std_error=error * result.value, rel_error=error, error_law=law)
    if math.isnan(result.rel_error):
        notes.append(
            Caveat(
                "no-error-bar",
                "This run has no error estimate. Use several runs, or one with "
                "resampling='multinomial' and many more replicas than selections.",
            )
        )
    else:
        diagnostics["normalised_variance"] = replicas * runs * result.rel_error**2
    if in_all < _FEWEST_IN_ALL or in_a_run < _FEWEST_IN_A_RUN:
        notes.append(
            Caveat(
                "collapsed-ancestry",
                f"The ancestry has collapsed: a run's estimate descends from about {in_a_run:.2g} "
                f"of its {replicas:,} starting particles. The value may be far too low, and its "
                "error too small. Use more replicas, or a potential that suits the event better.",
            )
        )
    result = replace(
        result, arrays=result.arrays | arrays, diagnostics=result.diagnostics | diagnostics
    )
    return with_warnings(result, *notes)
