"""The commands and their options."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from torchrare import __version__

_EXAMPLES = """\
examples:
  torchrare run three-hole                    choose a method, and estimate to 1%
  torchrare run three-hole --method ams       plain splitting on the system's own xi
  torchrare run alanine-dipeptide             a molecule's mean transition time, to 5%
  torchrare run double-well --set beta=5 --quantity time
  torchrare run study.py --out results        your own problem, with a report
"""

_METHODS = """\
methods (auto picks the first of each kind):
  Transition           auto (pilots choose), ams, guided, fixed-effort,
                       fixed-splitting, monte-carlo
  --quantity time      auto (brute force, reactive flux or splitting), ams, reactive-flux
  FinalTime            ips, monte-carlo
  static.Event         subset, cross-entropy, importance-sampling, monte-carlo,
                       stratified, form, sorm
  static.Expectation   monte-carlo, cross-entropy, stratified, quadrature, taylor
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **keywords)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _Parser(
        prog="torchrare",
        description="Rare-event simulation in PyTorch.",
        epilog=_EXAMPLES,
    )
    top.add_argument("--version", action="version", version=f"torchrare {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **keywords: Any) -> argparse.ArgumentParser:
        sentence = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=sentence, **keywords)

    systems = command("systems", "list the built-in systems and their parameters")
    run = command(
        "run",
        "estimate a probability or a transition time",
        usage="torchrare run SYSTEM|study.py [options]",
        epilog=f"{_METHODS}\n{_EXAMPLES}",
    )
    _add_run_options(run)

    check = command(
        "check",
        "say what will run and how fast, and compare with exact values",
        usage="torchrare check [SYSTEM|study.py] [options]",
    )
    add = check.add_argument
    add("target", nargs="?", metavar="SYSTEM|study.py", help="without one, the installation")
    _add_settings(add)
    _add_placement(add)
    add("--ptx", type=_path, metavar="DIR", help="write the CUDA kernels there; it needs no GPU")

    report = command("report", "redraw the HTML report of a saved result")
    report.add_argument("result", type=_path, metavar="DIR", help="a folder, or a result's file")
    report.add_argument("--out", type=_path, metavar="FILE", help="by default DIR/report.html")
    report.set_defaults(json=False)

    merge = command("merge", "pool the results of separate jobs on one problem")
    merge.add_argument("results", type=_path, nargs="+", metavar="DIR", help="folders or files")
    merge.add_argument("--out", type=_path, metavar="DIR", help="write the result and a report")

    for each in (systems, run, check, merge):
        each.add_argument("--json", action="store_true", help="print one JSON object, and no more")
    for each in (systems, run, check, report, merge):
        each.add_argument("--traceback", action="store_true", help="show where an error came from")
    return top


def _add_run_options(run: argparse.ArgumentParser) -> None:
    run.add_argument(
        "target",
        metavar="SYSTEM|study.py",
        help="a built-in system, or a file that defines `problem` and, if it likes, `xi`",
    )
    add = run.add_argument_group("what to estimate").add_argument
    add("--method", type=_dashed, metavar="M", help="auto by default; see the list below")
    add("--quantity", choices=("probability", "time"), help="time is the mean time from A to B")
    _add_settings(add)
    add("--check-dt", action="store_true", help="give the change when the time step is halved")
    add("--committor", type=_path, metavar="FILE", help="use this trained committor")

    add = run.add_argument_group("how much to sample (every size has a default)").add_argument
    add("--rel-error", type=_share, metavar="E", help="aim at this standard error: 0.01 or 1%%")
    add("--replicas", type=_whole, metavar="N", help="paths, particles or samples in each run")
    add("--kill", type=_whole, metavar="K", help="replicas replaced in each iteration of AMS")
    add("--runs", type=_whole, metavar="R", help="independent runs")
    add("--paths", type=_whole, metavar="N", help="independent paths or samples in all")
    add("--time-budget", metavar="T", help="auto gives its best answer within T")
    add("--max-steps", type=_whole, metavar="N", help="a longer path is an error")
    add("--seed", type=_whole, metavar="S", help="0 by default")
    add(
        "--option",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other argument of the method, such as levels=[-0.5,0,0.5]",
    )

    add = run.add_argument_group("where to run").add_argument
    _add_placement(add)
    add("--compile", action="store_true", default=None, help="torch.compile the tensor back end")
    add("--time-limit", metavar="T", help="save and stop after T: 90, 45m, 1:30:00")

    add = run.add_argument_group("what to keep").add_argument
    add("--out", type=_path, metavar="DIR", help="checkpoints, the result and an HTML report")
    add("--keep-paths", action="store_true", default=None, help="store every reactive path")
    add("--thin", type=_whole, metavar="N", help="store the state at every N-th step only")
    add(
        "--no-paths",
        action="store_true",
        help="skip the small extra run that gives the report its paths",
    )


def _add_settings(add: Callable[..., Any]) -> None:
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a system's parameter, or a top-level variable of the study",
    )


def _add_placement(add: Callable[..., Any]) -> None:
    add("--backend", choices=("auto", "fused", "tensor"), help="auto fuses what it can")
    add("--device", metavar="D", help="cpu, cuda, cuda:1, ...")


def _dashed(text: str) -> str:
    return text.strip().lower().replace("_", "-").removeprefix("static.")


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser()


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=VALUE, such as beta=5")
    return name.strip().replace("-", "_"), value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _whole(text: str) -> int:
    if re.fullmatch(r"[+-]?\d+", text):
        return int(text)
    if not _number(text).is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number, such as 1000 or 1e6")
    return int(float(text))


def _share(text: str) -> float:
    share = _number(text[:-1]) / 100 if text.endswith("%") else _number(text)
    if not 0 < share < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must lie between 0 and 1, such as 0.01 or 1%")
    return share
