"""--out, and the commands that read what it wrote."""

from pathlib import Path

import pytest

import torchrare as tr


def test_a_folder_alone_redraws_its_report(command, study):
    study("view = {'my position': xi}\n")
    answer = command("run study.py --out job --json").json
    page = Path("job/report.html").read_bytes()
    assert b'alt="Paths"' in page and b'alt="Independent runs"' in page
    assert tr.load("job").value == answer["value"]
    assert 0 < len(tr.load("job/paths.safetensors").paths) <= 500

    Path("study.py").unlink()
    Path("job/report.html").unlink()
    Path("job").rename("moved")
    assert command("report moved").status == 0
    assert Path("moved/report.html").read_bytes() == page


@pytest.mark.parametrize("options", ["--runs 1", "--rel-error 0.1"])
def test_a_finished_job_is_kept_and_another_is_refused(command, study, options):
    line = f"run study.py {options} --out job --no-paths --json"
    first, again = command(line).json, command(line).json
    assert (again["value"], again["seconds"]) == (first["value"], first["seconds"])
    assert "not computed again" in again["notes"][0]
    before = Path("job/result.safetensors").read_bytes()
    command(f"{line} --set beta=2").assert_refused("different job", "beta")
    assert Path("job/result.safetensors").read_bytes() == before


def test_a_time_limit_saves_and_the_same_command_resumes(command, study):
    stopped = command("run study.py --out job --time-limit 1e-9 --json")
    assert (stopped.status, stopped.out) == (75, "") and "resume" in stopped.err
    command("report job").assert_refused("unfinished")
    command("run study.py --out job --seed 1").assert_refused("different job", "seed")
    resumed = command("run study.py --out job --no-paths --json").json
    assert resumed["per_run"] == command("run study.py --json").json["per_run"]


def test_files_of_the_users_are_not_replaced(command, study):
    Path("report.html").write_text("mine")
    command("run study.py --out .").assert_refused("report.html exists")
    assert Path("report.html").read_text() == "mine"


def test_a_broken_view_does_not_lose_the_answer(command, study):
    study("view = {'y': lambda x: x[:, 1]}\n")
    outcome = command("run study.py --runs 2 --thin 2 --out job --json")
    assert outcome.json["value"] > 0 and "study.py, line 12" in outcome.err
    assert len(tr.load("job").paths) > 0 and Path("job/report.html").exists()


def test_saved_results_merge_and_get_a_report(command):
    system = tr.systems.drifted_brownian(beta=1)
    for seed in (1, 2):
        result = tr.ams(system.problem, system.xi, replicas=20, runs=3, seed=seed, backend="tensor")
        result.save(f"{seed}.safetensors")
    assert command("merge 1.safetensors 2.safetensors --out both --json").json["runs"] == 6
    assert len(tr.load("both").per_run) == 6 and Path("both/report.html").exists()
    command("merge 1.safetensors 1.safetensors").assert_refused()
    command("report 1.safetensors --out 2.safetensors").assert_refused(".html")
