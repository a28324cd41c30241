"""A user's problem, seen as a map of points on the line or in the plane."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrare import checks as check
from torchrare.devices import places_to_try
from torchrare.errors import TorchrareError
from torchrare.problems import Transition

Array = NDArray[Any]
FREE, IN_A, IN_B = 0, 1, 2  # The labels of points.

_BATCH = 1 << 16
_PROBES = 64


class Chain:
    """The step and the sets of `problem` on float64 arrays of points, (n, dimension).

    Attributes:
        origin: The start.
        noises: The components of the flattened noise that move a point.
        degenerate: True when one noise drives two coordinates, so that a step has no density.
        scale: The spread of each coordinate after a step from the start (two, if degenerate).
    """

    def __init__(self, problem: Transition, coordinates: Sequence[int] | None) -> None:
        _check_problem(problem)
        self.dynamics, self.in_a, self.in_b = problem.dynamics, problem.in_a, problem.in_b
        self.horizon = problem.horizon
        self.start = problem.start.to("cpu", torch.float64)
        self.coordinates = _checked_coordinates(coordinates, self.start.numel())
        self.dimension = len(self.coordinates)
        self.origin = self.points(self.start[None])[0]
        self._noise_shape = self.dynamics.noise_shape_for(tuple(self.start.shape))
        self._find_place(problem.start)
        self.degenerate = self.dimension == 2 and len(self.noises) == 1
        self.scale = self._spread()
        self._check_closed()

    def without_a(self) -> "Chain":
        """The same chain, stopped by B alone."""
        chain = copy.copy(self)
        chain.in_a = chain.horizon = None
        return chain

    def points(self, states: Any) -> Array:
        """The coordinates that matter, of states (n, *shape)."""
        batch = check.numbers_tensor("states", states)
        if batch.dim() == 0 or batch.shape[1:] != self.start.shape:
            raise TorchrareError(
                f"states must be a batch of states of shape {tuple(self.start.shape)}, but it has "
                f"shape {tuple(batch.shape)}. For one state, give state[None]."
            )
        flat = batch.to("cpu", torch.float64).reshape(len(batch), self.start.numel())
        return flat.numpy()[:, self.coordinates]

    def states(self, points: Array) -> Tensor:
        """Whole states, with the start's values in the other coordinates."""
        flat = self.start.reshape(1, -1).repeat(len(points), 1)
        flat[:, self.coordinates] = torch.from_numpy(np.ascontiguousarray(points))
        return flat.reshape(len(points), *self.start.shape)

    def labels(self, points: Array) -> Array:
        """FREE, IN_A or IN_B for each point."""
        parts = [self._labels(self.states(points[part])) for part in _batches(len(points))]
        return np.concatenate(parts)

    def move(self, points: Array, noise: Array) -> Array:
        """The points after one step with `noise`, (n, noises)."""
        parts = [self._move(self.states(points[p]), noise[p]) for p in _batches(len(points))]
        return np.concatenate(parts)

    def gaussian(self, points: Array) -> tuple[Array, Array]:
        """The mean, (n, d), and the covariance, (n, d, d), of a step from each point."""
        shape = (len(points), len(self.noises))
        mean = self.move(points, np.zeros(shape))
        with np.errstate(invalid="ignore", over="ignore"):
            units = [np.broadcast_to(unit, shape) for unit in np.eye(shape[1])]
            factor = np.stack([self.move(points, unit) - mean for unit in units], -1)
            noise = 2 * np.random.default_rng(0).standard_normal(shape)
            defect = self.move(points, noise) - mean - np.einsum("ndm,nm->nd", factor, noise)
            if (np.abs(defect) > self._rounding(np.abs(mean) + np.abs(points))).any():
                raise TorchrareError(
                    "The step is not affine in its noise, so it is not Gaussian. The exact solver "
                    "needs X' = m(X) + S(X) G. Use ams or monte_carlo for this chain."
                )
            return mean, factor @ factor.transpose(0, 2, 1)

    def _labels(self, states: Tensor) -> Array:
        states = states.to(self._device, self._dtype)
        labels = np.zeros(len(states), np.int8)
        for name, inside, label in (("in_a", self.in_a, IN_A), ("in_b", self.in_b, IN_B)):
            if inside is not None:
                labels[check.membership(name, inside(states), states).cpu().numpy()] += label
        if (labels > IN_B).any():
            state = states[int(labels.argmax())].tolist()
            raise TorchrareError(f"A and B overlap at {state}. Make the sets disjoint.")
        return labels

    def _move(self, states: Tensor, noise: Array, index: int = 0) -> Array:
        size = len(states)
        whole = np.zeros((size, math.prod(self._noise_shape)))
        whole[:, self.noises] = noise
        states = states.to(self._device, self._dtype)
        with torch.no_grad():
            moved = self.dynamics.step_at(
                states,
                torch.from_numpy(whole).to(states).reshape(size, *self._noise_shape),
                torch.full((size,), index, device=self._device),
            )
        flat = moved.detach().to("cpu", torch.float64).reshape(size, self.start.numel())
        return flat.numpy()[:, self.coordinates]

    def _find_place(self, start: Tensor) -> None:
        """A network or a matrix refuses states of another dtype or device than its own."""
        errors = []
        for device in places_to_try(start.device):
            for dtype in (torch.float64, start.dtype):
                self._device, self._dtype = device, dtype
                try:
                    return self._find_noises()
                except RuntimeError as error:
                    errors.append(error)
        raise errors[1]  # That for states like the start.

    def _find_noises(self) -> None:
        size = math.prod(self._noise_shape)
        self.noises = np.arange(size)
        self.labels(self.origin[None])
        # A noise may vanish at the start alone, so look after a step as well.
        after = self.move(self.origin[None], np.ones((1, size)))[0]
        if not np.isfinite(after).all():
            raise TorchrareError("A step from the start gives a NaN or an infinity. Check it.")
        kicks = np.vstack([np.zeros(size), np.eye(size)])
        moves = [self.move(np.tile(point, (size + 1, 1)), kicks) for point in (self.origin, after)]
        effects = np.hstack([np.abs(moved[1:] - moved[0]) for moved in moves])
        self.noises = np.flatnonzero((effects > 1e-5 * effects.max()).any(1))

    def _spread(self) -> Array:
        size = len(self.noises)
        steps = 2 if self.degenerate else 1
        kicks = np.vstack([np.zeros(size * steps), np.eye(size * steps)])
        points = np.tile(self.origin, (len(kicks), 1))
        for noise in np.split(kicks, steps, axis=1):
            points = self.move(points, noise)
        spread = np.linalg.norm(points[1:] - points[0], axis=0)
        if not (spread > 0).all():
            raise TorchrareError(
                "A small change of the noise does not move every coordinate of the start. The "
                "exact solver needs Gaussian steps. Use ams or monte_carlo for this chain."
            )
        return spread

    def _check_closed(self) -> None:
        """The points must form a Markov chain of their own, the same at every time."""
        random = np.random.default_rng(0)
        widths = np.geomspace(1, 100, _PROBES)[:, None]
        points = self.origin + self.scale * widths * random.standard_normal((_PROBES, 1))
        noise = random.standard_normal((_PROBES, len(self.noises)))
        states = self.states(points)
        moved = self._move(states, noise)

        def differs(other: Array) -> bool:
            with np.errstate(invalid="ignore"):
                return bool((np.abs(other - moved) > self._rounding(np.abs(moved))).any())

        last = (self.horizon or 1000) - 1
        if any(differs(self._move(states, noise, min(i, last))) for i in (1, 7, last // 2, last)):
            raise TorchrareError(
                "The step depends on time, and the exact solver needs a chain that does not. "
                "Use ams or monte_carlo."
            )
        if self.dimension < self.start.numel():
            shifts = (
                self.scale.max() * widths * random.standard_normal((_PROBES, self.start.numel()))
            )
            shifts[:, self.coordinates] = 0
            others = states + torch.from_numpy(shifts).reshape(states.shape)
            if (
                differs(self._move(others, noise))
                or (self._labels(others) != self._labels(states)).any()
            ):
                raise TorchrareError(
                    f"The step or the sets of coordinates {self.coordinates} depend on the other "
                    "coordinates, so they cannot be solved alone. Use ams or monte_carlo."
                )

    def _rounding(self, size: Array) -> Array:
        return 1e-4 * self.scale + 100 * torch.finfo(self._dtype).eps * size


def _batches(size: int) -> list[slice]:
    return [slice(first, first + _BATCH) for first in range(0, max(size, 1), _BATCH)]


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Transition):
        raise TorchrareError(
            f"The exact solver takes a Transition, but it was given a {type(problem).__name__}. "
            "For a built-in system, pass its .problem."
        )
    if not isinstance(problem.start, Tensor):
        raise TorchrareError(
            "The exact solver needs one start, not a sampler. Solve from a typical state, and "
            "average solution.committor(samples)."
        )
    if problem.dynamics.black_box:
        raise TorchrareError("The exact solver cannot see into a black-box step. Use ams.")


def _checked_coordinates(coordinates: Sequence[int] | None, size: int) -> list[int]:
    if coordinates is None:
        if size > 2:
            raise TorchrareError(
                f"The exact solver works in one or two dimensions, but a state has {size} "
                "coordinates. If two of them evolve on their own and decide A and B, name them, "
                "as in coordinates=(0, 1)."
            )
        return list(range(size))
    listed = coordinates if isinstance(coordinates, Sequence) else [coordinates]
    chosen = [check.count("coordinates", index, least=0) for index in listed]
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen) or max(chosen) >= size:
        raise TorchrareError(
            f"coordinates must be one or two different indices below {size}, into the flattened "
            f"state, but it is {coordinates!r}."
        )
    return chosen
