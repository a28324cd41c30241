"""Plots of results, and a self-contained HTML report. See docs/report.md.

Every plot draws on the matplotlib axes `ax`, or on new ones, and returns them.
"""

from torchrare.report.convergence import plot_arrhenius, plot_running, plot_runs
from torchrare.report.distributions import (
    plot_density,
    plot_durations,
    plot_importance,
    plot_levels,
    plot_samples,
)
from torchrare.report.equilibrium import plot_free_energy, plot_ranking
from torchrare.report.learning import plot_shooting, plot_training
from torchrare.report.page import write_report
from torchrare.report.pictures import (
    plot_committor,
    plot_field,
    plot_paths,
    plot_traces,
    plot_transition_states,
)
from torchrare.report.snapshots import plot_snapshots

__all__ = [
    "plot_arrhenius",
    "plot_committor",
    "plot_density",
    "plot_durations",
    "plot_field",
    "plot_free_energy",
    "plot_importance",
    "plot_levels",
    "plot_paths",
    "plot_ranking",
    "plot_running",
    "plot_runs",
    "plot_samples",
    "plot_shooting",
    "plot_snapshots",
    "plot_traces",
    "plot_training",
    "plot_transition_states",
    "write_report",
]
