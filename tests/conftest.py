import os
import signal
import tempfile
from contextlib import suppress

import pytest

# A shell makes its background jobs ignore Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ.setdefault("MPLBACKEND", "Agg")
_CACHE = tempfile.TemporaryDirectory()
os.environ["TORCHRARE_CACHE"] = _CACHE.name
# Threads that spin would starve the other workers. Each library reads this once, as it is loaded.
if "PYTEST_XDIST_WORKER" in os.environ:
    for library in ("OMP_NUM", "MKL_NUM", "OPENBLAS_NUM", "OPENMM_CPU", "TORCHINDUCTOR_COMPILE"):
        os.environ[f"{library}_THREADS"] = "1"


@pytest.fixture
def quick_learning(monkeypatch):
    """Small rounds, for a test of what surrounds learning and not of how well it learns."""
    with suppress(ImportError):  # The first release, which `released/` also tests, has no policy.
        monkeypatch.setattr("torchrare.policy.STATES", 256)
