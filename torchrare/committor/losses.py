"""Losses for a committor, as plain functions."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

LINEAR_BEYOND = 2.5


def log_space_loss(log_q: Tensor, log_target: Tensor) -> Tensor:
    """The mean of e^r - r - 1, with r = `log_target` - `log_q`.

    It weighs relative errors, so it sees q = 1e-18 as well as q = 0.5. Its minimiser is the mean
    of noisy targets, where a squared error of logarithms would give their geometric mean. Beyond
    r = 2.5 it goes on as a straight line, so that one wild target cannot ruin a step.

    Args:
        log_q: The predictions, (n,): log q, or log(1 - q) with targets to match.
        log_target: The logarithm of an unbiased estimate of each, (n,). It may be -inf.
    """
    return log_space_terms(log_q, log_target).mean()


def log_space_terms(log_q: Tensor, log_target: Tensor) -> Tensor:
    """The terms of `log_space_loss`, (n,)."""
    r = log_target - log_q
    bend = r.clamp(max=LINEAR_BEYOND)
    # For a target of 0, the infinite part of -r is a constant, and is left out.
    minus_r = torch.where(log_target.isfinite(), -r, log_q + 1)
    return bend.exp() * (1 + (r - LINEAR_BEYOND).clamp(min=0)) + minus_r - 1


def shooting_loss(logit: Tensor, hits: Tensor, shots: Tensor | int = 1) -> Tensor:
    """Minus the log likelihood of shooting outcomes, for each shot.

    That is -Σ [hits × log q + (shots - hits) × log(1 - q)] / Σ shots. It learns q only where some
    shots reach each set.

    Args:
        logit: The committor at the states that were shot from, (n,).
        hits: How many shots from each state reached B, (n,).
        shots: How many were fired from each.
    """
    hits = hits.to(logit)
    misses = shots - hits
    total = (hits * logsigmoid(logit) + misses * logsigmoid(-logit)).sum()
    return -total / (hits + misses).sum()


def variational_loss(
    committor: Callable[[Tensor], Tensor],
    states: Tensor,
    in_a: Tensor,
    in_b: Tensor,
    weights: Tensor | None = None,
    *,
    penalty: float = 100.0,
) -> Tensor:
    """The Dirichlet form E[|∇q|²] outside the sets, plus `penalty` × (E_A[q²] + E_B[(1 - q)²]).

    Its minimiser is the committor of overdamped dynamics in continuous time, and of no other.

    Args:
        committor: A `Committor`, or any function that gives the logit of q.
        states: (n, *shape), from the Boltzmann law once weighted.
        in_a, in_b: Whether each state is in A, and in B.
        weights: The (n,) weights of the states; equal by default.
        penalty: The price of breaking the boundary conditions.
    """
    with torch.inference_mode(False), torch.enable_grad():
        points = states.detach().clone().requires_grad_()  # Validation gives inference tensors.
        q = torch.sigmoid(committor(points))
        slope = torch.autograd.grad(q.sum(), points, create_graph=True)[0]
    shares = torch.ones_like(q) if weights is None else weights.to(q)
    squares = slope.reshape(len(q), -1).square().sum(1)
    energy = (shares * squares * ~(in_a | in_b)).sum() / shares.sum()
    on_a = (q.square() * in_a).sum() / in_a.sum().clamp(min=1)
    on_b = ((1 - q).square() * in_b).sum() / in_b.sum().clamp(min=1)
    return energy + penalty * (on_a + on_b)
