"""Fingerprints, which tell whether two jobs have the same problem, functions and settings."""

import dataclasses
import math
import platform
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import metadata
from typing import Any

import torch
from torch import Tensor

from torchrare import __version__, devices
from torchrare import checks as check
from torchrare.engine import noise
from torchrare.engine.starts import draw_starts
from torchrare.every import Every
from torchrare.problems import Dynamics, FinalTime, Transition
from torchrare.storage.differences import TRACED, VALUES
from torchrare.storage.structure import Entries, describe, plain_text
from torchrare.storage.traces import trace

_ROWS = 5


class Fingerprints:
    """The fingerprints of one job. Make it before the job calls the user's functions.

    A function of states is known by its trace and its values on a few states. One that leaves
    torch, or may be costly, is known by its structure.
    """

    def __init__(self, problem: Any, functions: Mapping[str, Any]) -> None:
        self._fixed: dict[str, Entries] = {"problem": {}, "functions": {}}
        self._walked: list[tuple[str, str, Any, Entries]] = []
        self._states: tuple[Tensor, Tensor] | None = None
        self._same_states_everywhere = isinstance(getattr(problem, "start", None), Tensor)
        self._fixed["problem"]["kind"] = type(problem).__name__
        parts = _fields(problem) if dataclasses.is_dataclass(problem) else {"problem": problem}
        with _unobserved():
            if isinstance(problem, Transition | FinalTime):
                self._add_dynamics(parts.pop("dynamics"), problem.start)
                self._walk("problem", "start", parts.pop("start"))
            for section, values in (("problem", parts), ("functions", functions)):
                for name, value in values.items():
                    self._add(section, name, value)

    def provenance(self, settled: bool = True) -> dict[str, Any]:
        """Versions and fingerprints; if `settled`, less what has changed since, like a counter."""
        sections = {name: dict(entries) for name, entries in self._fixed.items()}
        for section, path, value, before in self._walked:
            now = _described(path, value) if settled else before
            sections[section] |= {key: text for key, text in before.items() if now.get(key) == text}
        return {"versions": dict(_versions()), **sections}

    def _add_dynamics(self, dynamics: Dynamics, start: Any) -> None:
        entries = self._fixed["problem"]
        for name, value in {"dt": dynamics.dt, **getattr(dynamics, "__dict__", {})}.items():
            own = type(dynamics).__module__.startswith("torchrare.") or name == "dt"
            if own and name[0] != "_" and (text := plain_text(value)) not in (None, "None"):
                entries[f"dynamics.{name}"] = str(text)
        # The user's tensors may live on a GPU even though the start does not.
        home = getattr(start, "device", devices.CPU)
        for device in devices.places_to_try(home):
            with suppress(Exception):  # The method will report it, with more to say.
                starts = draw_starts(start, _ROWS, 0, range(1), device).contiguous()
                self._states = (starts, starts)
                if dynamics.black_box:
                    break
                shape = dynamics.noise_shape_for(tuple(starts.shape[1:]))
                key, index = noise.run_keys(0, range(_ROWS), device), _index(starts)
                draws = noise.normal(key, index.int(), shape, starts.dtype)
                with devices.repeatable(device):
                    moved = dynamics.step_at(starts.clone(), draws, index).to(starts.dtype)
                self._states = (starts, moved)
                calls = [(starts, draws, index), (moved, draws, index)]
                if self._trace("problem", "dynamics", dynamics.step_at, calls):
                    return
                break
        self._walk("problem", "dynamics", dynamics)

    def _add(self, section: str, path: str, value: Any) -> None:
        if isinstance(value, Every):
            self._fixed[section][f"{path}.every"] = str(value.steps)
            self._add(section, path, value.xi)
        elif self._states is None:
            self._walk(section, path, value)
        elif callable(value):
            before, after = self._states
            calls = [_arguments(path, value, *pair) for pair in ((before, after), (after, before))]
            if not self._trace(section, path, value, calls):
                self._walk(section, path, value)
            elif isinstance(value, torch.nn.Module):  # Its other methods may use other weights.
                self._walk(section, f"{path}.weights", list(value.parameters()))
        elif isinstance(value, Mapping) or dataclasses.is_dataclass(value):
            parts = value if isinstance(value, Mapping) else _fields(value)
            self._fixed[section][path] = str(list(parts))
            for name, part in parts.items():
                self._add(section, f"{path}.{name}", part)
        else:
            self._walk(section, path, value)

    def _trace(
        self, section: str, path: str, function: Callable[..., Any], calls: Sequence[Any]
    ) -> bool:
        """Whether two calls with different arguments gave one trace, which is then entered."""
        try:
            # The plain calls come first, to fill the function's caches.
            with devices.repeatable(calls[0][0].device):
                result, again = (function(*map(torch.clone, calls[0])) for _ in range(2))
            if self._same_states_everywhere and torch.equal(result, again):
                self._fixed[section][f"{path}.{VALUES}"] = _summary(result)
            first, second = (trace(function, list(map(torch.clone, given))) for given in calls)
        except Exception:
            return False
        if first is not None and first == second:
            self._fixed[section][path] = TRACED + first
        return path in self._fixed[section]

    def _walk(self, section: str, path: str, value: Any) -> None:
        self._walked.append((section, path, value, _described(path, value)))


def provenance(problem: Any, functions: Mapping[str, Any]) -> dict[str, Any]:
    """Library versions and fingerprints, for a result that comes from no job."""
    return Fingerprints(problem, functions).provenance(settled=False)


def _described(path: str, value: Any) -> Entries:
    try:
        return describe(path, value)
    except Exception:  # An object that cannot be looked into must not stop the job.
        return {path: type(value).__name__}


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _index(states: Tensor) -> Tensor:
    return states.new_zeros(len(states), dtype=torch.int64)


def _arguments(path: str, function: Any, previous: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """What methods give such a function."""
    needed = check.required_arguments(function)
    if needed == 2:
        return (x, _index(x)) if path == "xi" else (previous, x)
    return (previous, x, _index(x)) if needed > 2 else (x,)


def _summary(values: Tensor) -> str:
    flat = values.detach().to("cpu", torch.float64).flatten().nan_to_num(0, 0, 0)
    weights = torch.cos(torch.arange(len(flat), dtype=torch.float64, device="cpu") * math.e)
    return f"{float((flat * weights).mean()):.6g} {float(flat.abs().mean()):.6g}"


@contextmanager
def _unobserved() -> Iterator[None]:
    """Calls in here draw no global random numbers, warn of nothing, and compile nothing."""
    with ExitStack() as stack:
        stack.enter_context(devices.borrowed_generators(devices.gpus_in_use()))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        stack.enter_context(devices.uncompiled())
        yield


@cache
def _versions() -> dict[str, str]:
    versions = {"torchrare": __version__, "python": platform.python_version()}
    for name in ("torch", "numpy", "scipy", "llvmlite", "lightning", "safetensors"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions | {"platform": f"{platform.system()} {platform.machine()}"}


def sets_of(problem: Transition) -> Entries:
    """The fingerprints of what a committor depends on, given the dynamics."""
    return select_sets(provenance(problem, {})["problem"])


def select_sets(entries: Entries) -> Entries:
    """Those of a problem's fingerprints that `sets_of` gives."""
    return {name: entries[name] for name in ("in_a", "in_b", "horizon") if name in entries}
