"""Configurations along one path: particles, or a field in two dimensions."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Circle
from scipy.spatial import KDTree

from torchrare.report.drawing import BLUE, GREY, INK, ORANGE, Array, NothingToDraw, axes, plain
from torchrare.report.pictures import field_colours
from torchrare.report.scenes import Scene, make_scene
from torchrare.results.estimates import Estimate

_COLUMNS = 3


def plot_snapshots(
    result: Estimate, problem: Any = None, *, view: Any = None, ax: Axes | None = None
) -> Axes:
    """Up to six configurations of a typical path. Arguments as for `plot_paths`.

    They are the view's `image`, or else its `particles`.
    """
    return draw_snapshots(make_scene(result, problem, view), ax)


def draw_snapshots(scene: Scene, ax: Axes | None) -> Axes:
    if "snapshot_times" not in scene.arrays:
        raise NothingToDraw(
            "This needs a result with paths, from keep_paths=True, and a View with an image or "
            "with particles."
        )
    ax, times = axes(ax), scene.arrays["snapshot_times"]
    ax.set_axis_off()
    rows, cells = math.ceil(len(times) / _COLUMNS), []
    for index, time in enumerate(times):
        row, column = divmod(index, _COLUMNS)
        corner = (column + 0.03) / _COLUMNS, 1 - (row + 1) / rows
        cell = ax.inset_axes((*corner, 0.94 / _COLUMNS, 0.86 / rows))
        cell.set(xticks=[], yticks=[], aspect="equal")
        cell.set_title(plain(f"t = {time:.5g} {scene.time_unit}".strip()), fontsize="small", pad=3)
        cell.spines[:].set(visible=scene.box is not None, color=GREY)
        cells.append(cell)
    if "images" in scene.arrays:
        _draw_images(np.ma.masked_invalid(scene.arrays["images"]), cells, ax)
    else:
        _draw_particles(scene, cells)
    return ax


def _draw_images(images: Array, cells: list[Axes], ax: Axes) -> None:
    style = {"vmin": images.min(), "vmax": images.max()} | field_colours(images)
    for cell, values in zip(cells, images, strict=True):
        image = cell.imshow(values.T, origin="lower", interpolation="nearest", **style)
    ax.figure.colorbar(image, ax=ax, label="field").outline.set_visible(False)  # type: ignore[operator]


def _draw_particles(scene: Scene, cells: list[Axes]) -> None:
    """Discs about as wide as neighbours are apart, centred on the marked particles or on all."""
    frames, marked, box = scene.arrays["particles"], scene.marked, scene.box
    _, count, dimension = frames.shape
    if marked or box is None:
        frames = frames - frames[:, marked or slice(None)].mean(1, keepdims=True)
    shifts: Array = np.zeros((1, dimension))
    if box is not None:
        frames = frames - box * np.round(frames / box)
        shifts = box * (np.indices((3,) * dimension).reshape(dimension, -1).T - 1)
    radius = 0.5
    if count > 1:
        radius = np.median([KDTree(x).query(x, 2)[0][:, 1] for x in frames]) / 2 or radius
    half = np.linalg.norm(frames, axis=2).max() + 1.1 * radius if box is None else box / 2
    colours = to_rgba_array([BLUE] * count, 0.45)
    colours[marked] = to_rgba_array(ORANGE)
    if not marked and count <= 10:  # Few enough to follow each one.
        colours = colormaps["tab10"](np.arange(count), 0.85)
    for cell, x in zip(cells, frames, strict=True):
        points = (x + shifts[:, None]).reshape(-1, dimension)
        if dimension == 3 and len(marked) > 1:  # Their axis is then seen at its full length.
            points = points @ _axes_along(x[marked[1]] - x[marked[0]])
        depths, sizes = points[:, 2:].sum(1), np.full(len(points), radius)
        if box is not None:  # A whole box would hide its inside, so it is cut open.
            sizes = np.sqrt((radius**2 - depths**2).clip(min=0))
        seen = np.flatnonzero((sizes > 0) & (np.abs(points[:, :2]).max(1) < half + radius))
        seen = seen[np.lexsort((depths[seen], np.isin(seen % count, marked)))]
        discs = [Circle(tuple(points[k, :2]), sizes[k]) for k in seen]
        faces = colours[seen % count]
        cell.add_collection(PatchCollection(discs, facecolor=faces, edgecolor=INK, linewidth=0.4))
        cell.set(xlim=(-half, half), ylim=(-half, half))


def _axes_along(direction: Array) -> Array:
    """Orthonormal columns, the first along `direction`, that turn smoothly with it."""
    basis, triangle = np.linalg.qr(np.column_stack([direction, np.eye(3)[:, 1:]]))
    return basis * np.where(np.diag(triangle) < 0, -1, 1)
