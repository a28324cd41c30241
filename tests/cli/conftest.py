import json
import sys
from typing import NamedTuple

import pytest

from torchrare.cli import main

# Drifted Brownian motion, whose exact probability at beta = 1 is 0.238728.
STUDY = """\
import torchrare as tr

beta = 1
problem = tr.Transition(
    tr.Overdamped(lambda x: x[:, 0], beta=beta, dt=0.1),
    start=[1.0],
    in_a=lambda x: x[:, 0] < 0.1,
    in_b=lambda x: x[:, 0] > 1.9,
)
xi = lambda x: x[:, 0]
defaults = {"method": "ams", "replicas": 100, "runs": 16, "backend": "tensor"}
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))

    def assert_refused(self, *words):
        assert self.status in (1, 2) and not self.out and "Traceback" not in self.err
        assert all(word in self.err for word in words), self.err


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda line: Outcome(main(line.split()), *capsys.readouterr())


@pytest.fixture
def study(tmp_path):
    """Writes study.py: the lines `before`, a small problem, and the lines `after`."""

    def write(after="", before="", encode=str.encode):
        (tmp_path / "study.py").write_bytes(encode(before + STUDY + after))

    write()
    return write
