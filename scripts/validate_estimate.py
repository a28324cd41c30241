"""Whether a requested `rel_error` biases the answer, over many seeds of cheap, skewed problems.

    python scripts/validate_estimate.py [--seeds 2000] [estimate] [transition_time]

It exits with status 1 if a mean lies more than 4 standard errors from the truth.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import ndtr

import torchrare as tr

Case = tuple[Callable[[int], tr.Estimate], float, float]  # A job of a seed, its truth and target.


def hidden_channel() -> Case:
    """One normal step, to above 2 or below -3.2. Guiding pushes it up.

    A final sample holds about one path that went down, and that path's weight ruins its error bar.
    A rule that draws again after a poor error bar loses those paths' 3% of p.
    """
    walk = tr.MarkovChain(lambda x, g: x + g)
    problem = tr.Transition(walk, 0.0, None, lambda x: (x > 2) | (x < -3.2), horizon=1)

    def run(seed: int) -> tr.Estimate:
        return tr.estimate(
            problem, committor=lambda x: 1.1 * x - 20, rel_error=0.012, seed=seed, backend="tensor"
        )

    return run, float(ndtr(-2) + ndtr(-3.2)), 0.012


def skewed_rate() -> Case:
    """The rate at which a reflected walk climbs to 8, from small and so skewed runs."""
    top, up = 8, 0.25
    threshold = float(torch.special.ndtri(torch.tensor(up)))
    walk = tr.MarkovChain(lambda x, g: (x + torch.where(g < threshold, 1.0, -1.0)).clamp(min=0))
    problem = tr.Transition(walk, 0.0, lambda x: x <= 0, lambda x: x >= top)
    moves = up * np.eye(top, k=1) + (1 - up) * np.eye(top, k=-1)
    moves[0, 0] = 1 - up
    time = np.linalg.solve(np.eye(top) - moves, np.ones(top))[0]

    def run(seed: int) -> tr.Estimate:
        result = tr.transition_time(
            problem, lambda x: x, surface=1.0, burn_in=0, replicas=8, rel_error=0.15, seed=seed
        )
        return result.observables["rate"]

    return run, 1 / time, 0.15


def main() -> int:
    cases = {"estimate": hidden_channel, "transition_time": skewed_rate}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(cases), metavar="|".join(cases))
    parser.add_argument("--seeds", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tr.TorchrareWarning)
    worst = 0.0
    for name in options.names:
        run, truth, target = cases[name]()
        results = (run(seed) for seed in range(options.seeds))
        ratios, errors = np.array([(r.value / truth, r.rel_error) for r in results]).T
        bias, error = ratios.mean() - 1, ratios.std(ddof=1) / math.sqrt(len(ratios))
        missed = (~(errors <= target)).mean()
        print(
            f"{name}: bias {bias:+.2%} ± {error:.2%}; {missed:.0%} of the seeds miss {target:.1%}"
        )
        worst = max(worst, abs(bias) / error)
    return int(worst > 4)


if __name__ == "__main__":
    sys.exit(main())
