"""Users' files."""

import pytest

from torchrare.cli.studies import load_study


def test_a_study_may_print_import_siblings_and_use_dataclasses(command, study, tmp_path):
    (tmp_path / "sibling_of_study.py").write_text("print('hello')\nSCALE = 2\n")
    study(
        before="from __future__ import annotations\n"
        "import argparse, dataclasses, sibling_of_study\n"
        "argparse.ArgumentParser().parse_args()\n"
        "@dataclasses.dataclass\nclass Model:\n    scale: float = sibling_of_study.SCALE\n",
        after="observables = {'end': lambda x: print('called') or Model().scale * x[:, 0]}\n"
        "if __name__ == '__main__':\n    raise SystemExit('the script part ran')\n",
    )
    outcome = command("run study.py --json")
    assert outcome.json["observables"]["end"]["value"] > 2 * 1.9
    assert "hello" in outcome.err and "called" in outcome.err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows_gives_the_same_result(command, study, encoding):
    plain = command("run study.py --json").json["value"]
    study(before="# β ≥ 0\n", encode=lambda text: text.replace("\n", "\r\n").encode(encoding))
    assert command("run study.py --json").json["value"] == plain


@pytest.mark.parametrize(
    ("line", "text", "expected"),
    [
        ("p = 1", "2.5", 2.5),
        ("p = 100", "1e3", 1000),
        ("p: float = -1.0", "3", 3.0),
        ("q, p = 1, 'a'", "007", "007"),
        ("p = False", "true", True),
        ("p = 1 / 3", "inf", float("inf")),
        ("p = [0, 0]", "[-1, 2.5]", [-1, 2.5]),
    ],
)
def test_set_replaces_a_top_level_value(command, study, line, text, expected):
    study(f"{line}\ndefaults = {{'seen': p}}\n")
    seen = load_study("study.py", {"p": text}).defaults["seen"]
    assert seen == expected and type(seen) is type(expected)


@pytest.mark.parametrize(
    ("after", "options", "words"),
    [
        ("1 / 0\n", "", ["ZeroDivisionError", "study.py, line 12: 1 / 0"]),
        ("def broken(:\n", "", ["SyntaxError", "study.py, line 12"]),
        ("import not_installed\n", "", ["ModuleNotFoundError", "line 12"]),
        ("xi = lambda x: x[:, 7]\n", "", ["xi raised IndexError", "study.py, line 12"]),
        ("tr.Overdamped(xi, beta=0, dt=1)\n", "", ["beta must be", "study.py, line 12"]),
        ("raise SystemExit(0)\n", "", ["called exit(0)", "line 12"]),
        ("del problem\n", "", ["does not define `problem`"]),
        ("problem = 3\n", "", ["must be a Transition"]),
        ("del xi\n", "", ["needs an importance function"]),
        ("\0", "", ["not Python source"]),
        ("", "--set gamma=2", ["no line `gamma = ...`", "beta=1"]),
        ("", "--set beta=cold", ["must be a number"]),
        ("beta = 2\n", "--set beta=3", ["lines 3 and 12"]),
    ],
)
def test_a_mistake_in_a_study_is_located(command, study, after, options, words):
    study(after)
    command(f"run study.py {options}").assert_refused(*words)


def test_an_error_in_a_sibling_names_that_file(command, study, tmp_path):
    (tmp_path / "faulty_sibling.py").write_text("\nif True print()\n")
    study("import faulty_sibling\n")
    command("run study.py").assert_refused("faulty_sibling.py, line 2")
    assert "Traceback" in command("run study.py --traceback").err
