"""The figures of a report: every plot that has something to show, with its caption."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

from torchrare.report import pictures
from torchrare.report.convergence import plot_running, plot_runs
from torchrare.report.distributions import (
    plot_density,
    plot_durations,
    plot_importance,
    plot_levels,
    plot_samples,
)
from torchrare.report.drawing import GREY, INK, SIZE, NothingToDraw
from torchrare.report.equilibrium import plot_free_energy, plot_ranking
from torchrare.report.learning import plot_training
from torchrare.report.scenes import Scene
from torchrare.report.snapshots import draw_snapshots
from torchrare.results.estimates import Estimate

STYLE: dict[str, Any] = {
    "font.size": 10,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "svg.fonttype": "none",  # The browser's fonts cover more scripts than matplotlib's.
    "svg.hashsalt": "torchrare",
}


class Panel(NamedTuple):
    section: str
    title: str
    caption: str
    svg: bytes


def panels(result: Estimate, scene: Scene) -> list[Panel]:
    """Draw them in our own style, whatever the user's matplotlib settings are."""
    drawn = []
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for section, title, caption, draw in _candidates(result, scene):
            figure = Figure(figsize=SIZE, layout="constrained")
            try:
                draw(ax=figure.add_subplot())
            except NothingToDraw:
                continue
            svg = io.BytesIO()
            figure.savefig(svg, format="svg", dpi=160, metadata={"Date": None, "Creator": None})
            drawn.append(Panel(section, title, caption, svg.getvalue()))
    return drawn


def _candidates(
    result: Estimate, scene: Scene
) -> Iterator[tuple[str, str, str, Callable[..., Any]]]:
    section = "How it happens"
    field = "One typical path: position against time."
    yield section, "The field", field, partial(pictures.draw_field, scene)
    stages = "One typical path, from its start to its end."
    if scene.box is not None and scene.arrays["particles"].shape[2] == 3:
        stages += " Each is a slice as wide as the box, so particles off its plane look smaller."
    yield section, "Configurations", stages, partial(draw_snapshots, scene)
    where = "Where the weighted paths spend their time."
    if len(scene.labels) == 2:
        where = (
            "Where the weighted paths spend their time, on a logarithmic scale, with one typical "
            "path in orange." + (" Grey lines are the energy." if "energy" in scene.arrays else "")
        )
    if len(scene.labels) == 2 or "energy" in scene.arrays:
        yield section, "Paths", where, partial(pictures.draw_paths, scene)
    committor = "The probability of reaching B before A, where states were sampled."
    if scene.is_slice and "logit" in scene.arrays:
        committor += " The other coordinates are held at their medians."
    if scene.is_timed:
        committor += " It depends on time, and is shown at the start."
    yield section, "Committor", committor, partial(pictures.draw_committor, scene)
    states = "Points of reactive paths at which both sets are about as likely, drawn by weight."
    yield section, "Transition states", states, partial(pictures.draw_transition_states, scene)
    energy = "The band is a pointwise 95% interval." * ("second_points" not in result.arrays)
    yield section, "Free energy", energy or "In kT.", partial(plot_free_energy, result)
    ranking = "The features that best foretell where a shot ends, each given those above it."
    yield section, "What decides it", ranking, partial(plot_ranking, result)
    traces = "Paths on which the event happens, drawn by weight. Clones share their early parts."
    if result.paths is None:
        traces += " All paths here come from a repeat of part of the job."
    yield section, "Paths in time", traces, partial(pictures.draw_traces, scene)
    durations = result.arrays.get("durations", ())
    if len(durations) and durations.min() < durations.max():  # type: ignore[union-attr]
        draw = partial(plot_durations, result, time_unit=scene.time_unit)
        yield section, "Durations", "How long the reactive paths last.", draw
    samples = "Samples of the inputs, given that the event happens."
    yield section, "Inputs", samples, partial(plot_samples, result)
    shares = "Each input's share of the variance, to first order."
    yield section, "Importance", shares, partial(plot_importance, result)

    if "log_density" in result.arrays:
        section, band = "The final score", "The band is a pointwise 95% interval."
        yield section, "Tail", band, partial(plot_levels, result)
        yield section, "Density", band, partial(plot_density, result)
    section = "How far to trust it"
    if result.log_value != float("-inf"):
        runs = "A few runs far from all the others make the error bar unreliable."
        if result.method == "brute_force":
            runs = "Each run is one passage, and their times should spread about exponentially."
        yield section, "Independent runs", runs, partial(plot_runs, result)
        running = "It should settle within its band. Late jumps mean that more work is needed."
        yield section, "Running estimate", running, partial(plot_running, result)
    training = "The committor's held-out error, as learning went on."
    yield section, "Training", training, partial(plot_training, result)
    if "log_density" not in result.arrays:
        levels = "A cliff is a bottleneck that the levels do not resolve."
        yield section, "Levels", levels, partial(plot_levels, result)
