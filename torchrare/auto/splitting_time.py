"""The route "splitting" of `estimate_time`: cycles, and the pilots of `estimate` on their exits."""

from collections.abc import Callable
from dataclasses import replace

from torchrare import policy
from torchrare.auto.candidates import Splitting
from torchrare.auto.choice import Choice
from torchrare.auto.pilots import Pilots
from torchrare.auto.samples import Sampler
from torchrare.committor.learning.design import Design
from torchrare.committor.learning.scales import first_xi
from torchrare.committor.network import Committor
from torchrare.jobs import Job
from torchrare.methods.options import Options
from torchrare.methods.reactive import transition_process
from torchrare.problems import StateFunction
from torchrare.rates.core import find_core
from torchrare.rates.cycles import choose_burn_in
from torchrare.rates.exits import open_cycles, rough_exits
from torchrare.rates.first_passages import split_off_start
from torchrare.results.estimates import Estimate


def prepare_splitting(
    job: Job,
    options: Options,
    xi: StateFunction | None,
    features: StateFunction | None,
    target: tuple[float, float | None],
    brute_force: Callable[[Estimate], float],
) -> Choice:
    """The choice, yet to be made, for the `target`: a relative error and a budget of time.

    Cycles go through the edge of A, or of its core. So they serve every ξ, and a poor one cannot
    hide a channel from them.
    """
    problem, placement = options.problem, options.placement
    process = transition_process(problem, "estimate_time", options.max_steps)
    core = find_core(job, problem, process, True, placement)
    if core.inside is not None:
        problem, process = replace(problem, in_a=core.inside), replace(process, in_a=core.inside)
    sampler = Sampler(job, replace(options, problem=problem), process)
    rough = Splitting(first_xi(problem, xi))
    cycles = open_cycles(problem, sampler.engine(rough), None, placement)
    cycle_price = policy.FEWEST_CYCLES * policy.USUAL_CYCLE * sampler.step_price(rough)
    walkers = min(policy.MOST_WALKERS, policy.CHEAP_SECONDS / cycle_price)
    cycles.replicas = int(max(policy.FEWEST_WALKERS, walkers))
    cycles, entering = split_off_start(job, cycles)
    cycles.burn_in, settling = choose_burn_in(job, cycles, core.stay)
    outside, leaving = rough_exits(job, problem, cycles, core)
    sampler.cycles, sampler.steps = cycles, core.steps + entering + settling + leaving
    given = xi if isinstance(xi, Committor) else None
    design = Design(outside, None if given else features)
    return Choice(Pilots(sampler, *target), xi, rough, given, design, brute_force)
