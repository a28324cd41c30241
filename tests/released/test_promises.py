"""What a release promised holds in every later one. These tests pass against that release too."""

from functools import cache

import pytest
import released_calls as calls
from chains import brownian
from support import assert_agrees

import torchrare as tr

pytestmark = pytest.mark.usefixtures("quick_learning")

# Of the chains in `released_calls`, by `tr.exact.solve`.
TRUTHS = {
    "estimate": lambda: tr.exact.solve(brownian(4)).probability,
    "transition_time": lambda: tr.exact.solve(calls.well()).passage_time,
}


@cache
def fresh(name):
    return (calls.JOBS | calls.OTHERS)[name]()


def test_every_public_name_takes_the_calls_that_it_took(promised):
    present = calls.public_names()
    assert promised["names"].keys() <= present.keys()
    for name, text in promised["names"].items():
        if text is None:
            continue
        (placed, keywords), (now_placed, now_keywords) = (
            [half.split() for half in each.split("*")] for each in (text, present[name])
        )
        old, new = placed + keywords, now_placed + now_keywords
        bare = [word.rstrip("=") for word in now_placed]
        assert [word.rstrip("=") for word in placed] == bare[: len(placed)], name
        assert all(word in new or f"{word}=" in new for word in old), name
        assert all(word in old for word in new if not word.endswith("=")), name


def test_every_flag_and_system_parameter_is_there(promised):
    for command, flags in promised["flags"].items():
        assert set(flags) <= set(calls.flags()[command]), command
    for system, parameters in promised["systems"].items():
        assert set(parameters) <= set(tr.systems.parameters(system)), system


@pytest.mark.parametrize("name", calls.JOBS | calls.OTHERS)
def test_results_have_their_documented_keys(name, promised):
    result = fresh(name)
    for part, keys in promised["keys"][name].items():
        wanted = set(keys)
        if name == "estimate":  # It has the keys of whichever method it chooses.
            wanted -= set(promised["keys"]["guided"][part])
            wanted |= set(promised["keys"][result.method][part])
        assert wanted <= set(calls.keys(result)[part]), part


@pytest.mark.parametrize("name", calls.COMMANDS)
def test_json_has_its_keys(name, promised):
    before, now = promised["answers"][name], calls.answer(calls.COMMANDS[name])
    assert before.keys() <= now.keys()
    for observable, figures in before["observables"].items():
        assert figures.keys() <= now["observables"][observable].keys()
    assert all(isinstance(text, str) for text in now["warnings"])


@pytest.mark.parametrize("name", ["monte_carlo", "subset", "inertial_time"])
def test_stored_results_merge_as_they_did(name, files, promised):
    merged = tr.merge(sorted(files.glob(f"results/{name}-*")))
    assert [merged.value, merged.std_error] == pytest.approx(promised["merged"][name], rel=1e-12)


def test_a_stored_committor_gives_its_values(files, promised):
    alone = tr.Committor.load(files / "committor.safetensors", brownian(4))
    for committor in (alone, tr.load(files / "finished/estimate").committor):
        assert float(committor.log_q(brownian().start[None])) == pytest.approx(promised["log_q"])


@pytest.mark.parametrize("name", calls.JOBS)
def test_a_finished_job_returns_its_result_and_is_left_alone(name, files):
    folder = files / "finished" / name
    before = {file: file.read_bytes() for file in folder.iterdir()}
    result, stored = calls.JOBS[name](checkpoint=folder), tr.load(folder)
    assert (result.value, result.steps) == (stored.value, stored.steps)
    assert before == {file: file.read_bytes() for file in before}


@pytest.mark.parametrize("stage", ["finished", "in-flight"])
@pytest.mark.parametrize(
    ("name", "change", "complaint"),
    [
        ("ams", {"replicas": 31}, "replicas was 30 and is now 31"),
        ("ams", {"runs": 32}, "runs was 8 and is now 32"),
        ("estimate", {"seed": 1}, "seed was 0 and is now 1"),
        ("estimate", {"rel_error": 0.01}, "rel_error was 0.03 and is now 0.01"),
        ("transition_time", {"burn_in": 3}, "burn_in was None and is now 3"),
    ],
)
def test_another_call_is_refused(stage, name, change, complaint, files):
    with pytest.raises(tr.TorchrareError, match=complaint):
        calls.JOBS[name](checkpoint=files / stage / name, **change)


@pytest.mark.parametrize("name", ["ams", "ips", "subset", "inertial_time"])
def test_a_job_in_flight_ends_as_a_fresh_one_does(name, files):
    folder = files / "in-flight" / name
    result = calls.JOBS[name](checkpoint=folder)
    # Another processor may round the stored runs differently, but would not move them far.
    assert result.value == pytest.approx(fresh(name).value, abs=fresh(name).std_error / 2)
    assert result.value == tr.load(folder).value == calls.JOBS[name](checkpoint=folder).value


@pytest.mark.parametrize("name", ["estimate", "transition_time"])
def test_a_job_in_flight_keeps_its_network_and_ends_right(name, files):
    result = calls.JOBS[name](checkpoint=files / "in-flight" / name)
    assert_agrees(result, TRUTHS[name](), precision=0.04)
    trained = tr.load(files / "finished" / name).committor
    states = brownian().start[None] - 0.5
    assert result.committor.log_q(states) == trained.log_q(states)


@pytest.mark.parametrize("name", calls.COMMANDS)
def test_an_out_folder_is_recognised_and_redrawn(name, files, promised):
    folder = files / "out" / name
    assert calls.command(f"report {folder}")[0] == 0
    assert "<figure>" in (folder / "report.html").read_text("utf-8")
    answer = calls.answer(f"{calls.COMMANDS[name]} --out {folder}")
    assert answer["value"] == promised["answers"][name]["value"]
    assert any("already held this result" in note for note in answer["notes"])


def test_a_command_that_was_stopped_ends_right(files):
    answer = calls.answer(f"{calls.TIME} --out {files / 'out/stopped'}")
    assert answer["rel_error"] < 0.06
    assert abs(answer["value"] - TRUTHS["transition_time"]()) < 4 * answer["std_error"]
