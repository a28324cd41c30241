"""A committor's file, and the trained ones in models/."""

from pathlib import Path

import pytest
import torch
from committor_tools import grid, learned, well
from safetensors import safe_open

import torchrare as tr

MODELS = Path(__file__).parents[2] / "models"
TRUTHS = {"three-hole": 4.35799e-8, "double-well": 1.36285e-5, "drifted-brownian": 3.59659e-4}


def test_round_trip(tmp_path):
    learned().save(path := tmp_path / "q.safetensors")
    loaded = tr.Committor.load(path, well())
    assert torch.equal(loaded(grid()), learned()(grid())) and loaded.steps == learned().steps
    with safe_open(path, "pt") as file:
        assert file.metadata()["format"] == "torchrare.committor"
        assert file.metadata()["version"] == "1"
    with pytest.raises(tr.TorchrareError):
        learned().save(path)


def test_a_timed_committor_stays_timed(tmp_path):
    committor = tr.Committor(grid(), index=torch.arange(len(grid())), horizon=100)
    committor.save(path := tmp_path / "q.safetensors")
    index = torch.full((len(grid()),), 40)
    assert torch.equal(tr.Committor.load(path)(grid(), index), committor(grid(), index))


def test_other_shapes_and_files_are_refused(tmp_path):
    learned().save(path := tmp_path / "q.safetensors")
    other = tr.systems.three_hole().problem
    for use in (
        lambda: tr.Committor.load(path, other),
        lambda: tr.ams(other, learned()),
        lambda: tr.guided(other, learned()),
        lambda: tr.estimate(other, committor=learned()),
    ):
        with pytest.raises(tr.TorchrareError, match=r"made for states of shape \(1,\)"):
            use()
    torch.save(learned().state_dict(), tmp_path / "pickle.pt")
    with pytest.raises(tr.TorchrareError, match="not a torchrare file"):
        tr.Committor.load(tmp_path / "pickle.pt")


@pytest.mark.parametrize("name", TRUTHS)
def test_trained_models_know_their_probability(name):
    problem = tr.systems.build(name).problem
    committor = tr.Committor.load(MODELS / f"{name}.safetensors", problem)
    assert float(committor.q(problem.start[None])) == pytest.approx(TRUTHS[name], rel=0.25)
    assert name in (MODELS / f"{name}.md").read_text()
