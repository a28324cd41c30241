"""Carries a method's independent runs from start to finish, across crashes and ranks."""

from torchrare.jobs.fingerprints import provenance
from torchrare.jobs.job import Checkpoint, Job, open_job
from torchrare.jobs.locks import locked
from torchrare.jobs.releases import resumable
from torchrare.jobs.simulation import Simulation, Table
from torchrare.jobs.stopping import time_limit

__all__ = [
    "Checkpoint",
    "Job",
    "Simulation",
    "Table",
    "locked",
    "open_job",
    "provenance",
    "resumable",
    "time_limit",
]
