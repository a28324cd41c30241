"""Programs that ran against the first release, and lean on more than its signatures."""

import dataclasses

import pytest
import torch
from chains import position
from torch import nn

import torchrare as tr
from torchrare.jobs import identity, releases

pytestmark = pytest.mark.usefixtures("quick_learning")


def climb(dynamics):
    return tr.Transition(dynamics, [0.2], lambda x: x[:, 0] < 0, lambda x: x[:, 0] > 1)


def split(dynamics, **arguments):
    arguments = {"replicas": 20, "runs": 4, "backend": "tensor"} | arguments
    return tr.ams(climb(dynamics), position, **arguments)


def plain(pull=0.02):
    return tr.MarkovChain(lambda x, g: x - pull * torch.tanh(x) + 0.2 * g)


@pytest.mark.parametrize("bases", [(tr.Dynamics, nn.Module), (nn.Module, tr.Dynamics)])
def test_a_dynamics_that_is_a_module_keeps_its_submodules(bases):
    class Learned(*bases):
        def __init__(self):
            nn.Module.__init__(self)
            self.features = nn.Tanh()

        def step(self, state, noise):
            return state - 0.02 * self.features(state) + 0.2 * noise

    assert split(Learned()).value == split(plain()).value
    assert Learned().at_rest is None and not hasattr(Learned(), "anything")


def test_a_dataclass_may_have_fields_of_any_likely_name(tmp_path):
    @dataclasses.dataclass
    class Own(tr.Dynamics):
        potential_energy: object
        excitation: float
        time_unit: str
        spread: float

        def step(self, state, noise):
            return state - 0.02 * torch.tanh(state) + self.spread * noise

    result = split(dynamics := Own(position, 0.0, "s", 0.2), keep_paths=True)
    assert result.value == split(plain()).value and result.time_unit == "s"
    tr.report.write_report(result, tmp_path / "report.html", climb(dynamics))


def test_warnings_open_from_a_training_checkpoint(tmp_path):
    torch.save({"warnings": (warnings := split(plain(), runs=1).warnings)}, tmp_path / "last.pt")
    assert torch.load(tmp_path / "last.pt")["warnings"] == warnings != []


def test_a_finished_job_gives_its_committor_the_features_again(tmp_path, monkeypatch):
    def job():
        arguments = {"features": lambda x: torch.cat([x, x**3], 1), "checkpoint": tmp_path}
        return tr.estimate(climb(plain()), rel_error=0.2, **arguments).committor

    before = job()
    monkeypatch.setattr(releases, "code_stamp", lambda: "later")
    assert torch.equal(job()(states := torch.tensor([[0.3], [0.7]])), before(states))


def test_the_first_release_did_not_record_that_no_core_was_asked_for():
    def job(code, functions, **settings):
        provenance = {"problem": {}, "functions": functions}
        return identity.identify("transition_time", 0, settings, provenance, settings) | {
            "code": code
        }

    now = job("later", {}, core=False)
    assert not identity.changes_across_releases(job("version 1", {}), now)
    assert identity.changes_across_releases(job("version 1", {"core": "a set"}), now)


def test_a_step_that_a_release_rewrote_merges_with_a_warning():
    def released(dynamics):
        result = split(dynamics, seed=1)
        versions = {"versions": {"torchrare": "0.1.0"}}
        return dataclasses.replace(result, provenance=result.provenance | versions)

    now = split(plain())
    rewritten = tr.MarkovChain(lambda x, g: 0.2 * g + x - 0.02 * torch.tanh(x))
    assert "unverified-dynamics" in tr.merge(now, released(rewritten)).warning_codes
    assert "unverified-dynamics" not in tr.merge(now, released(plain())).warning_codes
    with pytest.raises(tr.TorchrareError, match="different problems"):
        tr.merge(now, released(plain(pull=0.2)))
