"""Carries out a plan, with the stages that the command adds: learning, and a pilot."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torchrare
from torchrare.cli.plans import Plan
from torchrare.cli.terminal import Screen
from torchrare.errors import TorchrareError
from torchrare.jobs import Job, open_job
from torchrare.jobs.releases import Finished
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, with_warnings

_PILOT_ERROR = 0.25  # A noisier pilot says too little of the variance.
_PILOTS = {
    "runs": (32, 128, 512),
    "paths": (10**4, 10**5, 10**6, 10**7),
    "samples": (10**4, 10**5, 10**6, 10**7),
}
_MARGIN = 1.5  # The pilot's own error is noisy, and is more often too small than too large.
_MOST = {"runs": 10**6, "paths": 10**11, "samples": 10**11}


def carry_out(plan: Plan, folder: Path | None, screen: Screen) -> Estimate:
    """The result of `plan`. With a `folder`, the job is saved there and resumes from there."""
    progress = screen.shows_progress
    must_learn = "committor" in plan.arguments and plan.arguments["committor"] is None
    if plan.rel_error is None and not must_learn:
        if folder is None:
            return plan.call(progress=progress)
        if "checkpoint" in plan.defaults:
            return plan.call(progress=progress, checkpoint=folder)
    try:
        return _in_stages(plan, folder, screen, must_learn)
    except Finished as finished:
        return finished.result


def _in_stages(plan: Plan, folder: Path | None, screen: Screen, must_learn: bool) -> Estimate:
    decisive = {key: value for key, value in plan.arguments.items() if key not in plan.engine}
    seed = decisive.pop("seed", 0)
    functions = {k: v for k, v in decisive.items() if callable(v) or isinstance(v, Mapping)}
    settings = {key: value for key, value in decisive.items() if key not in functions}
    settings |= {"method": plan.name} | ({"rel_error": plan.rel_error} if plan.rel_error else {})
    if must_learn:
        functions |= {"xi": plan.study.xi, **plan.architecture}
    with open_job(
        "run",
        plan.study.problem,
        functions,
        settings,
        seed=seed,
        progress=screen.shows_progress,
        checkpoint=folder,
    ) as job:
        if not must_learn:
            return job.finish(job.remember("result", lambda: _sample(job, plan, screen)))
        learning = plan.engine | {k: v for k, v in plan.arguments.items() if k == "max_steps"}
        committor = torchrare.learn_committor(
            plan.study.problem,
            plan.study.xi,
            seed=job.seed_for("learn"),
            **plan.architecture,
            **learning,
        )
        taught = replace(plan, arguments=plan.arguments | {"committor": committor})
        result = _sample(job, taught, screen)
        result, steps = with_warnings(result, *committor.warnings), result.steps + committor.steps
        return job.finish(replace(result, steps=steps, committor=committor))


def check_time_step(plan: Plan, folder: Path | None, screen: Screen) -> Estimate:
    """The relative change of the result when dt is halved. Each job has a subfolder."""

    def method(problem: Any, seed: int, checkpoint: Path | None = None) -> Estimate:
        study, arguments = replace(plan.study, problem=problem), plan.arguments | {"seed": seed}
        return carry_out(replace(plan, study=study, arguments=arguments), checkpoint, screen)

    seed = plan.arguments.get("seed", 0)
    return torchrare.time_step_error(method, plan.study.problem, seed=seed, checkpoint=folder)


def _sample(job: Job, plan: Plan, screen: Screen) -> Estimate:
    if plan.rel_error is None:
        return plan.call(progress=job.report)
    # The size comes from a discarded pilot: stopping on the running error would bias the result.
    unit = next(name for name in _MOST if name in plan.defaults)
    most, spent = plan.arguments.get(unit, _MOST[unit]), 0
    sizes = sorted({min(size, most) for size in _PILOTS[unit]})
    lean: dict[str, Any] = {"keep_paths": False} if "keep_paths" in plan.defaults else {}
    for size in sizes:
        pilot = plan.call(
            **{unit: size},
            **lean,
            seed=job.seed_for("pilot", size),
            progress=lambda text, fraction: job.report(f"pilot: {text}", fraction),
        )
        spent += pilot.steps
        if pilot.rel_error <= _PILOT_ERROR:
            break
    wanted = _MARGIN * size * (pilot.rel_error / plan.rel_error) ** 2
    if unit not in plan.arguments and not wanted <= _MOST[unit]:
        seen = f"had an error of {pilot.rel_error:.0%}" if pilot.value else "never saw the event"
        remedy = ", more --replicas or a better xi" if unit == "runs" else ", or ask for less"
        raise TorchrareError(
            f"A relative error of {plan.rel_error:g} is out of reach of {plan.name}: a pilot of "
            f"{size:,} {unit} {seen}. Use --method auto{remedy}."
        )
    final = min(most, max(sizes[0], math.ceil(wanted))) if math.isfinite(wanted) else most
    if (minutes := pilot.seconds * final / size / 60) > 2:
        screen.say(f"The pilot calls for {final:,} {unit}: up to about {minutes:,.0f} minutes.")
    result = plan.call(**{unit: final}, progress=job.report)
    if not result.rel_error <= 1.2 * plan.rel_error:
        cause = f"--{unit} capped its size" if final == most else "the pilot was too hopeful"
        result = with_warnings(
            result,
            Caveat(
                "precision-missed",
                f"The relative error is above the {plan.rel_error:g} that was asked for, because "
                f"{cause}. Run again with more than {final:,} {unit}.",
            ),
        )
    return replace(result, steps=result.steps + spent)
