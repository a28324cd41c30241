"""Point sets: random, antithetic, low-discrepancy and Latin."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.static.context import Context, normals
from torchrare.static.functions import chunk_rows
from torchrare.static.inputs import as_inputs
from torchrare.static.marginals import normal_cdf, to_device, to_host
from torchrare.static.problems import Expectation

REPLICATED = ("sobol", "halton", "latin")  # Their error comes from independent randomisations.
DESIGNS = ("random", "antithetic", *REPLICATED)


def normal_chunks(
    context: Context, design: str, size: int, dim: int, purpose: str, run: int = 0
) -> Iterator[Tensor]:
    """`size` points of a design, each standard normal, in chunks of bounded memory.

    An antithetic chunk is its first half followed by their opposites. A Latin hypercube larger
    than a chunk is a series of independent ones.
    """
    rows = chunk_rows(dim)
    lengths = (min(rows, size - start) for start in range(0, size, rows))
    if design in REPLICATED:
        engine = _engine(design, dim, context.rng(purpose, run))
        for length in lengths:
            yield _to_normal(engine.random(length), design, context.device)
        return
    generator = context.generator(purpose, run)
    for length in lengths:
        if design == "random":
            yield normals(length, dim, generator)
        else:
            half = normals((length + 1) // 2, dim, generator)
            yield torch.cat([half, -half])


def _engine(design: str, dim: int, rng: np.random.Generator) -> qmc.QMCEngine:
    if design == "sobol":
        if dim > qmc.Sobol.MAXDIM:
            raise TorchrareError(
                f"Sobol points exist up to dimension {qmc.Sobol.MAXDIM}. Use design='latin'."
            )
        return qmc.Sobol(dim, bits=30, rng=rng)
    if design == "halton":
        return qmc.Halton(dim, rng=rng)
    optimisation = "random-cd" if design == "optimised_latin" else None
    return qmc.LatinHypercube(dim, optimization=optimisation, rng=rng)


def _to_normal(points: np.ndarray, design: str, device: torch.device) -> Tensor:
    centring = 2.0**-31 if design == "sobol" else 0.0  # Sobol points sit at their cells' edges.
    return torch.special.ndtri(to_device(points + centring, device).clamp(2.0**-60, 1 - 2.0**-53))


def sample(
    inputs: Any, samples: int = 1024, *, design: str = "random", seed: int = 0, device: Any = None
) -> Tensor:
    """Points of the inputs, (samples, d), in float64: a design of experiments.

    Args:
        inputs: A list of laws, or an `Inputs`.
        samples: How many. Sobol points are best balanced at a power of two.
        design: "random", "antithetic", "sobol" or "halton" (both scrambled), "latin", or
            "optimised_latin", a Latin hypercube whose centred discrepancy is lowered by swaps.
    """
    context = Context("sample", Expectation(torch.sum, inputs), seed, device)
    samples, dim = check.count("samples", samples), context.inputs.dim
    check.choice("design", design, (*DESIGNS, "optimised_latin"))
    if design.endswith("latin"):
        points = _engine(design, dim, context.rng("sample")).random(samples)
        return context.inputs.from_normal(_to_normal(points, design, context.device))
    size = 2 ** (samples - 1).bit_length() if design == "sobol" else samples
    u = torch.cat(list(normal_chunks(context, design, size, dim, "sample")))
    return context.inputs.from_normal(u[:samples])


def discrepancy(points: Any, inputs: Any = None, *, kind: str = "CD") -> float:
    """How far points, (n, d), are from filling their space evenly: `scipy.stats.qmc.discrepancy`.

    Args:
        points: Points of the unit cube, or of `inputs`.
        inputs: Their law, through which they are mapped to the unit cube.
        kind: "CD" (centred), "WD" (wrap-around) or "MD" (mixture), which SciPy gives squared, or
            "L2-star".
    """
    check.choice("kind", kind, ("CD", "WD", "MD", "L2-star"))
    cube = check.numbers_tensor("points", points).double()
    if inputs is not None:
        cube = normal_cdf(as_inputs(inputs).to_normal(cube))
    if cube.ndim != 2 or not cube.numel() or cube.min() < 0 or cube.max() > 1:
        raise TorchrareError(
            "points must have shape (n, d) and lie in the unit cube. For other points, give their "
            "law as inputs."
        )
    return float(qmc.discrepancy(to_host(cube), method=kind))
