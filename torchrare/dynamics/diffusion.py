"""Itô diffusions by the Euler-Maruyama scheme."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.constants import like
from torchrare.dynamics.forces import with_autograd
from torchrare.errors import TorchrareError
from torchrare.problems import Dynamics


@dataclass(frozen=True, eq=False)
class Diffusion(Dynamics):
    """X' = X + drift(X) dt + sigma(X) sqrt(dt) G. Weak order 1.

    Args:
        drift: A function from (n, *shape) to (n, *shape). If it needs a second argument, that is
            the (n,) index of the step, from 0; the time is index * dt.
        sigma: A constant, or a function like `drift`. It is one number for each state, or one for
            each coordinate, or a matrix with shape (*shape, m) that mixes m Brownian motions.
        dt: The time step.
        brownian_motions: m, needed only if a function returns a matrix that is not square.
    """

    drift: Callable[..., Tensor]
    sigma: Any
    dt: float = field()  # Required, although the base class has a default.
    _: KW_ONLY
    brownian_motions: int | None = None

    def __post_init__(self) -> None:
        check.function("drift", self.drift)
        object.__setattr__(self, "dt", check.positive("dt", self.dt))
        if not callable(self.sigma):
            object.__setattr__(self, "sigma", check.numbers_tensor("sigma", self.sigma))
        if self.brownian_motions is not None:
            motions = check.count("brownian_motions", self.brownian_motions)
            object.__setattr__(self, "brownian_motions", motions)
        timed = [callable(f) and check.required_arguments(f) > 1 for f in (self.drift, self.sigma)]
        object.__setattr__(self, "_timed", timed)

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        if self.brownian_motions is not None:
            return (self.brownian_motions,)
        if isinstance(self.sigma, Tensor) and self.sigma.dim() > len(state_shape):
            return (self.sigma.shape[-1],)
        return state_shape

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        return self.step_at(state, noise, state.new_zeros(state.shape[0], dtype=torch.int64))

    def step_at(self, state: Tensor, noise: Tensor, index: Tensor) -> Tensor:
        timed_drift, timed_sigma = self._timed  # type: ignore[attr-defined]
        drift = with_autograd(self.drift, state, *([index] if timed_drift else []))
        check.shaped("drift", drift, state.shape, "one drift per state")
        if callable(self.sigma):
            sigma = with_autograd(self.sigma, state, *([index] if timed_sigma else []))
            if not isinstance(sigma, Tensor):
                sigma = state.new_full((), check.real("What sigma returns, if no tensor,", sigma))
            if sigma.dim() and sigma.shape[0] not in (1, state.shape[0]):
                raise TorchrareError(
                    f"sigma must return one value, vector or matrix per state, but for a batch of "
                    f"{state.shape[0]} it returned shape {tuple(sigma.shape)}. Give a constant as "
                    "it is, not as a function."
                )
            sigma = like(sigma, state)
        else:
            padding = (1,) * max(1, state.dim() - self.sigma.dim())
            sigma = like(self.sigma, state).reshape(padding + self.sigma.shape)
        return state + self.dt * drift + math.sqrt(self.dt) * _kick(sigma, noise, state)


def _kick(sigma: Tensor, noise: Tensor, state: Tensor) -> Tensor:
    """sigma G, where `sigma` has a leading axis of size n or 1."""
    flat = noise.unsqueeze(-1).flatten(1)
    if sigma.shape[1:] == state.shape[1:] + flat.shape[1:]:
        return (sigma.unsqueeze(1).flatten(1, -2) * flat[:, None]).sum(-1).view_as(state)
    if sigma.dim() <= 1:
        sigma = sigma.reshape((sigma.numel(),) + (1,) * (state.dim() - 1))
    fits = all(s in (1, size) for s, size in zip(sigma.shape, state.shape, strict=False))
    if sigma.dim() != state.dim() or not fits or noise.shape != state.shape:
        raise TorchrareError(
            f"sigma has shape {tuple(sigma.shape[1:])} for a state of shape "
            f"{tuple(state.shape[1:])} and {flat.shape[1]} Brownian motions. Give one number, one "
            "per coordinate, or a matrix of shape (*shape, m) with brownian_motions=m."
        )
    return sigma * noise
