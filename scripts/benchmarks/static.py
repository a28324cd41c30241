"""Time to a 5% error on two reliability problems, against OpenTURNS' subset sampling.

Both sides are judged by their true error: over many seeds, the mean time of a call is multiplied
by (RMS relative error / 5%)². OpenTURNS has a symbolic f and its default levels and proposal.
Its calls are sized for about 10%, which changes little but the time that the benchmark takes.
torchrare's are sized for 5% and are never scaled down, since they have fixed costs.
"""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from torchrare import static

from ._reliability import problems
from .common import Row

TARGET, SEEDS = 0.05, 30
# Small rounds of fitting, and no search for missed regions.
LEAN: dict[str, Any] = {"samples": 3000, "fit_samples": 1000, "components": 3, "scout": False}


def _openturns(ot: Any, name: str) -> Callable[[int], float]:
    if name == "RP107":
        names = [f"x{i}" for i in range(10)]
        formula, law = f"5 * sqrt(10) - ({' + '.join(names)})", ot.Normal(10)
    else:
        names, formula = ["x1", "x2"], "x1 * x2 - 146.14"
        law = ot.Normal([78064, 0.0104], [11710, 0.00156])
    output = ot.CompositeRandomVector(ot.SymbolicFunction(names, [formula]), ot.RandomVector(law))

    def estimate(seed: int) -> float:
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0))
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(40)
        algorithm.run()
        return float(algorithm.getResult().getProbabilityEstimate())

    return estimate


def _measure(estimate: Callable[[int], float], truth: float) -> tuple[float, float]:
    """The mean seconds of a call, and the RMS relative error."""
    estimate(SEEDS)
    started = time.perf_counter()
    errors = [estimate(seed) / truth - 1 for seed in range(SEEDS)]
    return (time.perf_counter() - started) / SEEDS, math.hypot(*errors) / math.sqrt(SEEDS)


def _value(method: Callable[..., Any], seed: int) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(method(seed=seed).value)


def run() -> list[Row]:
    try:
        import openturns as ot
    except ImportError:
        print("static: skipped, since its peer is absent (pip install openturns).")
        return []
    rows = []
    for name in ("RP107", "RP28"):
        event, truth = problems()[name]
        seconds, error = _measure(_openturns(ot, name), truth)
        peer = seconds * (error / TARGET) ** 2
        peer_text = f"OpenTURNS {ot.__version__}: {peer:.3g} s ({error:.1%} in {seconds:.3g} s)"
        methods = {
            "subset": (partial(static.subset, event, runs=24), 2),
            "cross_entropy": (partial(static.cross_entropy, event, samples=3000), None),
            "cross_entropy, lean": (partial(static.cross_entropy, event, **LEAN), 10),
        }
        for label, (method, target) in methods.items():
            seconds, error = _measure(partial(_value, method), truth)
            ours = seconds * max(1, error / TARGET) ** 2
            text = f"{label}: {ours:.3g} s ({error:.1%} in {seconds:.3g} s)"
            rows.append(Row(f"time to 5% on {name}", text, peer_text, peer / ours, target))
    return rows
