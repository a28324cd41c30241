"""From a problem to its mean transition time, by whichever route suits it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torchrare import checks as check
from torchrare import policy
from torchrare.auto.splitting_time import prepare_splitting
from torchrare.committor.network import Committor
from torchrare.committor.positions import Features, stacked
from torchrare.dynamics import Reversible
from torchrare.engine.prices import step_seconds
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.errors import NoEquilibrium, TorchrareError
from torchrare.jobs import Checkpoint, Job, Table, resumable
from torchrare.methods.equilibrium.stays import started_in_b
from torchrare.methods.equilibrium.variables import check_problem, irreversibility
from torchrare.methods.equilibrium.walkers import OverBudget, WalkerContext
from torchrare.methods.options import Options
from torchrare.methods.reactive import Observables, transition_process
from torchrare.problems import StateFunction, Transition
from torchrare.progress import Progress
from torchrare.rates.brute_force import PlainPaths, brute_force, plain_engine, with_cycles
from torchrare.rates.reactive_flux import DEFAULT_ERROR, FluxRoute, check_effort, prepare
from torchrare.rates.transition_time import transition_time
from torchrare.results.estimates import Estimate, with_warnings

ROUTES = ("brute-force", "splitting", "flux")


@resumable
def estimate_time(
    problem: Transition,
    xi: StateFunction | None = None,
    rel_error: float | None = DEFAULT_ERROR,
    seconds: float | None = None,
    seed: int | None = 0,
    *,
    route: str | None = None,
    features: Features = None,
    runs: int | None = None,
    observables: Observables = None,
    keep_paths: bool = False,
    thin: int = 1,
    max_steps: int = DEFAULT_MAX_STEPS,
    device: Any = None,
    backend: str = "auto",
    compile: bool = False,
    progress: Progress = False,
    checkpoint: Checkpoint = None,
) -> Estimate:
    """Estimate the mean time from the start, in or near A, to B.

    It takes brute force if a pilot finds that cheap. Otherwise it takes `reactive_flux` if the
    dynamics is reversible to second order and the biased walkers mix, and else `transition_time`.
    Only pilots decide, and the answer comes from fresh noise.

    Args:
        problem: The transition.
        xi: A rough coordinate, which is refined; or a `Committor`, which is used as it is if it
            suits the route.
        rel_error: The standard error to reach, over the value.
        seconds: A budget of wall time. A warning says if it was too short.
        route: "brute-force", "splitting" or "flux", to leave it no choice.
        features: What a learned committor reads, as for `reactive_flux`.
        runs: The number of independent runs, in place of `rel_error`.
        keep_paths: Whether to return reactive paths. It rules out brute force.
        max_steps: As for each route. A whole path of brute force may take 1e9 steps in any case.

    The other arguments are those of `ams`.

    Returns:
        The `Estimate` of the route, whose first note says why it was chosen. Every route has the
        observables "rate", "duration", "p", "T1+T2" and "T1+T3".
    """
    process = transition_process(problem, "estimate_time", max_steps, xi=xi)
    if problem.horizon is not None or process.timed_xi:
        raise TorchrareError(
            "A transition time needs a problem that does not depend on time. "
            "Remove the horizon, and give an xi of the state alone."
        )
    is_default = runs is not None and rel_error == DEFAULT_ERROR
    asked = check_effort(None if is_default else rel_error, runs, seconds)
    if route is not None and check.choice("route", route, ROUTES) == "flux":
        check_problem(problem, "The flux route")
    if route == "brute-force" and keep_paths:
        raise TorchrareError("Brute force keeps no paths. Leave out keep_paths, or the route.")
    options = Options.of(locals())
    functions = {"xi": xi, "features": features}
    with options.job("estimate_time", functions, asked | {"route": route}) as job:
        context = WalkerContext(
            job, problem, options.placement, process.max_steps, asked["seconds"]
        )
        chooser = _Chooser(job, options, context, xi, features, asked)
        taken, why, result = chooser.take(route)
        result = replace(
            result,
            steps=context.steps,
            notes=[why, *result.notes],
            settings=result.settings | {"route": taken, "rel_error": asked["rel_error"]},
        )
        return job.finish(result)


@dataclass(eq=False)
class _Chooser:
    """Tries the routes in the order of their pilots' cost. `context` counts all steps."""

    job: Job
    options: Options
    context: WalkerContext
    xi: StateFunction | None
    features: Features
    asked: dict[str, Any]
    plain: Table = field(init=False)
    _step_price: float = field(init=False)
    _plain_seconds: float = field(init=False)

    def take(self, route: str | None) -> tuple[str, str, Estimate]:
        """The route, the reason for it, and its result."""
        if route == "splitting":
            return self._split(self.xi, "Splitting was asked for.")
        reactive = self.options.reactive(1)
        paths = PlainPaths(
            plain_engine(self.options, reactive), self.options.problem, reactive, 1, 0
        )
        is_fused = paths.engine.name == "fused"
        budget = policy.BRUTE_FORCE_STEPS if is_fused else policy.BRUTE_FORCE_STEPS_IF_SLOW
        self._step_price = step_seconds(paths.engine)
        if route == "brute-force":
            if not self._run_whole(paths, budget):
                raise TorchrareError(
                    f"Only {int(self.plain['arrived'].sum())} of {policy.PLAIN_PATHS} plain paths "
                    f"reached B in {float(self.plain['steps'].max()):.2g} steps each, so brute "
                    f"force cannot answer in {self.context.seconds:g} s. Allow more, or leave out "
                    "the route."
                )
            return route, "Brute force was asked for.", self._brute_force(paths)
        black_box = self.options.problem.dynamics.black_box
        fewest = policy.PLAIN_STEPS_IF_BLACK_BOX if black_box else policy.PLAIN_STEPS
        dearest = policy.PLAIN_PILOT_SECONDS / self._step_price / policy.PLAIN_PATHS
        self._run_plain(paths, max(min(self._longest_mean(budget) / 4, dearest), fewest), "first")
        # The pilots of another route could use up the time, and gain little on so short a wait.
        if self.context.seconds is not None:
            budget = max(budget, fewest / self._longest_mean(1.0))
        if route is None and self._is_affordable(paths, budget, "whole"):
            return self._plainly(paths, "")
        if route == "flux":
            return route, "The reactive flux was asked for.", self._flux(self._prepare())

        arrived, steps = int(self.plain["arrived"].sum()), float(self.plain["steps"].sum())
        rare = f"plain paths made {arrived} transitions in {steps:.2g} steps"
        dynamics = self.options.problem.dynamics
        cause = irreversibility(dynamics)
        if isinstance(dynamics, Reversible) and dynamics.equilibrium_order < 2:
            cause = "the equilibrium of this integrator is Boltzmann's only to order dt"
        if cause is not None:
            return self._split(self.xi, f"Splitting was chosen because {rare}, and {cause}.", paths)
        # Brute force assumes nothing, so it is worth much more than a flux that is in doubt.
        in_doubt = policy.BRUTE_FORCE_IF_IN_DOUBT * budget
        try:
            if (flux := self._prepare_unless_dearer(paths)) is None:
                return self._plainly(paths, ", and the pilots of the flux were costing too much")
        except NoEquilibrium as failure:
            if self._is_affordable(paths, min(in_doubt, self.context.steps_left()), "again"):
                return self._plainly(paths, ", and the pilots of the flux failed")
            why = f"Splitting was chosen because {rare}, and the flux route failed. {failure}"
            return self._split(self.xi, why, paths)
        cost = flux.plan.cost / self._stride
        rival = min(in_doubt if flux.plan.doubts else cost, self.context.steps_left())
        if rival > budget and self._is_affordable(paths, rival, "again"):
            also = "were in doubt" if flux.plan.doubts else "foretold more"
            return self._plainly(paths, f", and the pilots of the flux {also}")
        if flux.is_sound:
            why = f"{rare}, and the dynamics is reversible"
        elif not self.context.affords(self.context.steps):
            why = f"{rare}, and no time was left for a pilot of splitting"
        elif flux.committor is not None and self._splits_well(flux.committor):
            why = f"Splitting was chosen because {rare}, and the pilots of the flux were in doubt."
            return self._split(flux.committor, why, paths)
        else:
            why = f"{rare}, and a pilot of splitting did no better than its own"
        return "flux", f"The reactive flux was chosen because {why}.", self._flux(flux)

    @property
    def _stride(self) -> float:
        """The steps of the flux route in one step of plain paths."""
        return self.options.problem.dynamics.dt / self.context.problem.dynamics.dt

    def _run_plain(self, paths: PlainPaths, until: float, label: str) -> None:
        """A pilot of plain paths, which also gives the cycles."""
        until = min(math.ceil(until), paths.until)
        self.plain, self._plain_seconds = self._timed(replace(paths, until=until), label)

    def _timed(
        self, paths: PlainPaths, label: str, count: int = policy.PLAIN_PATHS
    ) -> tuple[Table, float]:
        """The table of `count` paths and, if there is a budget, the seconds that they took."""
        left = self.context.time_left()
        table = self.job.run(replace(paths, seed=self.job.seed_for("plain", label)), count)
        self.context.steps += int(table["steps"].sum())
        return table, 0.0 if left == math.inf else max(left - self.context.time_left(), 1e-6)

    def _run_whole(self, paths: PlainPaths, budget: float) -> bool:
        """Whether all paths of a pilot reach B. With `seconds`, they get ever more steps for it."""
        until = paths.until if self.context.seconds is None else budget / policy.PLAIN_PATHS
        while True:
            self._run_plain(paths, until, "whole")
            is_whole = bool(self.plain["arrived"].all())
            if is_whole or until >= paths.until or self.context.time_left(0.5) < 0:
                return is_whole
            until *= 2

    def _in_time(self, paths: PlainPaths, wanted: float) -> float:
        """As many of the `wanted` paths as the budget allows. Few overstate the cost of each."""
        count, took = policy.PLAIN_PATHS, self._plain_seconds
        while (left := self.context.time_left()) < math.inf:
            most = policy.SAMPLE_SHARE * max(left, 0) * count / took
            if most >= wanted or policy.GROWTH * took > policy.PILOT_SHARE * left:
                return min(wanted, most)
            count *= policy.GROWTH
            _, took = self._timed(paths, f"timing {count}", count)
        return wanted

    def _plain_cost(self, paths: PlainPaths) -> float:
        """The steps that brute force would take, from a longer pilot if few paths arrived."""
        for _ in range(2):
            arrived, steps = int(self.plain["arrived"].sum()), self.plain["steps"]
            cost = 4 * float(steps.sum())
            if not 0 < arrived < policy.ARRIVALS_FOR_COST or not self.context.affords(cost):
                break
            self._run_plain(paths, 4 * float(steps.max()), "longer")
        return self._mean_steps() / self._longest_mean(1.0)

    def _mean_steps(self) -> float:
        """Those of a transition, if waiting times are exponential."""
        return float(self.plain["steps"].sum() / self.plain["arrived"].sum())

    def _prepare_unless_dearer(self, paths: PlainPaths) -> FluxRoute | None:
        """The pilots of the flux, or None if they grow dear beside a brute force that works."""
        context = self.context
        if self.options.keep_paths or (cost := self._plain_cost(paths)) == math.inf:
            return self._prepare()
        context.most_steps = context.steps + policy.FLUX_PILOTS_SHARE * cost * self._stride
        try:
            return self._prepare()
        except OverBudget:
            pass
        finally:
            context.most_steps = math.inf
        # Twice the cost allows for its noise. Some paths may still turn out to be trapped.
        affordable = self._is_affordable(paths, min(2 * cost, context.steps_left()), "instead")
        return None if affordable else self._prepare()

    def _longest_mean(self, budget: float) -> float:
        """The most steps for a transition at which brute force stays within `budget`."""
        paths = policy.BRUTE_FORCE_MARGIN / self.asked["rel_error"] ** 2
        return float(budget / max(paths, policy.PLAIN_PATHS))

    def _is_affordable(self, paths: PlainPaths, budget: float, label: str) -> bool:
        longest = self._longest_mean(budget)
        if self.options.keep_paths or self._mean_steps() > 1.5 * longest:
            return False
        if not self.plain["arrived"].all():  # Some may be in a trap that the first steps hid.
            self._run_plain(paths, 12 * longest, label)
        return bool(self.plain["arrived"].all() and self.plain["steps"].mean() <= longest)

    def _plainly(self, paths: PlainPaths, also: str) -> tuple[str, str, Estimate]:
        mean = float(self.plain["steps"].mean())
        why = f"Brute force was chosen because a transition takes only about {mean:.2g} steps"
        return "brute-force", f"{why}{also}.", self._brute_force(paths)

    def _brute_force(self, paths: PlainPaths) -> Estimate:
        steps, asked = self.plain["steps"], self.asked
        # Waits are taken as exponential unless the pilot, whose spread is noisy, shows otherwise.
        spread = float((steps.var() / steps.mean() ** 2).nan_to_num(0))
        noise = math.exp(4 / math.sqrt(len(steps)))  # Two standard errors.
        spread = noise * spread if spread > noise else min(max(noise * spread, 0.5), 1.0)
        wanted = policy.BRUTE_FORCE_MARGIN * spread / asked["rel_error"] ** 2
        wanted = max(self._in_time(paths, wanted), policy.PLAIN_PATHS)
        count = math.ceil(wanted / policy.MOST_PLAIN_RUNS)
        runs = asked["runs"] or math.ceil(wanted / count)
        count = policy.PATHS_PER_PLAIN_RUN if asked["runs"] else count
        sample = replace(paths, replicas=count, seed=self.job.seed_for("plain", "sample"))
        result = brute_force(self.job, sample, runs)
        self.context.steps += result.steps
        if not result.steps:
            return with_warnings(result, started_in_b())
        return with_warnings(result, *self.context.precision_doubts(result.rel_error, asked))

    def _prepare(self) -> FluxRoute:
        observables, rel_error = self.options.observables, self.asked["rel_error"]
        return prepare(self.context, self.xi, None, self.features, observables, rel_error)

    def _flux(self, route: FluxRoute) -> Estimate:
        result = route.sample(self.options.reactive(1), self.asked)
        return with_cycles(result, self.plain, self.options.problem.dynamics.dt)

    def _splits_well(self, committor: Committor) -> bool:
        sizes = {"replicas": policy.SPLITTING_PILOT_REPLICAS, "runs": policy.TIME_PILOT_RUNS}
        try:
            pilot = self._transition_time(committor, "splitting pilot", learn=False, **sizes)
        except TorchrareError:  # What traps the shots traps these paths too.
            return False
        doubts = set(pilot.warning_codes) - {"tensor-fallback"}
        return not doubts and pilot.rel_error < policy.NOISY

    def _split(
        self, xi: StateFunction | None, why: str, plain: PlainPaths | None = None
    ) -> tuple[str, str, Estimate]:
        """Splitting; or `plain` paths, if they are given and its pilots find them cheaper."""
        asked, options, features = self.asked, self.options, self.features
        if features is not None and not callable(features):
            features = stacked(features)
        if asked["runs"] is not None:
            return "splitting", why, self._with_runs(xi, features)
        plain = None if options.keep_paths else plain
        target = asked["rel_error"], self.context.seconds
        choice = prepare_splitting(
            self.job, options, xi, features, target, self._plain_price(plain)
        )
        pilot, sampler = choice.best(), choice.pilots.sampler
        if pilot is None:
            assert plain is not None
            if self._run_whole(plain, policy.BRUTE_FORCE_STEPS):
                self.context.steps += sampler.steps + choice.training_steps
                return self._plainly(plain, ", and the pilots of splitting foretold more")
            pilot = choice.cheapest(choice.pilots.samples)  # Plain paths were too slow for it.
        result = choice.answer(pilot)
        self.context.steps += result.steps
        assert sampler.cycles is not None
        settings = {"burn_in": sampler.cycles.burn_in, "learn": bool(choice.training_steps)}
        return "splitting", why, replace(result, settings=result.settings | settings)

    def _plain_price(self, plain: PlainPaths | None) -> Callable[[Estimate], float]:
        """That of brute force, as a function of an estimate of the time."""

        def price(time: Estimate) -> float:
            steps = time.value / self.options.problem.dynamics.dt
            if plain is None or policy.LONGEST_WAIT * steps > plain.engine.process.max_steps:
                return math.inf
            each = steps * self._step_price
            if 2 * policy.PLAIN_PATHS * each > (self.context.seconds or math.inf):
                return math.inf
            return (1 / self._longest_mean(1.0) + policy.PLAIN_PATHS) * each

        return price

    def _with_runs(self, xi: StateFunction | None, features: StateFunction | None) -> Estimate:
        options, learn, left = self.options, not isinstance(xi, Committor), self.context.time_left()
        return self._transition_time(
            xi,
            "splitting",
            learn=learn,
            features=features if learn else None,
            seconds=None if left == math.inf else max(left, 1e-3),
            observables=options.observables,
            keep_paths=options.keep_paths,
            thin=options.thin,
            runs=self.asked["runs"],
        )

    def _transition_time(self, xi: StateFunction | None, stage: str, **arguments: Any) -> Estimate:
        options = self.options
        arguments |= options.placement | {"max_steps": options.max_steps}
        result = transition_time(options.problem, xi, seed=self.job.seed_for(stage), **arguments)
        self.context.steps += result.steps
        return result
