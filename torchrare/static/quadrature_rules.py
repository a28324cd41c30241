"""Gaussian quadrature on full and sparse (Smolyak) grids."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from scipy import linalg, special

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.progress import Progress, reporting
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate
from torchrare.static.context import Context
from torchrare.static.functions import chunk_rows
from torchrare.static.inputs import Inputs
from torchrare.static.marginals import Discrete, Gaussian, Marginal, to_device, to_host
from torchrare.static.problems import Event, Problem

Rule = tuple[np.ndarray, np.ndarray]  # Nodes and weights.
_DEFAULT_POINTS, _DEFAULT_ORDER, _MOST_ORDER = 100_000, 16, 64
_MOST_FULL, _MOST_SPARSE_NUMBERS = 10**9, 5 * 10**7


def quadrature(
    problem: Problem,
    *,
    order: int | None = None,
    sparse: bool | None = None,
    device: Any = None,
    progress: Progress = False,
) -> Estimate:
    """Σ wⱼ f(xⱼ) on a grid of Gauss rules, for a smooth f of few inputs. No error control.

    Each input gets the Gauss rule of its own law. Correlated inputs, and those with tails heavier
    than an exponential's, get Gauss-Hermite nodes mapped from normal space instead.

    Args:
        problem: An `Expectation`.
        order: The nodes along each axis, n. A full grid has nᵈ points, and is exact for degree
            2n − 1 in each input; a sparse one is exact for that total degree. By default the
            largest up to 16 that needs at most 100,000 points.
        sparse: Use Smolyak's grid. By default, beyond 5 inputs.
    """
    context = Context("quadrature", problem, 0, device)
    inputs, dim = context.inputs, context.inputs.dim
    sparse = dim > 5 if sparse is None else bool(sparse)

    def points(n: int) -> int:
        return math.comb(2 * dim + n - 1, n - 1) if sparse else n**dim

    if order is None:
        order = max([2, *(n for n in range(2, _DEFAULT_ORDER + 1) if points(n) <= _DEFAULT_POINTS)])
    order = check.count("order", order)
    if order > _MOST_ORDER or points(order) > (
        _MOST_SPARSE_NUMBERS // dim if sparse else _MOST_FULL
    ):
        raise TorchrareError(
            f"order={order} in {dim} dimensions is too large a grid. Lower it (64 at most), use "
            "sparse=True, or use monte_carlo with design='sobol'."
        )
    integrand, value, done = context.integrand(problem), 0.0, 0
    rules = _rules(inputs, order)
    with reporting(progress) as report:
        for nodes, weights in _smolyak(rules) if sparse else _full([rule[-1] for rule in rules]):
            x = to_device(nodes, context.device)
            values = integrand(x if inputs.correlation is None else inputs.from_normal(x))
            value, done = value + float(to_host(values) @ weights), done + len(x)
            report("quadrature", done / points(order))
    if isinstance(problem, Event) or (inputs.correlation is not None and any(inputs._discrete)):
        context.warnings.append(
            Caveat(
                "rough-integrand",
                "Quadrature needs a smooth integrand, but an event, or a correlated discrete "
                "input, makes it jump: the value may be far off. Use a sampling method.",
            )
        )
    result = Estimate(method="", value=value, std_error=math.nan)
    return context.finish(result, order=order, sparse=sparse)


def hermite(order: int) -> Rule:
    nodes, weights = special.roots_hermitenorm(order)
    return nodes, weights / weights.sum()


def _rules(inputs: Inputs, order: int) -> list[list[Rule]]:
    """Each input's rules of 1 to `order` nodes: in x, or in u if the inputs are correlated."""
    normal = [hermite(n) for n in range(1, order + 1)]
    if inputs.correlation is not None:
        return [normal] * inputs.dim
    rules: dict[Marginal, list[Rule]] = {}
    for marginal, _ in inputs._groups:
        if isinstance(marginal, Gaussian) or _heavy_tailed(marginal):
            cpu = torch.device("cpu")
            rules[marginal] = [
                (to_host(marginal.from_normal(to_device(z, cpu))), w) for z, w in normal
            ]
        else:
            rules[marginal] = _gauss(*marginal.discretised(), order)
    return [rules[marginal] for marginal in inputs._marginals]


def _heavy_tailed(marginal: Marginal) -> bool:
    """Whether x grows faster than z², as it does for an exponential tail."""
    if isinstance(marginal, Discrete):
        return not marginal._whole
    x = marginal.law.quantile(np.array([0.0, -10, 10, -20, 20]))
    return not (np.abs(x[3:] - x[0]) <= 4.5 * np.abs(x[1:3] - x[0])).all()


def _gauss(points: np.ndarray, masses: np.ndarray, order: int) -> list[Rule]:
    """The Gauss rules of a discrete measure, by Lanczos and Golub-Welsch."""
    mean = masses @ points
    centred = points - mean
    scale = math.sqrt(masses @ centred**2)
    basis, diagonal = np.sqrt(masses / masses.sum())[None], []
    off_diagonal: list[Any] = []
    rules: list[Rule] = []
    while len(rules) < order:
        vector = centred * basis[-1]
        diagonal.append(vector @ basis[-1])
        nodes, vectors = linalg.eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal))
        # A rule with as many nodes as there are atoms is the atoms, which f may compare exactly.
        if len(nodes) == len(points):
            return rules + [(points, masses)] * (order - len(rules))
        rules.append((mean + np.where(np.abs(nodes) < 1e-10 * scale, 0, nodes), vectors[0] ** 2))
        for _ in range(2):
            vector = vector - basis @ vector @ basis
        off_diagonal.append(np.linalg.norm(vector))
        basis = np.vstack([basis, vector / off_diagonal[-1]])
    return rules


def _full(rules: list[Rule]) -> Iterator[Rule]:
    """The tensor product of one rule for each axis, in chunks."""
    total, rows = math.prod(len(nodes) for nodes, _ in rules), chunk_rows(len(rules))
    first = np.array([nodes[0] for nodes, _ in rules])
    varying = [(axis, *rule) for axis, rule in enumerate(rules) if len(rule[0]) > 1]
    for start in range(0, total, rows):
        index = np.arange(start, min(total, start + rows))
        points, product = np.tile(first, (len(index), 1)), np.ones(len(index))
        for axis, nodes, weights in varying:
            index, digit = np.divmod(index, len(nodes))
            points[:, axis], product = nodes[digit], product * weights[digit]
        yield points, product


def _smolyak(rules: list[list[Rule]]) -> Iterator[Rule]:
    """Smolyak's signed sum of small tensor grids, with repeated points merged."""
    dim, order, grids = len(rules), len(rules[0]), []
    for excess in range(max(0, order - dim), order):
        factor = (-1) ** (order - 1 - excess) * math.comb(dim - 1, order - 1 - excess)
        for raised in map(Counter, combinations_with_replacement(range(dim), excess)):
            chosen = [rule[raised.get(axis, 0)] for axis, rule in enumerate(rules)]
            grids += [(nodes, factor * weights) for nodes, weights in _full(chosen)]
    nodes, owners = np.unique(np.concatenate([g[0] for g in grids]), axis=0, return_inverse=True)
    weights = np.bincount(owners.ravel(), np.concatenate([g[1] for g in grids]))
    for start in range(0, len(nodes), rows := chunk_rows(dim)):
        yield nodes[start : start + rows], weights[start : start + rows]
