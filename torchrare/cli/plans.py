"""From a study and the options to one call of a method."""

import difflib
import inspect
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import torchrare
from torchrare.cli.studies import literal
from torchrare.errors import TorchrareError
from torchrare.jobs.stopping import as_seconds
from torchrare.problems import FinalTime, Transition, dynamics_of
from torchrare.results.estimates import Estimate
from torchrare.systems import Study


def _static(*names: str) -> dict[str, str]:
    return {name: f"static.{name.replace('-', '_')}" for name in names}


# For each kind of question, the functions by the names of --method. "auto" means the first.
_METHODS = {
    "a Transition": {
        "auto": "estimate",
        "ams": "ams",
        "guided": "guided",
        "fixed-effort": "fixed_effort",
        "fixed-splitting": "fixed_splitting",
        "monte-carlo": "monte_carlo",
    },
    "a transition time": {
        "auto": "estimate_time",
        "ams": "transition_time",
        "reactive-flux": "reactive_flux",
    },
    "a FinalTime": {"ips": "ips", "monte-carlo": "monte_carlo"},
    "a static event": _static(
        "subset",
        "cross-entropy",
        "importance-sampling",
        "monte-carlo",
        "stratified",
        "form",
        "sorm",
    ),
    "an expectation": _static("monte-carlo", "cross-entropy", "stratified", "quadrature", "taylor"),
}

# The options that go to the method under their own names.
_OPTIONS = (
    *("rel_error", "replicas", "kill", "runs", "paths", "max_steps", "seed"),
    *("backend", "device", "compile", "keep_paths", "thin"),
)
# A study's suggestion gives way when the user has decided the same thing by other means.
_RIVALS = {
    "kill": ("replicas",),
    "runs": ("rel_error",),
    "paths": ("rel_error",),
    "samples": ("replicas", "paths"),
    "rel_error": ("runs", "paths"),
}
_OF_SPLITTING = {"replicas", "kill", "learn", "core", "surface", "burn_in"}
_RESERVED = ("progress", "checkpoint", "xi", "coordinate", "committor", "log_potential")


@dataclass(frozen=True, eq=False)
class Plan:
    """A method, with all that it is to be given.

    Attributes:
        name: The method as --method spells it.
        rel_error: A target for a method that has none of its own, to be met from a pilot.
    """

    name: str
    function: Callable[..., Estimate]
    study: Study
    arguments: dict[str, Any] = field(default_factory=dict)
    rel_error: float | None = None

    @property
    def defaults(self) -> dict[str, Any]:
        """The method's parameters, after the problem, with their defaults."""
        parameters = list(inspect.signature(self.function).parameters.values())[1:]
        return {p.name: None if p.default is p.empty else p.default for p in parameters}

    @property
    def engine(self) -> dict[str, Any]:
        """The arguments that say where to run, and so do not identify the job."""
        names = ("device", "backend", "compile")
        return {name: self.arguments[name] for name in names if name in self.arguments}

    @property
    def architecture(self) -> dict[str, Any]:
        """The study's own parts of a committor."""
        suggested = self.study.defaults
        return {name: suggested[name] for name in ("features", "network") if name in suggested}

    @property
    def time_unit(self) -> str:
        owners = (self.study.view, dynamics_of(self.study.problem))
        return next(
            (owner.time_unit for owner in owners if owner is not None and owner.time_unit), ""
        )

    def call(self, **changes: Any) -> Estimate:
        return self.function(self.study.problem, **self.arguments | changes)


def make_plan(study: Study, options: Namespace, note: Callable[[str], None]) -> Plan:
    """Choose the method and its arguments. An option that it cannot use goes to `note`."""
    suggested = {name.replace("-", "_"): value for name, value in study.defaults.items()}
    method, quantity = suggested.pop("method", "auto"), suggested.pop("quantity", "probability")
    method = str(method).replace("_", "-")
    if options.method not in (None, *_METHODS["a transition time"]):
        quantity = "probability"  # The only one that the user's method gives.
    if (options.method or method) == "reactive-flux":
        quantity = "time"
    kind = kind_of(study.problem, options.quantity or quantity)
    name = _method(kind, options.method or (method if method in _METHODS[kind] else None), method)
    plan = Plan(name, attrgetter(_METHODS[kind][name])(torchrare), study)
    named = {*suggested, *dict(options.option), *(k for k in _OPTIONS if getattr(options, k))}
    if plan.function is torchrare.estimate_time and (own := sorted(named & _OF_SPLITTING)):
        plan = replace(plan, function=torchrare.transition_time)
        note(f"Splitting is used, because only it has {' and '.join(own)}.")

    given = {key: value for key in _OPTIONS if (value := getattr(options, key)) is not None}
    if options.time_budget is not None:
        given["seconds"] = as_seconds(options.time_budget)
    if "paths" in plan.defaults and "replicas" in given and "paths" not in given:
        given["paths"] = given.pop("replicas") * given.pop("runs", 1)
    if "thin" in given:
        given["keep_paths"] = True
    kept = {
        key: value
        for key, value in suggested.items()
        if not any(rival in given for rival in _RIVALS.get(key, ()))
    }
    if "replicas" in given and suggested.keys() >= {"replicas", "kill"} and "kill" in plan.defaults:
        kept["kill"] = max(1, suggested["kill"] * given["replicas"] // suggested["replicas"])
    if options.committor is not None or name == "guided":
        kept = {key: value for key, value in kept.items() if key not in plan.architecture}

    def unused_suggestion(key: str) -> None:
        # Suggested sizes are meant for the suggested method only.
        if key not in (*_OPTIONS, "samples") or not (options.method or options.quantity):
            note(_unused(f"The study's {key!r}", plan))

    arguments = _fit(plan, kept, unused_suggestion)
    arguments |= _fit(plan, given, lambda key: note(_unused(_flag(key), plan)))
    arguments |= _further(plan, dict(options.option))
    arguments |= _functions(plan, options)
    rel_error = None if "rel_error" in plan.defaults else arguments.pop("rel_error", None)
    _check_the_rest(plan, options, note)
    return Plan(name, plan.function, study, arguments, rel_error)


def _check_the_rest(plan: Plan, options: Namespace, note: Callable[[str], None]) -> None:
    """The options that the command uses itself."""
    if options.check_dt and dynamics_of(plan.study.problem) is None:
        raise TorchrareError("--check-dt needs a problem with dynamics, but this one is static.")
    if options.time_limit is not None and "checkpoint" not in plan.defaults:
        note(f"--time-limit cannot stop the method {plan.name}.")
    if options.out is None:
        for option in ("keep_paths", "thin", "no_paths"):
            if getattr(options, option):
                note(f"{_flag(option)} has no effect without --out, since nothing is stored.")


def kind_of(problem: Any, quantity: str) -> str:
    """The kind of question that `problem` asks, in words."""
    if quantity not in ("probability", "time"):
        raise TorchrareError(f"quantity must be 'probability' or 'time', but it is {quantity!r}.")
    if isinstance(problem, Transition):
        return "a transition time" if quantity == "time" else "a Transition"
    if isinstance(problem, FinalTime):
        kind = "a FinalTime"
    elif isinstance(problem, torchrare.static.Event):
        kind = "a static event"
    elif isinstance(problem, torchrare.static.Expectation):
        kind = "an expectation"
    else:
        raise TorchrareError(
            "`problem` must be a Transition, a FinalTime, a static.Event or a static.Expectation, "
            f"but it is a {type(problem).__name__}."
        )
    if quantity == "time":
        raise TorchrareError(f"--quantity time needs a Transition, but this problem is {kind}.")
    return kind


def _method(kind: str, wanted: str | None, suggested: str) -> str:
    methods = _METHODS[kind]
    known = {name for each in _METHODS.values() for name in each}
    if wanted is None and suggested not in known:
        wanted = suggested
    if wanted in (None, "auto"):
        return next(iter(methods))
    if wanted in methods:
        return wanted
    fault = f"The method {wanted} does not apply to {kind}."
    if wanted not in known:
        close = difflib.get_close_matches(wanted, methods, n=1)
        fault = f"There is no method {wanted!r}." + (f" Did you mean {close[0]}?" if close else "")
    choices = ", ".join(dict.fromkeys(["auto", *methods]))
    raise TorchrareError(f"{fault} The methods for {kind} are: {choices}.")


def _fit(plan: Plan, values: dict[str, Any], unused: Callable[[str], None]) -> dict[str, Any]:
    """`values` under the method's own names for them."""
    accepted, values = plan.defaults, dict(values)
    if "samples" in accepted and values.keys() & {"paths", "replicas"}:
        values["samples"] = values.pop("paths" if "paths" in values else "replicas")
    piloted = {"rel_error"} if accepted.keys() & {"runs", "paths", "samples"} else set()
    usable = accepted.keys() - set(_RESERVED) | piloted
    for key in values:
        if key not in usable:
            unused(key)
    return {key: value for key, value in values.items() if key in usable}


def _flag(argument: str) -> str:
    return "--time-budget" if argument == "seconds" else f"--{argument.replace('_', '-')}"


def _unused(option: str, plan: Plan) -> str:
    text = f"{option} does not apply to the method {plan.name}, and was not used."
    if plan.name == "auto" and option in ("--replicas", "--kill", "--runs", "--paths"):
        return f"{text} auto sets its own sizes: give --rel-error, or choose a --method."
    if option == "--time-budget":
        return f"{text} --time-limit stops any method, and saves it with --out."
    return text


def _further(plan: Plan, texts: dict[str, str]) -> dict[str, Any]:
    """The arguments given by --option."""
    free = [name for name in plan.defaults if name not in _RESERVED]
    for name in texts:
        if name not in free:
            raise TorchrareError(
                f"The method {plan.name} has no argument {name!r}. It has: {', '.join(free)}."
            )
    return {name: literal(text) for name, text in texts.items()}


def _functions(plan: Plan, options: Namespace) -> dict[str, Any]:
    """The importance function, committor or selection potential that the method takes."""
    study, accepted = plan.study, plan.defaults
    committor = None
    if options.committor is not None:
        if not accepted.keys() & {"xi", "committor", "coordinate"}:
            raise TorchrareError(f"The method {plan.name} has no use for --committor.")
        own: dict[str, Any] = plan.architecture | {"xi": study.xi}
        committor = torchrare.Committor.load(options.committor, study.problem, **own)
    if "coordinate" in accepted:
        return {"coordinate": study.xi if committor is None else committor}
    if "log_potential" in accepted:
        return {"log_potential": study.log_potential}
    if "xi" not in accepted:
        return {"committor": committor} if "committor" in accepted else {}
    if committor is not None and "committor" in accepted:
        return {"committor": committor}
    xi = study.xi if committor is None else committor
    if xi is None and plan.name != "auto":
        raise TorchrareError(
            f"The method {plan.name} needs an importance function. Define `xi` in the study, such "
            "as xi = lambda x: x[:, 0], or give --committor FILE, or use --method auto."
        )
    if "learn" in accepted and "learn" not in dict(options.option):
        learn = plan.name == "auto" and committor is None
        return {"xi": xi, "learn": learn and study.defaults.get("learn", True)}
    return {"xi": xi}
