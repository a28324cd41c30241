"""Naive Monte Carlo: the reference wherever it reaches."""

from dataclasses import replace
from typing import Any

from .. import _checks as check
from ..engine.backends import open_engine
from ..engine.process import DEFAULT_MAX_STEPS
from ..estimates import Estimate, from_hits, with_warnings
from ..jobs import Checkpoint, open_job
from ..problems import FinalTime, Transition
from ..progress import Progress
from .independent import IndependentPaths, runs_for
from .reactive import Observables, Reactive, start_warnings, summarise, transition_process


def monte_carlo(
    problem: Transition | FinalTime,
    *,
    paths: int = 100_000,
    observables: Observables = None,
    keep_paths: bool = False,
    thin: int = 1,
    max_steps: int = DEFAULT_MAX_STEPS,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """Estimate a probability by the share of `paths` independent paths on which the event happens.

    The interval is Clopper and Pearson's, so it bounds p from above even when no path hits.
    The other arguments are those of `ams`.
    """
    paths = check.count("paths", paths)
    reactive = Reactive(observables, keep_paths, thin, runs_for(paths))
    process = reactive.watching(transition_process(problem, "monte_carlo", max_steps))
    settings = {"paths": paths, "thin": reactive.thin}
    functions = {"observables": observables}
    with open_job(
        "monte_carlo",
        problem,
        functions,
        settings,
        seed=seed,
        progress=progress,
        checkpoint=checkpoint,
    ) as job:
        engine = open_engine(
            process, problem.start, backend=backend, device=device, compile=compile
        )
        sampling = IndependentPaths(engine, problem, reactive, paths, job.seed_for("runs"))
        table = job.run(sampling, sampling.runs)
        result = summarise(table, "monte_carlo", engine.name, problem.dynamics.dt)
        hits = int(table["hits"].sum())
        exact = from_hits(hits, paths, method="monte_carlo")
        errors = ("value", "std_error", "log_value", "rel_error", "error_law")
        result = replace(
            result, diagnostics={"hits": hits}, **{name: getattr(exact, name) for name in errors}
        )
        notes = start_warnings(table)
        if hits == 0 and not notes:
            notes = [
                f"None of the {paths:,} paths hit, so all that is known is "
                f"p < {result.interval()[1]:.3g}. Use a splitting method, or more paths."
            ]
        return job.finish(with_warnings(result, *notes))
