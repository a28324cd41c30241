"""The Gaussian walk with the `particles` package. It runs in that package's own environment.

Usage: python _particles_peer.py REPLICAS RUNS STEPS REPEATS ABOVE SCHEME. Prints JSON.
"""

import json
import sys
import time
from importlib import import_module
from typing import Any

import numpy as np

# This script's folder holds a module of the same name.
del sys.path[0]
peer: Any = import_module("particles")


class Walk(peer.FeynmanKac):
    def __init__(self, steps: int, alpha: float) -> None:
        super().__init__(T=steps)
        self.alpha, self.generator = alpha, np.random.default_rng(0)

    def M0(self, N: int) -> np.ndarray:
        return self.generator.standard_normal(N)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return xp + self.generator.standard_normal(len(xp))

    def logG(self, t: int, xp: np.ndarray | None, x: np.ndarray) -> np.ndarray:
        return self.alpha * (x if xp is None else x - xp)


def estimate(replicas: int, steps: int, above: float, scheme: str) -> float:
    walk = Walk(steps, above / steps)
    system = peer.SMC(fk=walk, N=replicas, resampling=scheme, ESSrmin=1.0, collect="off")
    system.run()
    x = system.X  # The potentials of a path multiply to exp(alpha x).
    return float(np.exp(system.logLt) * (system.W @ ((x >= above) * np.exp(-walk.alpha * x))))


def main() -> None:
    replicas, runs, steps, repeats = map(int, sys.argv[1:5])
    above, scheme = float(sys.argv[5]), sys.argv[6]
    estimate(replicas, steps, above, scheme)  # Its resampling is compiled on first use.
    results = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = sum(estimate(replicas, steps, above, scheme) for _ in range(runs)) / runs
        results.append({"seconds": time.perf_counter() - began, "value": value})
    print(json.dumps(results))


if __name__ == "__main__":
    main()
