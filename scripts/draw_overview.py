"""Draws docs/images/overview.png, the README's picture, from fresh runs on the three-hole problem.

python scripts/draw_overview.py [FILE]
"""

import sys
from pathlib import Path

import matplotlib.style
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import torchrare as tr
from torchrare.report._drawing import BLUE, INK, ORANGE
from torchrare.report._panels import STYLE

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
SEEDS, SIZES = 12, {"replicas": 1000, "runs": 16}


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
        tr.report.plot_paths(sample, system, ax=left)
        # Beside the typical path, add the one that lies furthest in the other channel.
        assert sample.paths is not None
        typical_is_high = left.lines[0].get_ydata().max() > 1  # type: ignore[union-attr]
        first = [sample.paths[index] for index in range(20)]
        heights = torch.stack([path[:, 1].max() for path in first])
        other = first[int(heights.argmin() if typical_is_high else heights.argmax())]
        left.plot(*other.numpy().T, color=ORANGE, lw=0.8)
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
