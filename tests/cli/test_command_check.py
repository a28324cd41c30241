"""`torchrare check`."""

import json
import time

import pytest
from chains import BROWNIAN_P
from scipy import stats
from simulated_driver import simulated_cuda

from torchrare.cli.checking import agreement, speed
from torchrare.engine import noise


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(speed, "SECONDS", 0.02)
    monkeypatch.setattr(speed, "MEMORY_SHARE", 2e-5)
    monkeypatch.setattr(agreement, "AIM", 0.12)
    monkeypatch.setattr(agreement, "SECONDS", 100)  # A busy machine must not change a verdict.


@pytest.fixture
def study_only(monkeypatch):
    """One small estimate, of the study itself."""
    for name in ("_FEWEST_REPLICAS", "_MOST_REPLICAS"):
        monkeypatch.setattr(agreement, name, 16)
    monkeypatch.setattr(agreement, "compare_references", lambda *_: ())


def verdicts(answer):
    return [each["verdict"] for each in answer["comparisons"]]


def test_the_installation_agrees_with_exact_values(command):
    answer = command("check --json").json
    assert answer["ok"] and (answer["backend"], answer["obstacle"]) == ("fused", None)
    assert answer["steps_per_second"] > 0 and verdicts(answer) == ["agrees"] * 2
    truths = [BROWNIAN_P[8], stats.norm.sf(3)]
    assert [each["exact"] for each in answer["comparisons"]] == pytest.approx(truths, rel=1e-4)


def test_a_back_end_with_slightly_loud_noise_fails(command, monkeypatch):
    normal = noise.normal
    monkeypatch.setattr(noise, "normal", lambda *arguments: 1.15 * normal(*arguments))
    status, out, err = command("check --backend tensor --json")
    assert status == 3 and "do not trust" in err
    assert not json.loads(out)["ok"] and verdicts(json.loads(out)) == ["disagrees"] * 2


def test_it_names_what_stops_a_study_from_fusing(command, study, study_only):
    study("xi = lambda x: torch.from_numpy(x.numpy()[:, 0])\n", before="import torch\n")
    status, out, _ = command("check study.py --set beta=1")
    assert status == 0 and "back end  tensor" in out and "steps a second" in out
    assert "not fused" in out and ".numpy()" in out
    assert "this study agrees" in out and f"against {BROWNIAN_P[1]:.4g}" in out


def test_the_speed_counts_the_steps_that_were_taken(command, study, study_only):
    """Each step of a batch takes 5 ms, and next to nothing else does."""
    study(
        "slow = tr.MarkovChain(lambda x, g: time.sleep(0.005) or x + g)\n"
        "problem = tr.FinalTime(slow, [0.0], 3, xi, above=1)\n",
        before="import time\n",
    )
    began = time.perf_counter()
    answer = command("check study.py --json").json
    assert 1 / (time.perf_counter() - began) < answer["steps_per_second"] / answer["batch"] < 200
    assert verdicts(answer) == ["undecided"]


def test_it_runs_on_the_device_that_is_named(command, study, study_only):
    with simulated_cuda() as (gpu, _):
        answer = command("check study.py --device sim --backend auto --json").json
    assert (answer["device"], answer["hardware"]) == ("sim:0", "Simulated GPU")
    assert answer["backend"] == "fused" and verdicts(answer) == ["agrees"] and gpu.launches


def test_kernels_are_written_without_a_gpu(command, study, study_only, tmp_path):
    files = command("check study.py --ptx kernels --json").json["ptx"]
    assert sorted(files) == sorted(f"kernels/{f.name}" for f in (tmp_path / "kernels").iterdir())
    assert "kernels/step.ptx" in files
    assert all(".entry" in (tmp_path / file).read_text() for file in files)
    command("check study.py --ptx study.py").assert_refused("is a file")
    study("xi = lambda x: x[:, 0] * x[0, 0].item() ** 0\n")
    command("check study.py --ptx other").assert_refused("no kernel", ".item()")


def test_a_miss_that_splitting_itself_blames_on_xi_is_no_failure(command, study, study_only):
    study("xi = lambda x: -x[:, 0]\n")
    answer = command("check study.py --set beta=16 --json").json
    assert answer["ok"] and verdicts(answer) == ["undecided"] and answer["comparisons"][0]["reason"]


def test_it_gives_up_on_what_takes_too_long(command, study, monkeypatch):
    monkeypatch.setattr(agreement, "SECONDS", 0)
    answer = command("check study.py --json").json
    assert verdicts(answer) == ["undecided"] * 3
    assert all("more than 0 s" in each["reason"] for each in answer["comparisons"])


def test_a_static_problem_has_no_back_end(command, study):
    study("problem = tr.static.Event(xi, [stats.norm()], above=4)\n", "from scipy import stats\n")
    answer = command("check study.py --json").json
    assert answer["backend"] is None and answer["steps_per_second"] > 0
    assert verdicts(answer) == ["agrees", "undecided"]


def test_what_cannot_be_checked_is_refused(command, study):
    command("check --device cuda:99").assert_refused("not available")
    study("problem = 3\n")
    command("check study.py").assert_refused("must be a Transition")
