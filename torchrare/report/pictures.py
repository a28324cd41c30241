"""Pictures of states: paths, the committor and fields, seen through a `View`."""

import math
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, TwoSlopeNorm
from scipy import ndimage, special

from torchrare.report.drawing import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Array,
    LogAxis,
    NothingToDraw,
    axes,
    checked,
    plain,
    with_unit,
)
from torchrare.report.scenes import Scene, make_scene
from torchrare.results.estimates import Estimate
from torchrare.systems import Study

_DENSITY = LinearSegmentedColormap.from_list("density", ["#ffffff", "#a9c9ee", BLUE, "#0b2547"])
_COMMITTOR = LinearSegmentedColormap.from_list("q", ["#5f97d8", "#f7f7f5", "#eb9a62"])
_HALO: list[Any] = [patheffects.withStroke(linewidth=2.5, foreground="white")]
_NO_PATHS = "This result holds no paths. Run the method with keep_paths=True."


def plot_paths(
    result: Estimate, problem: Any = None, *, view: Any = None, ax: Axes | None = None
) -> Axes:
    """The weighted density of reactive paths, over the potential or two collective variables.

    Two dihedrals give a Ramachandran plot: a variable with a `period` is drawn over one turn.

    Args:
        result: A result that holds paths.
        problem: The problem, or its `Study`. It adds the potential and the sets A and B.
        view: A `systems.View`, or one or two functions of states by label. By default the
            study's, or else the state's coordinates.
    """
    return draw_paths(make_scene(result, problem, view), ax)


def plot_traces(
    result: Estimate, problem: Any = None, *, view: Any = None, ax: Axes | None = None
) -> Axes:
    """The first variable against time, on paths drawn by weight. Arguments as for `plot_paths`."""
    return draw_traces(make_scene(result, problem, view), ax)


def plot_field(
    result: Estimate, problem: Any = None, *, view: Any = None, ax: Axes | None = None
) -> Axes:
    """The space-time picture of a typical path of a field. Arguments as for `plot_paths`.

    The field is the view's `profile`, or with no view the flattened state.
    """
    if view is None and not (isinstance(problem, Study) and problem.view):
        view = "field"
    return draw_field(make_scene(result, problem, view), ax)


def plot_committor(
    result: Estimate,
    problem: Any = None,
    *,
    committor: Any = None,
    view: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Contours of a committor, by default the result's own, where the result has sampled states.

    When the variables are not plain coordinates, those states are coloured by their committor
    instead. The other arguments are as for `plot_paths`.
    """
    committor = checked(result).committor if committor is None else committor
    return draw_committor(make_scene(result, problem, view, committor), ax)


def plot_transition_states(
    result: Estimate, problem: Any = None, *, view: Any = None, ax: Axes | None = None
) -> Axes:
    """The transition states of `reactive_flux`, drawn by weight. Arguments as for `plot_paths`."""
    return draw_transition_states(make_scene(result, problem, view), ax)


def draw_transition_states(scene: Scene, ax: Axes | None) -> Axes:
    if "transition_states" not in scene.arrays:
        raise NothingToDraw("This result has no transition states. reactive_flux records them.")
    ax, (*seen, weights) = axes(ax), scene.arrays["transition_states"].T
    if len(seen) == 1:
        ax.hist(seen[0], 30, weights=weights, density=True, color=ORANGE, alpha=0.8)
        ax.set_ylabel("density of transition states")
        return _frame(scene, ax)
    draw_energy(scene, ax)
    if "cloud" in scene.arrays:
        x, y = scene.arrays["cloud"].T[:2]
        ax.scatter(x, y, s=4, color=GREY, alpha=0.2, lw=0, rasterized=True)
    sizes = 6 * (weights / weights.mean()).clip(max=10)
    ax.scatter(seen[0], seen[1], s=sizes, color=ORANGE, alpha=0.4, lw=0, rasterized=True)
    return _frame(scene, ax)


def draw_paths(scene: Scene, ax: Axes | None) -> Axes:
    if "density" not in scene.arrays:
        raise NothingToDraw(_NO_PATHS)
    ax, density = axes(ax), scene.arrays["density"]
    edges = scene.grid(len(density) + 1)
    if density.ndim == 1:
        ax.stairs(density / np.diff(edges[0]), edges[0], fill=True, color=BLUE, alpha=0.45)
        ax.set_ylabel("density of time on the paths")
        if "energy" in scene.arrays:
            right = ax.twinx()
            right.plot(scene.grid()[0], scene.arrays["energy"], color=INK, lw=1.2)
            right.set_ylabel("energy (line)")
            right.spines["top"].set_visible(False)
        return _frame(scene, ax)
    if density.max() > 0:
        modes = ["wrap" if period else "constant" for period in scene.periods]
        smooth = ndimage.gaussian_filter(density, 0.9, mode=modes)
        norm = LogNorm(smooth.max() / 2000, smooth.max(), clip=True)
        ax.pcolormesh(*edges, smooth.T.clip(norm.vmin), cmap=_DENSITY, norm=norm, rasterized=True)
    draw_energy(scene, ax)
    paths = _traces(scene)
    typical = paths[len(paths) // 2]
    ax.plot(*typical[:, 1:].T, color=ORANGE, lw=0.8)
    if "in_b" not in scene.arrays:
        for row, name in ((0, "start"), (-1, "end")):
            ax.plot(*typical[row, 1:], "o", color=INK, ms=3.5)
            _tag(ax, name, typical[row, 1:], "small")
    return _frame(scene, ax)


def draw_traces(scene: Scene, ax: Axes | None) -> Axes:
    if "traces" not in scene.arrays:
        raise NothingToDraw(_NO_PATHS)
    ax, paths = axes(ax), _traces(scene)
    for path in paths:
        ax.plot(*path[:, :2].T, color=BLUE, lw=0.6, alpha=0.3, rasterized=True)
    ax.plot(*paths[len(paths) // 2][:, :2].T, color=ORANGE, lw=1.1)
    if scene.threshold is not None and math.isfinite(scene.threshold):
        ax.axhline(scene.threshold, color=INK, lw=0.8, ls="--")
    ax.set_xlabel(with_unit("time", scene.time_unit))
    ax.set_ylabel(with_unit(scene.labels[0], scene.units[0]))
    return ax


def draw_field(scene: Scene, ax: Axes | None) -> Axes:
    if "field" not in scene.arrays:
        raise NothingToDraw(f"{_NO_PATHS} Its view also needs a profile.")
    ax, values = axes(ax), np.ma.masked_invalid(scene.arrays["field"])
    low, high = scene.extent or (-0.5, values.shape[1] - 0.5)
    times = scene.arrays["field_times"]
    style = field_colours(values)
    extent = (times[0], max(times[-1], times[0] + 1e-12), low, high)
    image = ax.imshow(values.T, origin="lower", aspect="auto", extent=extent, **style)
    ax.figure.colorbar(image, ax=ax, label="field").outline.set_visible(False)  # type: ignore[operator]
    ax.set_xlabel(with_unit("time", scene.time_unit))
    ax.set_ylabel("position" if scene.extent else "index")
    return ax


def field_colours(values: Array) -> dict[str, Any]:
    """Arguments for `imshow`. A field of both signs is white at 0."""
    reach = max(-values.min(), values.max())
    signed = min(-values.min(), values.max()) > reach / 10
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {"cmap": _DENSITY}


def draw_committor(scene: Scene, ax: Axes | None) -> Axes:
    cloud, logit = scene.arrays.get("cloud"), scene.arrays.get("logit")
    values = logit if cloud is None else cloud[:, -1]
    if values is None or not np.isfinite(values).any():
        raise NothingToDraw(
            "This needs a committor, and a result with sampled states: one of splitting, or one "
            "that holds paths."
        )
    ax = axes(ax)
    if len(scene.labels) == 1:
        logs = special.log_expit(values)
        place = LogAxis(ax, logs, "committor")
        if cloud is None:
            ax.plot(scene.grid()[0], place(logs), color=BLUE)
        else:
            ax.scatter(cloud[:, 0], place(logs), s=4, color=BLUE, alpha=0.3, lw=0, rasterized=True)
        return _frame(scene, ax)
    low, high = np.nanquantile(values, [0.005, 0.995])
    norm: Normalize = TwoSlopeNorm(0, min(low, -1), max(high, 1))
    marks = _committor_marks(low, high)
    if cloud is None:
        smooth = np.linspace(norm.vmin or 0, norm.vmax or 0, 41)
        ax.contourf(*scene.grid(), values.T, smooth, cmap=_COMMITTOR, norm=norm, extend="both")
        ax.collections[-1].set_rasterized(True)
        lines = ax.contour(*scene.grid(), values.T, list(marks), colors=INK, linewidths=0.6)
        lines.set_linestyle("solid")
        ax.clabel(lines, fmt=marks, fontsize="x-small")
    else:
        style: dict[str, Any] = {
            "s": 7,
            "lw": 0,
            "cmap": "coolwarm",
            "norm": norm,
            "rasterized": True,
        }
        points = ax.scatter(cloud[:, 0], cloud[:, 1], c=values, **style)
        bar = ax.figure.colorbar(points, ax=ax, label="committor")
        bar.set_ticks(list(marks), labels=list(marks.values()))
    return _frame(scene, ax)


def draw_energy(scene: Scene, ax: Axes) -> None:
    """Contours of the landscape, which leave out its steep outer walls."""
    energy = np.ma.masked_invalid(scene.arrays.get("energy", []))
    if energy.count() and (top := np.quantile(energy.compressed(), 0.85)) > energy.min():
        levels = np.linspace(energy.min(), top, 15)[1:]
        ax.contour(*scene.grid(), energy.T, levels, colors=GREY, linewidths=0.45, linestyles="-")


def _committor_marks(low: float, high: float) -> dict[float, str]:
    """Round values of the committor, by their logits."""
    decades = [max(0, math.floor(end / math.log(10))) for end in (-low, high)]
    step = max(1, math.ceil(max(decades) / 4))

    def logit(power: int) -> float:
        return -power * math.log(10) - math.log1p(-(10.0**-power))

    marks = {0.0: "0.5"}
    for power in range(step, max(decades) + 1, step):
        if power <= decades[0]:
            marks[logit(power)] = f"{10.0**-power:g}" if power < 3 else f"1e-{power}"
        if power <= decades[1]:
            marks[-logit(power)] = f"{1 - 10.0**-power:g}" if power < 3 else f"1 − 1e-{power}"
    return dict(sorted(marks.items()))


def _traces(scene: Scene) -> list[Array]:
    """Rows of (time, *variables) for each path, shortest first, with gaps where angles wrap."""
    rows, half = scene.arrays["traces"], np.array([p / 2 or math.inf for p in scene.periods])
    paths = np.split(rows[:, 1:], np.flatnonzero(np.diff(rows[:, 0])) + 1)
    paths.sort(key=lambda path: tuple(path[-1]))
    jumps = [(np.abs(np.diff(path[:, 1:], axis=0)) > half).any(1) for path in paths]
    pairs = zip(paths, jumps, strict=True)
    return [np.insert(path, np.flatnonzero(jump) + 1, np.nan, axis=0) for path, jump in pairs]


def _frame(scene: Scene, ax: Axes) -> Axes:
    """Label the axes, and draw A and B."""
    grid = scene.grid()
    for name, letter in (("in_a", "A"), ("in_b", "B")):
        inside = scene.arrays.get(name, np.zeros(1)) > 0
        if not inside.any():
            continue
        members = np.stack(np.meshgrid(*grid, indexing="ij"), -1)[inside]
        middle = members[np.abs(members - members.mean(0)).sum(1).argmin()]
        if len(grid) == 1:
            along = ax.get_xaxis_transform()
            ax.fill_between(grid[0], 0, 1, inside, color=GREY, alpha=0.2, lw=0, transform=along)
            ax.text(middle[0], 0.93, letter, ha="center", weight="bold", transform=along)
        else:
            small = inside.mean() < 0.02
            shade = (1, 1, 1, 0.9) if small else (0.5, 0.55, 0.6, 0.2)
            soft = ndimage.gaussian_filter(inside.T.astype(float), 1)  # Hides the grid's steps.
            ax.contourf(*grid, soft, [soft.max() / 2, 2], colors=[shade])
            ax.contour(*grid, soft, [soft.max() / 2], colors=INK, linewidths=0.9)
            _tag(ax, letter, (middle[0], members[:, 1].min() if small else middle[1]), "large")
    names = [with_unit(*pair) for pair in zip(scene.labels, scene.units, strict=True)]
    ax.set(xlabel=names[0], xlim=scene.limits[0])
    if len(grid) == 2:
        ax.set(ylabel=names[1], ylim=scene.limits[1])
        if all(scene.periods):
            ax.set_aspect("equal")
    return ax


def _tag(ax: Axes, text: str, point: Any, size: str) -> None:
    style: dict[str, Any] = {"ha": "center", "va": "top", "color": INK, "fontsize": size}
    where: dict[str, Any] = {"xytext": (0, -4), "textcoords": "offset points"}
    ax.annotate(plain(text), tuple(point), weight="bold", path_effects=_HALO, **style, **where)
