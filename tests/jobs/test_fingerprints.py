"""Fingerprints notice what changes the numbers, and nothing else."""

import json
import runpy
from dataclasses import replace

import pytest
import torch
from chains import brownian, position
from job_tools import exit_status, splitting, start, stop_early
from scipy import stats

import torchrare as tr
from torchrare.jobs import provenance
from torchrare.jobs.fingerprints import Fingerprints
from torchrare.storage.differences import differences

STUDY = """
import numpy as np, torch, torchrare as tr

HEIGHT, TABLE, CALLS = 2.0, np.array([1.0, 2.0]), {"count": 0}
torch.manual_seed(1)
network = torch.nn.Linear(1, 1)

def far_wall(x):
    return HEIGHT * torch.relu(x[:, 0] - 50.0)

class Score:
    power = 3
    def __init__(self, scale):
        self.scale = scale
    def __call__(self, x):
        CALLS["count"] += 1
        y = x[:, 0].numpy()
        kind = "a" in {"a", "b", "c"}
        return torch.from_numpy(np.where(y > 70.0, y**self.power * self.scale + TABLE[1], y * kind))

dynamics = tr.Overdamped(lambda x: x[:, 0] + far_wall(x) + network(x)[:, 0], beta=8, dt=0.1)
problem = tr.Transition(dynamics, [1.0], lambda x: x[:, 0] < 0.1, tr.ball([90.0], 0.25))
xi = Score(1.5)
"""


def fingerprint(folder, text=STUDY, name="study"):
    folder.mkdir(exist_ok=True)
    (folder / f"{name}.py").write_text(text)
    with torch.random.fork_rng():
        study = runpy.run_path(str(folder / f"{name}.py"), run_name=name)
    fingerprints = Fingerprints(study["problem"], {"xi": study["xi"]})
    study["xi"](torch.ones(1, 1))
    found = fingerprints.provenance()
    return found["problem"] | found["functions"]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("beta=8", "beta=8.00001", "dynamics.beta was 8 and is now 8.00001"),
        ("[1.0], l", "[1.1], l", "start was [1.0] float32 and is now [1.1] float32"),
        ("0.25", "0.2501", "in_b has other"),
        ("< 0.1", "<= 0.1", "in_a has other"),
        ("= 2.0, ", "= 2.5, ", "dynamics has other"),
        ("- 50.0", "+ -51.0", "dynamics has other"),
        ("xi = S", "network.bias.data += 1e-4\nxi = S", "dynamics has other"),
        ("Score(1.5)", "Score(1.6)", "xi.scale was 1.5 and is now 1.6"),
        ("power = 3", "power = 4", "xi.power was 3 and is now 4"),
        ("[1.0, 2.0]", "[1.0, 3.0]", "TABLE was [1.0, 2.0] float64"),
        ("+ TABLE[1]", "- TABLE[1]", "xi.__call__ has other"),
        ("70.0", "71.0", "constants was [70] and is now [71]"),
    ],
)
def test_a_change_is_named_even_far_from_the_start(old, new, named, tmp_path):
    assert old in STUDY
    notes = differences(fingerprint(tmp_path), fingerprint(tmp_path, STUDY.replace(old, new)))
    assert len(notes) == 1 and named in notes[0], notes


def write_fingerprint(folder):
    text = "# A comment.\n\n" + STUDY.replace("far_wall", "wall").replace(
        '"count": 0', '"count": 9'
    )
    (folder / "found.json").write_text(json.dumps(fingerprint(folder, text, "renamed")))


def test_another_process_file_name_and_counter_change_nothing(tmp_path):
    assert exit_status(start(write_fingerprint, tmp_path)) == 0
    assert json.loads((tmp_path / "found.json").read_text()) == fingerprint(tmp_path / "first")


def test_another_python_and_its_rounding_are_no_difference(tmp_path):
    ours = fingerprint(tmp_path)
    theirs = {k: "Python 3.99 code 0" if v.startswith("Python") else v for k, v in ours.items()}
    key = "dynamics.values on test states"
    theirs[key] = " ".join(str(float(number) * (1 + 1e-5)) for number in ours[key].split())
    assert theirs != ours and not differences(ours, theirs)


class Wall(torch.nn.Module):
    def __init__(self, height):
        super().__init__()
        self.height = height

    def forward(self, x):
        return x[:, 0] + self.height * torch.relu(x[:, 0] - 99)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_branches_inner_gradients_and_torchscript_do_not_hide_a_constant():
    def branching(far):
        return lambda x: x[:, 0] * far if (x > 99).any() else x[:, 0]

    def differentiating(far):
        return lambda x: torch.func.grad(lambda y: (far * torch.relu(y - 99)).sum())(x)[:, 0]

    def scripted(far):
        return torch.jit.script(Wall(far))

    for make in (branching, differentiating, scripted):
        a, b, c = (provenance(brownian(), {"xi": make(far)})["functions"] for far in (2, 2, 3))
        assert a == b and differences(a, c)


def test_static_events_are_told_apart_without_calling_f():
    calls = []

    def event(scale=1.0, below=0.0, shift=3):
        inputs = [stats.norm(0, scale), torch.distributions.Gamma(2.0, scale)]
        problem = tr.static.Event(lambda x: calls.append(x) or shift - x[:, 0], inputs, below=below)
        return provenance(problem, {})["problem"]

    assert event() == event()
    for changed in (event(scale=2.0), event(below=0.1), event(shift=4)):
        assert differences(event(), changed)
    assert not calls


def test_a_sampler_of_starts_is_part_of_the_problem_and_leaves_the_global_generator():
    state = torch.get_rng_state()
    for law in (
        lambda low: torch.distributions.Uniform(torch.tensor([low]), torch.tensor([1.0])),
        lambda low: lambda n: low + 0.1 * torch.rand(n, 1),
    ):
        a, b, c = (provenance(brownian(start=law(low)), {})["problem"] for low in (0.5, 0.5, 0.6))
        assert a == b and differences(a, c)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"beta": 7}, "dynamics.beta was 8 and is now 7"),
        ({"xi": lambda x: 2 * x[:, 0]}, "xi has other code"),
        ({"replicas": 61, "seed": 1}, "replicas was 60 and is now 61; seed was 0 and is now 1"),
        ({"keep_paths": True}, "thin was None and is now 1"),
        ({"observables": {"end": position}}, "observables was None"),
        ({"backend": "fused"}, "back end was tensor and is now fused"),
    ],
)
def test_a_changed_job_does_not_resume(changes, named, tmp_path):
    stop_early(splitting, tmp_path)
    before = (tmp_path / "checkpoint.safetensors").read_bytes()
    with pytest.raises(tr.TorchrareError, match=named):
        splitting(checkpoint=tmp_path, **changes)
    assert (tmp_path / "checkpoint.safetensors").read_bytes() == before


def test_a_finished_job_is_not_replaced_and_a_harmless_edit_can_be_declared(tmp_path, monkeypatch):
    first = splitting(beta=1, checkpoint=tmp_path)
    with pytest.raises(tr.TorchrareError, match=r"the result of a different job.*monte_carlo"):
        tr.monte_carlo(brownian(), checkpoint=tmp_path)
    rewritten = replace(brownian(), in_b=lambda x: x[:, 0] * 1 > 1.9)
    with pytest.raises(tr.TorchrareError, match="TORCHRARE_SAME_PROBLEM=1"):
        splitting(problem=rewritten, checkpoint=tmp_path)
    monkeypatch.setenv("TORCHRARE_SAME_PROBLEM", "1")
    assert splitting(problem=rewritten, checkpoint=tmp_path).seconds == first.seconds
