"""Calls that every release must go on answering, and how to list what a release promises.

`record.py` makes them with a release, and the tests make them again with the present code. They
use only public names. A line that a record depends on never changes: add new ones instead.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import io
import json

from chains import brownian, position
from scipy import stats

import torchrare as tr
from torchrare.cli import main

PACKAGES = ("", ".committor", ".exact", ".molecules", ".report", ".static", ".systems")


def walk():
    return tr.FinalTime(tr.MarkovChain(lambda x, g: x + g), [0.0], 8, position, 7.0)


def well():
    return tr.systems.double_well(beta=2, dt=0.05).problem


def inertial():
    return tr.systems.underdamped_double_well(beta=2)


def event():
    return tr.static.Event(position, [stats.norm()], above=2.5)


# Each takes further arguments, such as a checkpoint.
JOBS = {
    "ams": lambda **k: tr.ams(brownian(4), position, **{"replicas": 30, "runs": 8} | k),
    "ips": lambda **k: tr.ips(walk(), **{"replicas": 100, "runs": 8} | k),
    "subset": lambda **k: tr.static.subset(
        event(), **{"samples": 100, "runs": 4, "unbiased": True} | k
    ),
    "estimate": lambda **k: tr.estimate(brownian(4), position, **{"rel_error": 0.03} | k),
    "transition_time": lambda **k: tr.transition_time(
        well(), position, **{"learn": True, "replicas": 100, "runs": 48} | k
    ),
    "inertial_time": lambda **k: tr.transition_time(
        inertial().problem, inertial().xi, **{"replicas": 32, "runs": 4} | k
    ),
}
OTHERS = {
    "monte_carlo": lambda **k: tr.monte_carlo(brownian(), paths=500, **k),
    "guided": lambda **k: tr.guided(well(), lambda x: 3 * x[:, 0], paths=500, **k),
    "fixed_effort": lambda **k: tr.fixed_effort(brownian(4), position, replicas=50, runs=4, **k),
    "fixed_splitting": lambda **k: tr.fixed_splitting(
        brownian(4), position, replicas=50, runs=4, **k
    ),
    "static.monte_carlo": lambda **k: tr.static.monte_carlo(event(), samples=2000, **k),
    "static.cross_entropy": lambda **k: tr.static.cross_entropy(event(), samples=500, **k),
    "static.form": lambda **k: tr.static.form(event(), **k),
}
TIME = "run double-well --set beta=2 --set dt=0.05 --quantity time --no-paths"
COMMANDS = {
    "ams": "run drifted-brownian --method ams --replicas 30 --runs 4",
    "piloted": "run drifted-brownian --set beta=1 --method monte-carlo --rel-error 0.05 --no-paths",
    "time": f"{TIME} --rel-error 0.1 --replicas 100",
}


def command(line):
    """The status of a command, and what it printed on standard output."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        return main(line.split()), out.getvalue()


def answer(line):
    """The JSON of a command."""
    status, text = command(f"{line} --json")
    assert status == 0
    return json.loads(text)


def keys(result):
    """The names in each of a result's dicts."""
    names = ("arrays", "diagnostics", "observables", "settings")
    return {name: list(getattr(result, name)) for name in names}


def public_names():
    """The parameters of every public function, class and method. Other members have None."""
    names = {}
    for package in PACKAGES:
        module = importlib.import_module(f"torchrare{package}")
        for name in module.__all__:
            value = getattr(module, name)
            names[f"torchrare{package}.{name}"] = _parameters(value)
            for member in _members(value) if inspect.isclass(value) else ():
                part = getattr(value, member, None)
                is_method = inspect.isroutine(part)
                names[f"torchrare{package}.{name}.{member}"] = (
                    _parameters(part) if is_method else None
                )
    return names


def flags():
    """The options of each command."""
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: [flag for action in parser._actions for flag in action.option_strings]
        for name, parser in commands.choices.items()
    }


def _parser():
    for module in ("options", "_options"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(f"torchrare.cli.{module}").parser()
    raise AssertionError("The command has no parser.")


def _members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchrare")]
    names = {name for base in own for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if not name.startswith("_"))


def _parameters(function):
    """As text: "*" ends those that go by position, and "=" marks those that have a default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    texts = [
        (p.kind is p.KEYWORD_ONLY, p.name + "=" * (p.default is not p.empty or "*" in str(p)[0]))
        for p in parameters
    ]
    return " ".join([*(t for key, t in texts if not key), "*", *(t for key, t in texts if key)])
