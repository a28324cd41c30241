"""Carries a method's independent runs from start to finish."""

from .job import Checkpoint, Job, open_job
from .simulation import Simulation, Table

__all__ = ["Checkpoint", "Job", "Simulation", "Table", "open_job"]
