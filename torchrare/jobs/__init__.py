"""Carries a method's independent runs from start to finish, across crashes and ranks."""

from ..storage.fingerprints import provenance
from .job import Checkpoint, Job, open_job
from .locks import locked
from .simulation import Simulation, Table
from .stopping import time_limit

__all__ = [
    "Checkpoint",
    "Job",
    "Simulation",
    "Table",
    "locked",
    "open_job",
    "provenance",
    "time_limit",
]
