"""Reduces states to the arrays that pictures need, so that those can be redrawn without code."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchrare import checks as check
from torchrare.closeness import closeness
from torchrare.devices import places_to_try
from torchrare.engine.probe import blaming
from torchrare.errors import TorchrareError
from torchrare.molecules.geometry import Variable
from torchrare.molecules.thermal import ThermalDynamics
from torchrare.problems import FinalTime, StateFunction, Transition, dynamics_of
from torchrare.report.drawing import Array, checked
from torchrare.results.estimates import Estimate
from torchrare.results.paths import Paths
from torchrare.storage import container
from torchrare.storage.structure import parts_of
from torchrare.systems import Study, View

SCENE_FILE, _VERSION = "scene.safetensors", 1
_POINTS, _BINS = 161, 110
_MOST_PATHS, _TRACES, _TRACE_FRAMES, _CLOUD, _FIELD_FRAMES = 4000, 40, 1000, 4000, 400
_SNAPSHOTS = 6
_CHUNK_NUMBERS = 2**18
_SHAPES = {"profile": ("points",), "image": ("x", "y"), "particles": ("particles", "2 or 3")}


@dataclass(eq=False)
class Scene:
    """A result as seen through one or two variables.

    Attributes:
        labels, units, periods: Of each variable. A period of 0 means none.
        limits: The range of each variable.
        extent: The ends of a field's axis.
        box, marked: As in a `View`.
        threshold: The level that a `FinalTime` asks of the first variable, if that is its score.
        is_slice: Whether the grids hold the state's other coordinates at their medians.
        is_timed: Whether the committor depends on time, and so is shown at time 0.
        arrays: Any of: on a regular grid over `limits`, indexed [x, y], the "energy", the sets
            "in_a" and "in_b", the committor's "logit" and the "density" of paths; "cloud", rows
            of (*variables, logit); "transition_states", rows of (*variables, weight);
            "traces", rows of (path, time, *variables); and one path's
            "field", (frames, points), with its "field_times", and its "images" or "particles" at
            "snapshot_times".
    """

    title: str = ""
    time_unit: str = ""
    labels: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    periods: list[float] = field(default_factory=list)
    limits: list[tuple[float, float]] = field(default_factory=list)
    extent: list[float] | None = None
    box: float | None = None
    marked: list[int] = field(default_factory=list)
    threshold: float | None = None
    is_slice: bool = False
    is_timed: bool = False
    arrays: dict[str, Array] = field(default_factory=dict)

    def grid(self, points: int = _POINTS) -> list[Array]:
        return [np.linspace(low, high, points) for low, high in self.limits]


def make_scene(
    result: Estimate,
    problem: Any = None,
    view: Any = None,
    committor: Any = None,
    device: Any = None,
) -> Scene:
    """The scene of `result`. `problem` may be a `Study`, whose view is then the default."""
    study = problem if isinstance(problem, Study) else Study(problem)
    view = (study.view if view is None else Study(None, view=view).view) or View()
    problem, paths = study.problem, checked(result).paths
    dynamics = dynamics_of(problem)
    unit = view.time_unit or (dynamics.time_unit if dynamics else "") or result.time_unit
    scene = Scene(time_unit=unit, extent=[*map(float, view.extent)] if view.extent else None)
    paths = resampled(paths, _MOST_PATHS) if paths is not None and len(paths) else None
    sources = [paths.states if paths else None, result.arrays.get("states")]
    pools = [_spread(pool, _CLOUD) for pool in sources if pool is not None and len(pool)]
    if not pools:
        return scene
    states = torch.cat(pools)
    if not device and dynamics and isinstance(problem.start, Tensor):
        device = problem.start.device
    camera = _Camera(check.device(device), scene)
    variables = dict(view.variables) or _default_variables(study, view, states)
    camera.aim(variables, states)
    if isinstance(problem, FinalTime):
        score, seen = camera.values("score", problem.score, states), camera.project(states)
        scene.threshold = problem.above if np.allclose(score, seen[:, 0]) else None
    camera.add_backdrop(problem, view, states)
    if committor is not None:
        camera.add_committor(committor, states)
    if len(weights := result.arrays.get("transition_state_weights", ())):
        seen = camera.project(result.arrays["transition_states"])
        scene.arrays["transition_states"] = np.column_stack([seen, np.asarray(weights)])
    if paths is not None:
        camera.add_paths(paths)
        if view.profile is not None:
            camera.add_field(paths, view.profile)
        camera.add_snapshots(paths, view)
    return scene


def save_scene(scene: Scene, result: Estimate, folder: Path) -> None:
    content = {"result": _mark(result), "scene": vars(scene)}
    container.write(folder / SCENE_FILE, "scene", _VERSION, content, overwrite=True)


def load_scene(result: Estimate, folder: Path) -> Scene | None:
    """The scene in `folder`, if it has one and that is the scene of `result`."""
    if not (folder / SCENE_FILE).exists():
        return None
    content = container.read(folder / SCENE_FILE, "scene", _VERSION)
    return Scene(**content["scene"]) if content["result"] == _mark(result) else None


def _mark(result: Estimate) -> str:
    return f"{result.method} {result.value!r} {result.log_value!r} {result.steps}"


def resampled(paths: Paths, most: int) -> Paths:
    """At most `most` of `paths`, drawn systematically by weight, with the same total weight."""
    if len(paths) <= most:
        return paths
    picked, copies = _by_weight(paths, most).unique(return_counts=True)
    kept = torch.zeros_like(paths.lengths, dtype=torch.bool).index_fill_(0, picked, True)
    frames = kept.repeat_interleave(paths.lengths)
    logs = paths.log_weights.logsumexp(0) + (copies.double() / most).log()
    columns = (paths.states[frames], paths.steps[frames], paths.lengths[picked])
    return Paths(*columns, logs, paths.runs[picked], paths.dt)


def _by_weight(paths: Paths, count: int) -> Tensor:
    marks = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    return torch.searchsorted(paths.weights.cumsum(0), marks).clamp(max=len(paths) - 1)


def _spread(rows: Any, most: int) -> Any:
    return rows[:: -(-len(rows) // most)]


def _default_variables(study: Study, view: View, states: Tensor) -> dict[str, StateFunction]:
    def coordinate(index: int) -> StateFunction:
        return lambda x: x.reshape(len(x), -1)[:, index]

    size, problem = states[0].numel(), study.problem
    dynamics = dynamics_of(problem)
    if states.shape[1:] == (2, 2) and dynamics and dynamics.inertia_time:
        return {"q[0]": coordinate(0), "q[1]": coordinate(1)}
    if isinstance(problem, FinalTime) and size > 1:
        return {"score": problem.score}
    if isinstance(problem, Transition) and (named := _variables_of_sets(problem)):
        return named
    if size > 2 and study.xi is not None and check.required_arguments(study.xi) < 2:
        return {"ξ": study.xi}
    if isinstance(dynamics, ThermalDynamics):  # The place of its first atom would say nothing.
        return {"closeness to B": closeness(problem.in_b)}
    if (profile := view.profile) is not None:
        return {"mean of the field": lambda x: profile(x).mean(1)}
    return {f"x[{index}]": coordinate(index) for index in range(min(size, 2))}


def _variables_of_sets(problem: Transition) -> dict[str, StateFunction]:
    """The first two distances, angles or RMSDs by which the sets are defined."""
    parts = (part for inside in (problem.in_b, problem.in_a) for part in parts_of(inside))
    found = {part.name: part for part in parts if isinstance(part, Variable)}
    return dict(islice(found.items(), 2))


@dataclass(eq=False)
class _Camera:
    """Fills a scene, by calling the user's functions on the device where they work."""

    device: torch.device
    scene: Scene

    def values(self, name: str, function: Callable[..., Any], rows: Tensor) -> Array:
        """A result does not say where it was computed, so a function is tried on each device."""
        errors = []
        for device in places_to_try(self.device):
            try:
                return self._values_on(device, name, function, rows)
            except TorchrareError as error:
                errors.append(error)
        raise next((e for e in errors if "device" not in str(e.__cause__)), errors[0])

    def _values_on(
        self, device: torch.device, name: str, function: Callable[..., Any], rows: Tensor
    ) -> Array:
        parts = []
        for chunk in rows.split(max(1, _CHUNK_NUMBERS // rows[0].numel())):
            with torch.no_grad(), blaming(name, chunk := chunk.to(device)):
                value = function(chunk)
            if name not in _SHAPES:
                check.per_state(name, value, chunk)
            elif not isinstance(value, Tensor) or value.dim() != 1 + len(_SHAPES[name]):
                shape = ", ".join(_SHAPES[name])
                raise TorchrareError(f"{name} must return a tensor of shape (n, {shape}).")
            parts.append(value.detach().to("cpu", torch.float64))
        return torch.cat(parts).numpy()

    def project(self, states: Tensor) -> Array:
        """The variables at `states`, (n, variables), wrapped if they are periodic."""
        seen = []
        for (label, variable), turn in zip(self.variables.items(), self.scene.periods, strict=True):
            values = self.values(f"The variable {label!r}", variable, states)
            seen.append((values + turn / 2) % turn - turn / 2 if turn else values)
        return np.stack(seen, 1)

    def aim(self, variables: dict[str, StateFunction], states: Tensor) -> None:
        """Choose the limits, and find the grid's states if the variables are plain coordinates."""
        scene, self.variables = self.scene, variables
        scene.labels = [str(label) for label in variables]
        scene.units = [str(getattr(variable, "unit", "")) for variable in variables.values()]
        scene.periods = [float(getattr(v, "period", None) or 0) for v in variables.values()]
        seen = self.project(states)
        scene.limits = [_limits(*pair) for pair in zip(seen.T, scene.periods, strict=True)]
        mesh = np.stack(np.meshgrid(*scene.grid(), indexing="ij"), -1)
        self.shape = mesh.shape[:-1]
        self.points = torch.from_numpy(mesh).flatten(0, -2).to(states.dtype)

        flat = states.reshape(len(states), -1)
        matches = [np.flatnonzero((flat.numpy() == each[:, None]).all(0)) for each in seen.T]
        self.lifted: Tensor | None = None
        if all(map(len, matches)) and flat.shape[1] <= 256:
            lifted = flat.median(0).values.repeat(len(self.points), 1)
            lifted[:, [int(match[0]) for match in matches]] = self.points
            self.lifted = lifted.view(-1, *states.shape[1:])
            scene.is_slice = flat.shape[1] > len(matches)

    def add_backdrop(self, problem: Any, view: View, states: Tensor) -> None:
        dynamics, fields = dynamics_of(problem), {}
        if view.landscape is not None and view.variables:
            fields["energy"] = ("landscape", view.landscape, self.points)
        elif self.lifted is not None and dynamics and (energy := dynamics.plotted_energy()):
            fields["energy"] = ("The potential", energy, self.lifted)
        if self.lifted is not None and isinstance(problem, Transition):
            sets = {"in_a": problem.in_a, "in_b": problem.in_b}
            fields |= {name: (name, test, self.lifted) for name, test in sets.items() if test}
        for name, arguments in fields.items():
            self.scene.arrays[name] = self.values(*arguments).reshape(self.shape)

    def add_committor(self, committor: Any, states: Tensor) -> None:
        def logit(x: Tensor) -> Tensor:
            return committor.log_q(x) - committor.log_1mq(x)

        seen, arrays = self.project(states), self.scene.arrays
        self.scene.is_timed = check.required_arguments(committor) > 1
        if self.lifted is None:
            arrays["cloud"] = np.column_stack([seen, self.values("The committor", logit, states)])
            return
        # Far from every sampled state, the network only extrapolates.
        visited = np.histogramdd(seen, _POINTS, self.scene.limits)[0] > 0
        near = ndimage.gaussian_filter(visited.astype(float), _POINTS / 30) > 0.004
        values = self.values("The committor", logit, self.lifted).reshape(self.shape)
        outside = arrays.get("in_a", 0) + arrays.get("in_b", 0) == 0
        arrays["logit"] = np.where(ndimage.binary_fill_holes(near & outside), values, np.nan)

    def add_paths(self, paths: Paths) -> None:
        seen, arrays = self.project(paths.states), self.scene.arrays
        weights = paths.weights.repeat_interleave(paths.lengths).numpy()
        finite = np.isfinite(seen).all(1)
        fewest = 90 if any(self.scene.periods) else 20  # Paths cover little of a whole turn.
        bins = int(np.clip(len(seen) ** (1 / (1 + seen.shape[1])) * 2, fewest, _BINS))
        counts = np.histogramdd(seen[finite], bins, self.scene.limits, weights=weights[finite])[0]
        arrays["density"] = counts / weights.sum()
        ends, traces = paths.lengths.cumsum(0).tolist(), []
        for index in _by_weight(paths, _TRACES).unique().tolist():
            frames = np.arange(ends[index] - int(paths.lengths[index]), ends[index])
            frames = np.unique(np.append(_spread(frames, _TRACE_FRAMES), frames[-1]))
            times = paths.steps.numpy()[frames] * paths.dt
            traces.append(np.column_stack([np.full(len(frames), index), times, seen[frames]]))
        arrays["traces"] = np.concatenate(traces)

    def add_field(self, paths: Paths, profile: StateFunction) -> None:
        index = _typical(paths)
        states = _spread(paths[index], _FIELD_FRAMES)
        self.scene.arrays["field"] = self.values("profile", profile, states)
        self.scene.arrays["field_times"] = _spread(paths.times(index), _FIELD_FRAMES).numpy()

    def add_snapshots(self, paths: Paths, view: View) -> None:
        if view.image is None and view.particles is None:
            return
        index, scene = _typical(paths), self.scene
        frames = _milestones(self.project(paths[index]))
        states = paths[index][frames]
        if view.image is not None:
            scene.arrays["images"] = self.values("image", view.image, states)
        elif view.particles is not None:
            positions = scene.arrays["particles"] = self.values("particles", view.particles, states)
            _, count, axes = positions.shape
            needed = max(view.marked, default=0) + 1
            if axes not in (2, 3) or count < needed or not np.isfinite(positions).all():
                raise TorchrareError(
                    f"particles must return finite positions, (n, {needed} or more, 2 or 3), but "
                    f"they have shape (n, {count}, {axes})."
                )
            scene.box, scene.marked = view.box, list(view.marked)
        scene.arrays["snapshot_times"] = paths.times(index)[frames].numpy()


def _typical(paths: Paths) -> int:
    """The path of median duration."""
    likely = _by_weight(paths, _TRACES)
    return int(likely[paths.durations[likely].argsort()[_TRACES // 2]])


def _milestones(seen: Array) -> list[int]:
    """The ends of a path, and the frames at which it has for good gone each fifth of the way.

    Even times would mostly show it waiting in a well.
    """
    progress = np.nan_to_num((seen - seen[0]) @ (seen[-1] - seen[0]))
    secured = np.minimum.accumulate(progress[::-1])[::-1]
    inner = np.searchsorted(secured, np.linspace(0, secured[-1], _SNAPSHOTS)[1:-1])
    frames = {0, *inner.tolist(), len(seen) - 1}
    while len(frames) < min(_SNAPSHOTS, len(seen)):  # One jump passed several marks.
        start, end = max(pairwise(sorted(frames)), key=lambda gap: gap[1] - gap[0])
        frames.add((start + end) // 2)
    return sorted(frames)


def _limits(values: Array, period: float) -> tuple[float, float]:
    if period:
        return -period / 2, period / 2
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.0002, 0.9998]) if len(finite) else (0.0, 0.0)
    margin = 0.12 * (high - low) or math.fabs(low) / 2 or 1.0
    return float(low - margin), float(high + margin)
