"""Pictures of configurations along a path."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchrare as tr
from torchrare.report.scenes import load_scene, make_scene, save_scene
from torchrare.results.paths import Paths
from torchrare.systems import View

# It waits, makes an excursion that fails, and then goes all the way.
PROGRESS = torch.tensor([0.0] * 20 + [0.7, 0.1, 0.25, 0.3, 0.45, 0.65, 0.85, 0.9, 1.0])
SHOWN = [0, 22, 24, 25, 26, 28]


def one_path(states):
    count = len(states)
    columns = (
        torch.arange(count),
        torch.tensor([count]),
        torch.zeros(1).double(),
        torch.zeros(1).long(),
    )
    result = tr.Estimate(value=0.5, std_error=0.1, method="ams", backend="tensor")
    return replace(result, paths=Paths(states, *columns, 0.5))


def cells(result, view):
    return tr.report.plot_snapshots(result, view=view, ax=Figure().add_subplot()).child_axes


def discs(cell):
    """Rows of (x, y, radius), in the order in which they are painted."""
    boxes = [path.get_extents() for path in cell.collections[0].get_paths()]
    return np.array([[*box.get_points().mean(0), box.width / 2] for box in boxes])


def test_a_field_is_shown_where_it_makes_progress():
    fields = PROGRESS[:, None, None] * torch.arange(6.0).view(2, 3)
    drawn = cells(one_path(fields), View(variables={"f": lambda f: f[:, 1, 1]}, image=lambda f: f))
    assert [cell.get_title() for cell in drawn] == [f"t = {frame / 2:g}" for frame in SHOWN]
    for cell, frame in zip(drawn, SHOWN, strict=True):
        np.testing.assert_allclose(cell.images[0].get_array(), fields[frame].T)
        assert cell.images[0].get_clim() == (0, 5)


def stretching():
    """A skew pair that outgrows half its box, a particle in line with it, and one off the slice."""
    along = torch.tensor([0.8, 0.0, 0.6])
    x = torch.stack([0 * along, along, -1.2 * along + 6, torch.tensor([-0.6, 0, 0.8]) * 2])
    x = x.repeat(29, 1, 1)
    x[:, 1] += 3 * PROGRESS[:, None] * along
    view = View(variables={"z": lambda x: x[:, 1, 2]}, particles=lambda x: x, box=6, marked=[0, 1])
    return one_path(x), view


def test_a_box_is_sliced_along_the_marked_particles():
    last = discs(cells(*stretching())[-1])
    np.testing.assert_allclose(
        sorted(last[:, :2].tolist()), [[-3.2, 0], [-2, 0], [2, 0]], atol=1e-5
    )
    np.testing.assert_allclose(last[:, 2], last[0, 2], atol=1e-5)


def test_snapshots_are_stored_with_the_scene_and_reach_the_page(tmp_path):
    result, view = stretching()
    scene = make_scene(result, view=view)
    save_scene(scene, result, tmp_path)
    loaded = load_scene(result, tmp_path)
    assert (loaded.box, loaded.marked) == (6, [0, 1])
    np.testing.assert_array_equal(loaded.arrays["particles"], result.paths.states[SHOWN])
    tr.report.write_report(result, tmp_path / "report.html", view=view)
    assert "a slice as wide as the box" in (tmp_path / "report.html").read_text("utf-8")


def test_a_path_of_two_frames_and_a_single_particle():
    assert len(cells(one_path(torch.eye(2)[:, None]), View(particles=lambda x: x))) == 2


def test_bad_views():
    result, view = stretching()
    for changes, cause in [
        ({"particles": None}, "a View with an image or with particles"),
        ({"particles": lambda x: x[:, 0]}, r"shape \(n, particles, 2 or 3\)"),
        ({"particles": lambda x: x.mT}, r"they have shape \(n, 3, 4\)"),
        ({"marked": [4]}, "5 or more"),
        ({"marked": 1}, "marked must be a list"),
        ({"box": -1}, "box must be a positive"),
        ({"image": lambda x: x[:, 0]}, r"image must .* \(n, x, y\)"),
    ]:
        with pytest.raises(tr.TorchrareError, match=cause):
            cells(result, replace(view, **changes))
