"""The interacting particle system of Del Moral and Garnier, for events at a final time."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.jobs import Checkpoint, resumable
from torchrare.methods.options import Options
from torchrare.methods.particles.ancestry import assess_ancestry
from torchrare.methods.particles.potentials import PathStatistic, SelectionPotential
from torchrare.methods.particles.resampling import SCHEMES
from torchrare.methods.particles.system import ParticleSystem, Selection
from torchrare.methods.particles.tuning import TunedPotential, selection_steps, tune
from torchrare.methods.reactive import Observables
from torchrare.problems import FinalTime
from torchrare.progress import Progress
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, with_warnings

_SMALLEST_PILOT, _LARGEST_PILOT = 512, 8192


@resumable
def ips(
    problem: FinalTime,
    log_potential: Callable[..., Tensor] | None = None,
    *,
    replicas: int = 10_000,
    runs: int = 32,
    resampling: str = "multinomial",
    ess_threshold: float = 0.5,
    every: int = 1,
    statistic: PathStatistic | None = None,
    observables: Observables = None,
    keep_paths: bool = False,
    thin: int = 1,
    seed: int | None = 0,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """Estimate P(score(X_M) >= above) by selection and mutation, unbiased for any potential.

    Particles move by the chain's own law. Each has a weight W, the product of the potentials G of
    its steps since the last selection. A selection replaces them by copies drawn in proportion to
    W. A run's estimate is

        Π mean(W) × mean(1{score(X_M) >= above} / Π W),

    where the first product is over the selections, and the second over a particle's ancestors.

    Args:
        problem: The event.
        log_potential: log G, of shape (n,), as a function of `(x)`, `(previous, x)` or
            `(previous, x, index)`, where `x` is the state after `index` steps. -inf discards the
            path. By default, a function of the score is tuned by a pilot.
        replicas: The number of particles in each run.
        runs: The number of independent runs. Their spread gives the error. A single run estimates
            its own from its genealogy, if the resampling is multinomial.
        resampling: "multinomial", "systematic", "stratified" or "residual".
        ess_threshold: A run selects when (Σ W)² / Σ W² is below this share of its particles.
            With 1 it always does, and with 0 never.
        every: Selection can follow only the steps whose number is a multiple of this.
        statistic: A running statistic of the path. The potential then takes
            `(previous, x, index, statistic)` or
            `(previous, x, index, previous_statistic, statistic)`.
        observables, keep_paths, thin: As for `ams`, on the paths conditioned on the event.
        seed, device, backend, compile, progress, checkpoint: As for `ams`.

    Returns:
        An `Estimate`. Its `arrays` hold the curve of log P(score >= level) as "levels",
        "log_probabilities" and "log_probability_errors"; the density of the score as
        "density_points", "log_density" and "log_density_errors"; under multinomial resampling,
        each run's own "run_rel_variances"; and for the default potential, its "strengths" at the
        "selection_steps".
    """
    if not isinstance(problem, FinalTime):
        raise TorchrareError(
            f"ips needs a FinalTime as its problem, but got a {type(problem).__name__}. "
            "A Transition goes to ams, and a static event to torchrare.static."
        )
    replicas, runs = check.count("replicas", replicas, least=2), check.count("runs", runs)
    resampling, every = check.choice("resampling", resampling, SCHEMES), check.count("every", every)
    if not 0 <= (ess_threshold := check.real("ess_threshold", ess_threshold)) <= 1:
        raise TorchrareError(
            f"ess_threshold is a share of the particles, from 0 to 1, but it is {ess_threshold:g}."
        )
    options = Options.of(locals())
    reactive = options.reactive(runs)
    functions = {"log_potential": log_potential, "statistic": statistic}
    settings = {"replicas": replicas, "runs": runs, "resampling": resampling, "every": every}
    with options.job("ips", functions, settings | {"ess_threshold": ess_threshold}) as job:
        potential = SelectionPotential(problem, log_potential, statistic, device)
        engine = potential.engine(reactive, **options.placement)
        threshold = math.inf if ess_threshold == 1 else ess_threshold
        selection = Selection(range(every, problem.steps, every), resampling, threshold)
        tuned = None
        if log_potential is None and selection.steps and threshold > 0:
            selection = replace(selection, steps=selection_steps(problem.steps, every))
            size = min(max(2 * replicas, _SMALLEST_PILOT), _LARGEST_PILOT)
            pilot_seed = job.seed_for("pilot")
            pilot = ParticleSystem(engine, problem, potential, selection, None, size, pilot_seed)
            tuned = job.remember("pilot", lambda: tune(pilot, job))
            selection = replace(selection, twist=tuned.twist(engine.device))

        watched = reactive if observables or keep_paths else None
        particles = ParticleSystem(
            engine, problem, potential, selection, watched, replicas, job.seed_for("runs")
        )
        table = job.run(particles, runs)
        result = assess_ancestry(particles.summarise(table, "ips"), table, replicas, resampling)
        if tuned is not None:
            result = _with_pilot(result, tuned, problem.above)
        return job.finish(with_warnings(result, *potential.warnings))


def _with_pilot(result: Estimate, tuned: TunedPotential, above: float) -> Estimate:
    arrays = {
        "selection_steps": torch.tensor(tuned.chances, device="cpu"),
        "strengths": torch.tensor(tuned.strengths, dtype=torch.float64, device="cpu"),
    }
    result = replace(
        result,
        steps=result.steps + tuned.steps,
        arrays=result.arrays | arrays,
        diagnostics=result.diagnostics | {"pilot_steps": float(tuned.steps)},
    )
    if tuned.level >= above or result.log_value > -math.inf:
        return result
    return with_warnings(
        result,
        Caveat(
            "event-not-reached",
            f"The pilot that tunes the potential reached a score of {tuned.level:.4g}, short of "
            f"{above:.4g}. Check that the event can happen, or give a log_potential of your own.",
        ),
    )
