"""Files that releases wrote must always open. Add one for each new version; never rewrite one."""

import shutil
from pathlib import Path

import pytest
import torch
from chains import brownian, position

import torchrare as tr

FILES = Path(__file__).parent


def test_a_result_of_version_1():
    result = tr.load(FILES / "result-1.safetensors")
    assert (result.method, result.settings["seed"], len(result.per_run)) == ("ams", 3, 4)
    assert result.value == pytest.approx(float(result.per_run.mean()), rel=1e-12)
    assert result.interval()[0] < result.value < result.interval()[1]
    assert result.provenance["versions"]["torchrare"] == "0.1.0"
    assert result.provenance["problem"]["dynamics.beta"] == "1"
    assert all(path[0] == 1 and path[-1] > 1.9 for path in result.paths)
    duration = float(result.paths.weights @ result.paths.durations)
    assert result.observables["duration"].value == pytest.approx(duration)
    assert "probability" in result.summary()


def test_a_committor_of_version_1_alone_and_in_a_result():
    inside = tr.load(FILES / "result-1.safetensors")
    states = inside.arrays["test_states"]
    for committor in (
        inside.committor,
        tr.Committor.load(FILES / "committor-1.safetensors", brownian()),
    ):
        torch.testing.assert_close(committor.log_q(states), inside.arrays["test_log_q"])


def test_a_checkpoint_of_version_1_is_recognised_and_left_alone(tmp_path):
    shutil.copy(FILES / "checkpoint-1.safetensors", tmp_path / "checkpoint.safetensors")
    with pytest.raises(tr.TorchrareError, match="replicas was 8 and is now 9"):
        tr.ams(brownian(), position, replicas=9, runs=4, seed=3, checkpoint=tmp_path)
