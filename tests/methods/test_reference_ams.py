"""AMS as its paper states it, with whole paths in lists. Every fast version must equal it."""

import math
from contextlib import ExitStack

import pytest
import torch
from chains import lattice, position
from simulated_driver import simulated_cuda

import torchrare as tr
from torchrare import private_torch
from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.engine.tensor import strides

TOP, UP = 6, 0.4


def continued(path, key):
    """`path`, carried on to A or B with the noise of `key`. Step i uses draw i."""
    draws = noise.normal(key, torch.arange(256, dtype=torch.int32), (1,), torch.float32)
    rises = (draws[:, 0] < float(torch.special.ndtri(torch.tensor(UP)))).tolist()
    path = list(path)
    while 0 < path[-1] < TOP:
        path.append(path[-1] + (1 if rises[len(path) - 1] else -1))
    return path


def reference(xi, replicas, kill, run_key):
    """One run's estimate, iterations and steps."""

    def level(site):
        return math.inf if site >= TOP else -math.inf if site <= 0 else xi(site)

    keys = iter(noise.child_keys(run_key, torch.arange(2000)))  # One for each birth.
    paths = [continued([1], next(keys)) for _ in range(replicas)]
    weight, iterations, steps = 1.0, 0, sum(len(path) - 1 for path in paths)
    while True:
        maxima = [max(map(level, path)) for path in paths]
        z = sorted(maxima)[kill - 1]
        survivors = [path for path, top in zip(paths, maxima, strict=True) if top > z]
        if not survivors:
            return weight * maxima.count(math.inf) / replicas, iterations, steps
        weight, iterations = weight * len(survivors) / replicas, iterations + 1
        for row in (row for row, top in enumerate(maxima) if top <= z):
            key = next(keys)
            parent = survivors[int(noise.uniform(key) * len(survivors))]
            branch = next(step for step, site in enumerate(parent) if level(site) > z)
            paths[row] = continued(parent[: branch + 1], key)
            steps += len(paths[row]) - 1 - branch


def zigzag(site):
    return site - 2.5 * (site % 2)


@pytest.mark.parametrize(
    "version", ["fused", "tensor", "strides", "cuda", "fused large", "tensor large", "cuda large"]
)
@pytest.mark.parametrize("xi", [lambda site: site, zigzag], ids=["rising", "zigzag"])
@pytest.mark.parametrize(("replicas", "kill"), [(3, 1), (20, 1), (20, 13)])
def test_every_version_equals_the_reference_run_for_run(version, xi, replicas, kill, monkeypatch):
    where = {"backend": version.split()[0]}
    if "large" in version:  # As for large states: a path with two stored maxima must wait.
        monkeypatch.setattr(Engine, "most_maxima", lambda *_: 2)
    if version == "strides":  # The graph that `compile=True` builds, without the wait for Inductor.
        where = {"backend": "tensor", "compile": True}
        monkeypatch.setattr(strides, "_cache", type(strides._cache)())
        monkeypatch.setattr(private_torch.inductor(), "compile", lambda code, *_: code)
    problem, sizes = lattice(TOP, UP)[0], {"replicas": replicas, "kill": kill, "runs": 12}
    with ExitStack() as stack:
        if "cuda" in version:
            where = {"backend": "fused", "device": stack.enter_context(simulated_cuda())[0].device}
        result = tr.ams(problem, lambda x: xi(position(x)), **sizes, **where, seed=5)

    keys = noise.run_keys(noise.derive_seed(5, "ams", "runs"), range(12), torch.device("cpu"))
    values, iterations, steps = zip(*(reference(xi, replicas, kill, k) for k in keys), strict=True)
    assert len(set(values)) > 2
    assert result.per_run.tolist() == pytest.approx(values, rel=1e-12)
    assert result.arrays["iterations"].tolist() == list(iterations)
    assert result.steps == sum(steps)
