"""What the command computes, and how options reach the methods."""

import pytest
from support import assert_close

import torchrare as tr

EXACT = 0.238728
STATIC = """
from scipy import stats
problem = tr.static.Event(lambda x: x.sum(1), [stats.norm(), stats.norm()], above=3 * 2**0.5)
defaults = {}
"""


def agrees(answer, truth, precision):
    assert_close(answer["value"], answer["std_error"], truth, precision=precision)


def test_systems_lists_every_system_with_its_parameters(command):
    assert command("systems --json").json["three-hole"]["parameters"] == {"beta": 6.67, "dt": 0.01}
    listing = command("systems").out
    assert all(name in listing for name in tr.systems.descriptions())


def test_a_built_in_gives_the_librarys_own_result(command):
    line = "run drifted_brownian --set beta=1 --method ams --replicas 50 --kill 3 --runs 8 --seed 4"
    answer, system = command(f"{line} --json").json, tr.systems.drifted_brownian(beta=1)
    result = tr.ams(system.problem, system.xi, replicas=50, kill=3, runs=8, seed=4)
    assert (answer["value"], answer["steps"]) == (result.value, result.steps)
    assert answer["interval"] == list(result.interval())
    assert (answer["method"], answer["backend"], answer["notes"]) == ("ams", "fused", [])


@pytest.mark.parametrize("method", ["ams", "monte_carlo", "fixed-effort", "fixed_splitting"])
def test_every_path_method_reaches_a_relative_error(command, study, method):
    answer = command(f"run study.py --method {method} --rel-error 2% --json").json
    assert answer["method"] == method.replace("-", "_")
    agrees(answer, EXACT, 0.024)


def test_auto_learns_a_committor_that_other_methods_can_reuse(command, quick_learning):
    system = "run drifted-brownian --json"
    answer = command(f"{system} --rel-error 0.03 --runs 5 --no-paths --out learned").json
    agrees(answer, 3.59659e-4, 0.03)
    assert answer["diagnostics"]["training_steps"] > 0
    assert "--runs does not apply" in answer["notes"][0]
    reuse = "--committor learned/committor.safetensors"
    agrees(command(f"{system} {reuse} --method guided --paths 2e4").json, 3.59659e-4, 0.03)
    command(f"run three-hole {reuse}").assert_refused("shape (1,)", "shape (2,)")


def test_a_time_comes_with_its_terms(command):
    line = "run double-well --set beta=5 --quantity time --method ams --replicas 200 --runs 16"
    answer = command(f"{line} --json").json
    agrees(answer, 182.27, 0.1)
    assert answer["quantity"] == "time"
    assert answer["observables"]["rate"]["value"] == pytest.approx(1 / answer["value"])


def test_auto_follows_the_kind_of_problem(command, study):
    walk = command("run gaussian-walk --replicas 2000 --runs 16 --backend tensor --json").json
    assert walk["method"] == "ips"
    agrees(walk, 5.37556e-5, 0.06)
    study(STATIC)
    event = command("run study.py --replicas 1000 --runs 16 --json").json
    assert (event["method"], event["settings"]["samples"]) == ("static.subset", 1000)
    agrees(event, 1.349898e-3, 0.1)


def test_json_is_strict_without_error_control_and_without_hits(command, study):
    empty = command("run study.py --set beta=50 --method monte-carlo --paths 100 --json").json
    assert (empty["value"], empty["log_value"], empty["rel_error"]) == (0, None, None)
    assert empty["interval"][1] > 0 and empty["warnings"]
    study(STATIC)
    form = command("run study.py --method form --json").json
    assert (form["std_error"], form["interval"]) == (None, [None, None])
    assert form["design_point"] == pytest.approx([3 / 2**0.5] * 2, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    ["--paths 10", "--time-budget 5", "--kill 3 --method fixed-effort", "--thin 2", "--no-paths"],
)
def test_an_option_without_effect_is_noted(command, study, options):
    outcome = command(f"run study.py {options} --json")
    (note,) = outcome.json["notes"]
    assert note.startswith(options.split()[0]) and note in outcome.err


def test_further_arguments_reach_the_method(command, study):
    answer = command("run study.py --method fixed-effort --option levels=[1.3,1.6] --json").json
    assert answer["settings"]["levels"] == pytest.approx([1.3, 1.6])


def test_runs_caps_a_relative_error_with_a_warning(command, study):
    answer = command("run study.py --rel-error 0.001 --runs 40 --json").json
    assert answer["runs"] == 40 and "--runs capped" in answer["warnings"][-1]


def test_check_dt_compares_two_time_steps(command, study):
    answer = command("run study.py --check-dt --json").json
    coarse, fine = (answer["observables"][name]["value"] for name in ("dt", "dt/2"))
    assert answer["value"] == pytest.approx(fine / coarse - 1)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("three-hol", "Did you mean 'three-hole'"),
        ("missing.py", "does not exist"),
        ("three-hole --set gamma=1", "beta=6.67"),
        ("three-hole --set beta", "NAME=VALUE"),
        ("three-hole --set beta=-1", "positive"),
        ("three-hole --method asm", "Did you mean ams"),
        ("three-hole --method subset", "does not apply to a Transition"),
        ("three-hole --method guided --quantity time", "does not apply to a transition time"),
        ("three-hole --method monte-carlo --committor x", "no use for --committor"),
        ("three-hole --committor nowhere", "Cannot read"),
        ("three-hole --rel-error 0", "between 0 and 1"),
        ("three-hole --time-limit soon", "not a duration"),
        ("gaussian-walk --quantity time", "needs a Transition"),
        ("study.py --replicas 1.5", "whole number"),
        ("study.py --replicas 10 --kill 10", "below replicas"),
        ("study.py --device cuda:99", "not available"),
        ("study.py --max-steps 2", "max_steps"),
        ("study.py --option speed=11", "no argument 'speed'"),
        ("study.py --out study.py", "is a file"),
    ],
)
def test_a_mistake_gets_a_short_message(command, study, line, words):
    command(f"run {line} --json").assert_refused(words)


def test_a_sample_that_misses_the_target_error_is_kept_and_not_drawn_again(command, study):
    aimed = command("run study.py --rel-error 0.001 --runs 40 --json").json
    assert aimed["warning_codes"] == ["precision-missed"] and aimed["runs"] == 40
    plain = command("run study.py --runs 40 --json").json
    assert aimed["value"] == plain["value"] and aimed["steps"] > plain["steps"]


def test_a_time_takes_its_own_route_and_reports_it(command, tmp_path):
    line = "run underdamped-double-well --quantity time --json"
    answer = command(f"{line} --out job").json
    agrees(answer, tr.exact.solve(tr.systems.underdamped_double_well().problem).passage_time, 0.055)
    assert answer["method"] == "reactive_flux" and "was chosen because" in answer["notes"][0]
    assert {"rate", "p", "T1+T2", "T1+T3"} <= answer["observables"].keys()
    assert list(answer["ranking"]) == ["q[0]"]
    assert command("report job").status == 0
    page = (tmp_path / "job/report.html").read_text("utf-8")
    for title in ("Free energy", "Transition states", "What decides it", "Paths in time"):
        assert f'alt="{title}"' in page
    reused = command(
        f"{line} --method reactive-flux --committor job/committor.safetensors --runs 8"
    )
    assert (reused.json["runs"], reused.json["diagnostics"]["training_steps"]) == (8, 0)


def test_the_sizes_of_splitting_choose_it(command, quick_learning):
    line = "run double-well --set beta=2 --set dt=0.05 --quantity time --json"
    answer = command(f"{line} --replicas 64 --kill 16 --runs 8").json
    assert (answer["method"], answer["settings"]["kill"], answer["runs"]) == (
        "transition_time",
        16,
        8,
    )
    assert command(f"{line} --runs 8 --out job").json["method"] == "brute_force"
