"""Draws docs/images/overview.png, the README's picture, from fresh runs on the three-hole problem.

python scripts/draw_overview.py [FILE]
"""

import sys
from pathlib import Path

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import torchrare as tr
from torchrare.report.drawing import BLUE, INK, ORANGE
from torchrare.report.panels import STYLE

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
SEEDS, SIZES = 12, {"replicas": 1000, "runs": 16}


def draw_channels(ax: Axes, system: tr.systems.Study, sample: tr.Estimate) -> None:
    """The density of paths, and in each channel a path short enough to follow by eye."""
    tr.report.plot_paths(sample, system, ax=ax).lines[0].remove()
    assert sample.paths is not None
    for upper in (False, True):
        channel = sorted(
            (path for path in sample.paths if (path[:, 1].max() > 1) == upper), key=len
        )
        ax.plot(*channel[len(channel) // 8].numpy().T, color=ORANGE, lw=0.9)


def draw_estimates(ax: Axes, system: tr.systems.Study, committor: tr.Committor) -> None:
    """The same splitting job with either importance function, for the first seeds."""
    for group, (xi, colour) in enumerate([(system.xi, ORANGE), (committor, BLUE)]):
        assert xi is not None
        for seed in range(SEEDS):
            result = tr.ams(system.problem, xi, seed=seed, **SIZES)  # type: ignore[arg-type]
            place = group * (SEEDS + 3) + seed
            low, high = result.interval()
            ax.vlines(place, 1e8 * low, 1e8 * high, color=colour, lw=1.4)
            ax.plot(place, 1e8 * result.value, "o", color=colour, ms=4)
    exact = 1e8 * tr.exact.solve(system.problem).probability
    ax.axhline(exact, color=INK, lw=0.9, ls="--", zorder=0, label=f"exact: {exact:.3f}")
    ax.legend(frameon=False, loc="upper right")
    centres = [(SEEDS - 1) / 2, (SEEDS - 1) / 2 + SEEDS + 3]
    ax.set_xticks(centres, ["ξ = x", "ξ = learned committor"])
    ax.tick_params(axis="x", length=0, pad=8)
    ax.set(ylim=(0, 10), ylabel="P(B before A) × 10⁸")


def main(file: Path) -> None:
    system = tr.systems.three_hole()
    committor = tr.learn_committor(system.problem, system.xi)
    sample = tr.guided(system.problem, committor, paths=10_000, keep_paths=True, thin=2)
    with matplotlib.style.context(["default", STYLE]):
        figure = Figure(figsize=(12, 3.9), layout="constrained")
        left, middle, right = figure.subplots(1, 3)
        draw_channels(left, system, sample)
        tr.report.plot_committor(sample, system, committor=committor, ax=middle)
        draw_estimates(right, system, committor)
        titles = {
            left: "Two channels lead from A to B",
            middle: "A network learns the committor",
            right: f"AMS, 95% intervals for {SEEDS} seeds",
        }
        for ax, title in titles.items():
            ax.set_title(title, loc="left", weight="bold", fontsize=11)
        figure.savefig(file, dpi=125)
    Image.open(file).convert("RGB").quantize(128).save(file, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else IMAGE)
