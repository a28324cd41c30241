"""What a checkpoint of other code keeps, and what it must not."""

import pytest
import released_calls as calls
import safetensors
import torch
from chains import brownian, position

import torchrare as tr
from torchrare.jobs import open_job, releases, resumable
from torchrare.storage import container

pytestmark = pytest.mark.usefixtures("quick_learning")


def stop(job, folder, when=lambda text, fraction: True):
    """Run `job` until it reports something that satisfies `when`, and keep its checkpoint."""

    def progress(text, fraction):
        if when(text, fraction):
            raise RuntimeError("stopped")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(RuntimeError, match="stopped"):
        patch.setenv("TORCHRARE_CHECKPOINT_SECONDS", "0")
        job(checkpoint=folder, progress=progress)


@pytest.fixture
def upgrade(monkeypatch):
    """Makes the library pass for a later release."""
    return lambda: monkeypatch.setattr(releases, "code_stamp", lambda: "later")


def spoil(folder):
    """Halve the estimates of the runs that have ended, so that their use shows. Count them."""
    file = folder / "checkpoint.safetensors"
    content = container.read(file, "checkpoint", 1)
    key = next(key for key in content["steps"] if key.endswith(" runs"))
    columns = [x for name, x in content["steps"][key].tensors.items() if name.endswith("log_value")]
    for column in columns:
        column -= torch.log(torch.tensor(2.0, dtype=torch.float64))
    container.write(file, "checkpoint", 1, content, overwrite=True)
    return sum(map(len, columns))


@pytest.mark.parametrize("name", ["ams", "ips"])
@pytest.mark.parametrize("revised", [False, True])
def test_runs_that_had_ended_are_kept_unless_the_method_was_revised(
    name, revised, files, monkeypatch
):
    ended = spoil(files / "in-flight" / name)
    monkeypatch.setitem(releases.REVISIONS, name, releases.REVISIONS[name] + revised)
    with pytest.warns(tr.TorchrareWarning, match="Another release") as issued:
        result = calls.JOBS[name](checkpoint=files / "in-flight" / name)
    assert issued[0].message.code == "checkpoint-of-another-release"
    expected = calls.JOBS[name]().per_run
    expected[: 0 if revised else ended] /= 2
    assert 0 < ended < len(expected)
    torch.testing.assert_close(result.per_run, expected, rtol=1e-3, atol=0)


def test_a_later_release_mixes_no_old_step_into_stages_that_it_plans(tmp_path, upgrade):
    def staged(checkpoint, progress=False, meaning="old"):
        with open_job("m", None, {}, {}, seed=0, progress=progress, checkpoint=checkpoint) as job:
            value = job.remember("stage", lambda: meaning)
            job.report("staged", 0.5)
            return value

    stop(staged, tmp_path)
    assert staged(tmp_path, meaning="new") == "old"
    upgrade()
    assert staged(tmp_path, meaning="new") == "new"


def test_a_later_release_may_change_a_default_but_the_caller_may_not(tmp_path, upgrade):
    def release(default):
        @resumable
        def method(size=default, checkpoint=None):
            settings = {"size": size}
            with open_job(
                "m", None, {}, settings, seed=0, progress=False, checkpoint=checkpoint
            ) as job:
                return job.finish(tr.Estimate(method="m", value=size, std_error=1.0))

        return method

    release(10)(checkpoint=tmp_path / "default")
    release(10)(10, checkpoint=tmp_path / "chosen")
    upgrade()
    assert release(20)(checkpoint=tmp_path / "default").value == 10
    for arguments, folder in (((20,), "default"), ((), "chosen")):
        with pytest.raises(tr.TorchrareError, match="size was 10 and is now 20"):
            release(20)(*arguments, checkpoint=tmp_path / folder)


def test_a_network_is_kept_only_for_the_same_sets_and_inputs(tmp_path, upgrade):
    def study(checkpoint, problem=None, seed=0, **arguments):
        sizes = {"rounds": 1, "states": 64, "hidden": [4], "seed": seed} | arguments
        with open_job("m", None, {}, {}, seed=0, progress=False, checkpoint=checkpoint):
            return tr.learn_committor(problem or brownian(4), position, **sizes).steps

    narrow = tr.Transition(brownian(4).dynamics, [1.0], lambda x: x[:, 0] < -1, brownian().in_b)
    cases = [{}, {"problem": narrow}, {"features": lambda x: torch.cat([x, x * x], 1)}]
    (first,) = {study(tmp_path / str(number)) for number in range(3)}
    upgrade()
    again = [study(tmp_path / str(n), seed=1, **case) for n, case in enumerate(cases)]
    assert again == [first, *(study(None, seed=1, **case) for case in cases[1:])]
    assert first != study(None, seed=1)


def test_a_step_with_other_operations_is_flagged_and_one_with_other_values_refused(files):
    def job(potential, folder):
        problem = brownian(4)
        problem = tr.Transition(tr.Overdamped(potential, 4, 0.1), [1.0], problem.in_a, problem.in_b)
        return tr.ams(problem, position, replicas=30, runs=8, checkpoint=files / folder / "ams")

    assert "unverified-dynamics" in job(lambda x: x[:, 0] * 1, "finished").warning_codes
    with pytest.raises(tr.TorchrareError, match="dynamics has other code"):
        job(lambda x: x[:, 0] * 2, "finished")
    spoil(files / "in-flight/ams")
    assert job(lambda x: x[:, 0] * 1, "in-flight").value == calls.JOBS["ams"]().value


def test_a_finished_job_that_lost_its_result_is_completed_again(files):
    folder = files / "finished/ams"
    value = tr.load(folder).value
    (folder / "result.safetensors").unlink()
    assert calls.JOBS["ams"](checkpoint=folder).value == tr.load(folder).value == value


@pytest.mark.parametrize("name", ["ams", "ips", "subset", "inertial_time"])
def test_checkpoints_name_no_module(name, tmp_path):
    stop(calls.JOBS[name], tmp_path, lambda text, fraction: any(tmp_path.glob("*.safetensors")))
    with safetensors.safe_open(tmp_path / "checkpoint.safetensors", "numpy") as file:
        assert file.metadata()["version"] == "2"
        assert "$object" in file.metadata()["content"]
        assert "torchrare." not in file.metadata()["content"]


def test_the_report_of_a_committor_with_features_survives_an_upgrade(tmp_path, upgrade):
    (tmp_path / "study.py").write_text(
        "import torchrare as tr\n"
        "problem = tr.systems.drifted_brownian(beta=4).problem\n"
        "defaults = {'features': lambda x: 2 * x, 'rel_error': 0.1}\n"
    )
    line = f"run {tmp_path / 'study.py'} --out {tmp_path / 'out'} --no-paths"
    first, page = calls.answer(line), (tmp_path / "out/report.html").read_text("utf-8")
    upgrade()
    again = calls.answer(line)
    assert again["value"] == first["value"] and again["notes"][1:] == first["notes"]
    assert (tmp_path / "out/report.html").read_text("utf-8").count("<figure>") == page.count(
        "<figure>"
    )
