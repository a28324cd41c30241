"""What --out writes beside the result: the committor, a sample of paths, and the report."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import torchrare
from torchrare.cli.failures import describe
from torchrare.cli.plans import Plan
from torchrare.cli.terminal import Screen
from torchrare.closeness import closeness
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.problems import FinalTime, dynamics_of
from torchrare.results.estimates import Estimate
from torchrare.storage.results import CHECKPOINT_FILE, RESULT_FILE

REPORT_FILE, COMMITTOR_FILE, PATHS_FILE = (
    "report.html",
    "committor.safetensors",
    "paths.safetensors",
)
_TRAJECTORIES = "trajectories"

# The sample repeats this share of the job, or more if that is few fused steps × coordinates.
_SHARE, _CHEAP_UPDATES = 0.1, 2e8
_FRAMES, _MOST_PATHS, _MOST_TRAJECTORIES = 200, 500, 100
_NUMBERS_IN_MEMORY, _NUMBERS_ON_DISK = 2**25, 2**21


def refuse_foreign_files(folder: Path, spare: Path | None) -> None:
    """Raise if the job would overwrite a file that no job left here. `spare` is only read."""
    if (folder / CHECKPOINT_FILE).exists() or (folder / RESULT_FILE).exists():
        return
    for name in (REPORT_FILE, COMMITTOR_FILE, PATHS_FILE, _TRAJECTORIES):
        if (file := folder / name).exists() and not (spare and spare.resolve() == file.resolve()):
            raise TorchrareError(f"{file} exists, and would be replaced. Choose another --out.")


def complete(
    folder: Path, plan: Plan, result: Estimate, title: str, sample: bool, screen: Screen
) -> None:
    """Write all but the result. A picture that cannot be made is a note: the answer stands."""
    from torchrare.report.page import write_page
    from torchrare.report.scenes import load_scene, make_scene, resampled, save_scene

    def attempt(action: Callable[[], Any], consequence: str) -> Any:
        try:
            return action()
        except TorchrareError as error:
            screen.note(f"{consequence}: {describe(error)}")
            return None

    given = [plan.arguments.get(name) for name in ("committor", "xi", "coordinate")]
    given = [each for each in given if isinstance(each, torchrare.Committor)]
    if result.committor is not None and not given:
        result.committor.save(folder / COMMITTOR_FILE, overwrite=True)
    committor = next(iter(given), result.committor)

    shown = result
    if result.paths is None and sample:
        if not (folder / PATHS_FILE).exists():
            known = list(screen.warnings)
            small = attempt(lambda: _sample(plan, result, screen), "The report has no paths")
            screen.warnings = known  # They are about the small run's estimate, which nobody reads.
            if small is not None and small.paths:
                most = _NUMBERS_ON_DISK * len(small.paths) // small.paths.states.numel()
                paths = resampled(small.paths, min(max(most, 20), _MOST_PATHS))
                replace(small, paths=paths, arrays={}).save(folder / PATHS_FILE)
            elif small is not None:
                screen.note("The report has no paths: a small repeat saw none. Use --keep-paths.")
        if (folder / PATHS_FILE).exists():
            shown = replace(result, paths=torchrare.load(folder / PATHS_FILE).paths)

    study, device = plan.study, plan.engine.get("device")
    try:
        scene = make_scene(shown, study, committor=committor, device=device)
    except TorchrareError as error:
        # The committor of another release's result lacks the user's code, but was drawn then.
        if (drawn := load_scene(result, folder)) is None:
            cause = f"the study's view failed: {describe(error)}"
            screen.note(f"The report shows plain coordinates, because {cause}")
        scene = drawn or make_scene(shown)
    scene = replace(scene, title=title, time_unit=plan.time_unit)
    save_scene(scene, result, folder)
    write_page(result, scene, folder / REPORT_FILE)

    molecule = getattr(dynamics_of(study.problem), "molecule", None)
    if molecule is not None and shown.paths:
        paths = resampled(shown.paths, _MOST_TRAJECTORIES)
        torchrare.molecules.write_paths(molecule, paths, folder / _TRAJECTORIES, overwrite=True)


def _sample(plan: Plan, result: Estimate, screen: Screen) -> Estimate | None:
    """A small part of the job again, this time keeping thinned paths.

    The job itself cannot keep them cheaply: how much to thin is known only once it has ended.
    """
    problem = plan.study.problem
    if "keep_paths" not in plan.defaults or not math.isfinite(result.log_value):
        return None
    if isinstance(problem, FinalTime):
        steps = problem.steps
    elif "duration" in result.observables:
        steps = round(result.observables["duration"].value / problem.dynamics.dt)
    else:
        return None
    thin = max(1, steps // _FRAMES)
    size = draw_starts(problem.start, 1, 0, range(1), torch.device("cpu")).numel()
    room = max(20, _NUMBERS_IN_MEMORY // ((size + 2) * (steps // thin + 2)))
    cheap = _CHEAP_UPDATES / max(result.steps * size, 1) if result.backend == "fused" else 0
    share = min(1, max(_SHARE, cheap))

    settings, committor = result.settings, result.committor
    kept = {"keep_paths": True, "thin": thin, "progress": screen.shows_progress}
    if result.method == "reactive_flux" or plan.function is torchrare.estimate_time:
        return _sample_time(plan, result, kept)
    if plan.function is torchrare.estimate:  # Equal stages do for a picture, and AMS has those.
        name = "ams" if result.method == "fixed_effort" else result.method
        plan = replace(plan, function=getattr(torchrare, name))
    accepted = plan.defaults.keys() - {"rel_error", "seconds", "observables", "kill"}
    # What pilots chose need not be chosen again.
    chosen = ("levels", "factors", "surface", "burn_in", "strength", "tries")
    arguments = {key: settings[key] for key in chosen if key in settings} | plan.arguments
    if committor is not None:
        arguments |= {"xi": _best_xi(plan, result), "committor": committor, "learn": False}
        room = min(room, 8 * _MOST_PATHS)  # With a good ξ, a few runs already see every channel.
    arguments = {key: value for key, value in arguments.items() if key in accepted}
    if "paths" in accepted:
        hits = max(1, result.diagnostics.get("hits", 0))
        wanted = min(share, min(room, 4 * _MOST_PATHS) / hits)
        arguments["paths"] = math.ceil(settings["paths"] * wanted)
    else:
        replicas, runs = settings["replicas"], settings["runs"]
        total = int(min(room, max(share * replicas * runs, min(replicas, 50))))
        arguments |= {"replicas": min(replicas, total), "runs": max(1, total // replicas)}
        if "kill" in settings:
            arguments["kill"] = max(1, settings["kill"] * arguments["replicas"] // replicas)
    return plan.function(problem, **arguments | kept)


def _sample_time(plan: Plan, result: Estimate, kept: dict[str, Any]) -> Estimate:
    """A few runs of the flux on its frozen coordinate; or of splitting, for the other routes."""
    problem, given = plan.study.problem, plan.arguments
    arguments = plan.engine | kept | {k: given[k] for k in ("seed", "max_steps") if k in given}
    if result.method == "reactive_flux":
        coordinate = result.committor or given.get("coordinate") or given.get("xi")
        return torchrare.reactive_flux(problem, coordinate, learn=False, runs=4, **arguments)
    arguments |= {"replicas": _MOST_PATHS // 4, "runs": 4, "core": result.method != "brute_force"}
    return torchrare.transition_time(problem, _best_xi(plan, result), learn=False, **arguments)


def _best_xi(plan: Plan, result: Estimate) -> Callable[..., torch.Tensor]:
    """The committor, unless that is only a sketch from a pilot of the rough ξ."""
    given = plan.arguments.get("committor") or plan.arguments.get("xi")
    is_learned = result.committor is not None and result.committor.steps > 0
    return result.committor if is_learned else given or closeness(plan.study.problem.in_b)
