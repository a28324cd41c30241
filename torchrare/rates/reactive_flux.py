"""The mean time from A to B, from Boltzmann's law on the barrier and shots in both directions."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare import policy
from torchrare.committor.coordinate.first_guess import (
    Way,
    find_way,
    implied_committor,
    suited_inputs,
)
from torchrare.committor.coordinate.ranking import rank_features
from torchrare.committor.coordinate.refinement import learn_coordinate
from torchrare.committor.network import Committor
from torchrare.committor.positions import Features, PositionInputs
from torchrare.dynamics.forces import with_autograd
from torchrare.engine.probe import blaming
from torchrare.engine.process import DEFAULT_MAX_STEPS
from torchrare.errors import Caveat, NoEquilibrium, TorchrareError
from torchrare.jobs import Checkpoint, resumable
from torchrare.methods.equilibrium.bias import Bias
from torchrare.methods.equilibrium.crossings import Crossings, Gun
from torchrare.methods.equilibrium.flux import FluxPlan, make_plan, sample_flux
from torchrare.methods.equilibrium.mixing import PILOT_WALKERS, Pilot, alternately, equilibrate
from torchrare.methods.equilibrium.placement import Placement, place_from_start
from torchrare.methods.equilibrium.shadow_work import Descents
from torchrare.methods.equilibrium.variables import (
    check_problem,
    check_variable,
    declared_period,
    typical_states,
)
from torchrare.methods.equilibrium.walkers import WalkerContext, Walkers
from torchrare.methods.options import Options
from torchrare.methods.reactive import Observables, Reactive
from torchrare.problems import StateFunction, Transition
from torchrare.progress import Progress
from torchrare.results.estimates import Estimate, with_warnings

DEFAULT_ERROR = 0.05
_MOST_STATES, _RANKED_SHOTS = 2048, 4096
_HALFWAY = 0.85  # The logit of q = 0.7.
_AS_IT_IS = (
    "The state is large, so the rough coordinate was tested and used as it is, and the committor "
    "follows from its free energy. To search for a channel that it misses, give features=."
)


@resumable
def reactive_flux(
    problem: Transition,
    coordinate: StateFunction | Estimate | None = None,
    *,
    learn: bool | None = None,
    features: Features = None,
    rel_error: float | None = None,
    runs: int | None = None,
    seconds: float | None = None,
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
    """Estimate the mean time from the start to B, for a `Reversible` dynamics.

    Walkers under a bias along the coordinate give Boltzmann's law on the barrier. From there, shots
    of the true dynamics run forwards and backwards, and those that join A to B give the flux. The
    coordinate decides only the variance, so long as the walkers reach equilibrium.

    Args:
        problem: The transition.
        coordinate: A differentiable function of the positions in the states, however rough; a
            committor; or the result of an earlier splitting run. By default, the closeness to B.
        learn: Whether to refine it. By default it is, unless it is a `Committor` of the positions,
            or the state is large, has no features, and its pilots find nothing to gain.
        features: What the learned coordinate reads, and the ranking names: a function to (n, f),
            with `names` if it likes, or a dict of functions to (n,). By default the dynamics' own,
            or else invariants of identical particles or of a field, or else all positions.
        rel_error, runs: Give one at most. A pilot sizes the job for a relative standard error, by
            default 5%.
        seconds: A budget of wall time. A warning says if it was too short.
        keep_paths: Whether to return reactive paths, from further shots, up to about 130 MB.
        max_steps: A shot that is longer, or that costs too much, counts as not reactive, with a
            warning if that matters.

    The other arguments are those of `ams`.

    Returns:
        The time, with the observables "rate", "time back", "free-energy difference" (B's basin less
        A's, in kT), "reactive share" (of the shots) and "duration". It has the `committor`, and the
        `ranking` of the features. Its `arrays` hold the "free_energy" at "points" of the coordinate
        or of the learned logit, with "free_energy_errors"; "transition_states" and their
        "transition_state_weights"; "states" from all shots; and "durations" with their weights.
    """
    check_problem(problem, "reactive_flux")
    if not (coordinate is None or isinstance(coordinate, Estimate)):
        check.function("coordinate", coordinate)
    elif learn is False:
        raise TorchrareError("Give a coordinate, or let one be learned by leaving out learn=False.")
    asked = check_effort(rel_error, runs, seconds)
    options, limit = Options.of(locals()), check.step_count("max_steps", max_steps)
    given = coordinate.arrays.get("states") if isinstance(coordinate, Estimate) else coordinate
    functions, reactive = {"coordinate": given, "features": features}, options.reactive(1)
    with options.job("reactive_flux", functions, asked | {"learn": learn}) as job:
        context = WalkerContext(job, problem, options.placement, limit, asked["seconds"])
        reactive.check_ends(context.example)
        route = prepare(context, coordinate, learn, features, observables, asked["rel_error"])
        return job.finish(_with_cheaper_route(route.sample(reactive, asked), context.problem))


def check_effort(rel_error: Any, runs: Any, seconds: Any) -> dict[str, Any]:
    """The three arguments by name, checked. With `runs`, the relative error only sizes pilots."""
    if runs is not None and rel_error is not None:
        raise TorchrareError("Give runs or rel_error, not both: each decides the other.")
    error = DEFAULT_ERROR if rel_error is None else check.real("rel_error", rel_error)
    if not 0 < error < 1:
        raise TorchrareError(
            f"rel_error must lie between 0 and 1, such as 0.05 for 5%, but it is {rel_error!r}."
        )
    return {
        "rel_error": error,
        "runs": None if runs is None else check.count("runs", runs),
        "seconds": None if seconds is None else check.positive("seconds", seconds),
    }


@dataclass(frozen=True, eq=False)
class FluxRoute:
    """What pilots have fixed: a frozen coordinate, its bias, and the sizes of the final runs.

    Attributes:
        is_rough: Whether the walkers follow the rough coordinate, where one was to be learned.
    """

    gun: Gun
    descents: Descents
    pilot: Pilot
    plan: FluxPlan
    inputs: PositionInputs
    committor: Committor | None
    learned: bool = False
    is_rough: bool = False

    @property
    def is_sound(self) -> bool:
        """Whether the pilots found nothing that splitting might do better."""
        return self.pilot.mixes and self.pilot.is_faithful and self.plan.shots_land

    def sample(self, reactive: Reactive, asked: dict[str, Any]) -> Estimate:
        """The estimate, from fresh noise."""
        context, committor = self.gun.context, self.committor
        before = context.steps

        def final() -> Estimate:
            result, crossings = sample_flux(
                self.gun, self.descents, self.pilot, self.plan, reactive, asked
            )
            result = replace(result, arrays=result.arrays | self._states(crossings))
            return _with_time_step(self._ranked(result, crossings), context, self.pilot)

        result = context.remember("result", final)
        label = "coordinate" if committor is None or self.is_rough else "logit of the committor"
        training = committor.steps if committor is not None and self.learned else 0
        costs = {"training_steps": training, "pilot_steps": before - training}
        return replace(
            result,
            steps=context.steps,
            committor=committor.requires_grad_(False) if committor and self.learned else committor,
            notes=[*result.notes, *[_AS_IT_IS] * self.is_rough],
            diagnostics=result.diagnostics | costs | {"walker_step": float(context.pace)},
            settings=result.settings | {"learn": self.learned, "variables": [label]},
        )

    def _states(self, crossings: Crossings) -> dict[str, Tensor]:
        """Where shots began, and those points of reactive paths at which q is near 1/2."""
        states, flux = crossings.states[crossings.reactive], crossings.flux[crossings.reactive]
        some = slice(None, None, max(1, len(states) // (4 * _MOST_STATES)))
        states, flux = states[some], flux[some]
        if self.committor is not None and len(states):
            dynamics, own = self.gun.context.dynamics, states.to(self.committor.center.device)
            distance = self.committor(dynamics.at_positions(dynamics.positions(own))).abs().cpu()
            near = distance <= max(_HALFWAY, float(distance.quantile(0.1)))
            states, flux = states[near], flux[near]
        some = slice(None, None, max(1, -(-len(states) // _MOST_STATES)))
        return {
            "transition_states": states[some].clone(),
            "transition_state_weights": flux[some] / flux[some].sum(),
            "states": crossings.states[
                :: max(1, -(-len(crossings.states) // _MOST_STATES))
            ].clone(),
        }

    def _ranked(self, result: Estimate, crossings: Crossings) -> Estimate:
        if not crossings.reactive.any():
            return result
        context = self.gun.context
        some = slice(None, None, -(-len(crossings.states) // context.few(_RANKED_SHOTS)))
        states = crossings.states[some].to(context.example)
        columns, names = self.inputs(states).cpu(), self.inputs.names(states)
        return replace(result, ranking=rank_features(columns, names, crossings.sides[some]))


def prepare(
    context: WalkerContext,
    coordinate: StateFunction | Estimate | None,
    learn: bool | None,
    features: Features,
    observables: Observables,
    rel_error: float,
) -> FluxRoute:
    """Learn a coordinate if need be, place and test its bias, and size the final runs."""
    context.economise(rel_error)
    typical, inputs = typical_states(context), PositionInputs.of(context.dynamics, features)
    with blaming("features", own := context.own_states(typical)):
        inputs(own)
    committor = coordinate if isinstance(coordinate, Committor) else None
    is_free = learn is None
    if is_free:
        learn = committor is None or check_variable(context, "The committor", committor, typical)
    if not learn:
        assert callable(coordinate)
        check_variable(context, "The coordinate", coordinate, typical)
        walkers = Walkers(
            context, [coordinate], [declared_period(coordinate)], committor is not None
        )
        walkers, placement = place_from_start(walkers, whole=False)
        gun = Gun(walkers, observables)
        return _tested(gun, placement.bias, _homes(context, placement), inputs, committor)

    way = find_way(context, coordinate, inputs, typical)
    is_raw = inputs.recipe["source"] == "positions"
    inputs, rough = suited_inputs(context, inputs, way.placement.states), None
    if is_free and is_raw and context.is_large and way.heat == 1 and way.kind != "earlier":
        rough = _unrefined(context, way, inputs, observables)
    if rough is not None and not _is_worth_refining(rough):
        return rough
    found = learn_coordinate(context, way, inputs, observables)
    assert isinstance(found.committor.features, PositionInputs)
    route = _tested(found.gun, found.bias, found.homes, found.committor.features, found.committor)
    route = replace(route, learned=True)
    return min(route, rough or route, key=lambda one: (bool(one.plan.doubts), one.plan.cost))


def _homes(context: WalkerContext, placement: Placement) -> Tensor:
    return alternately(placement.in_a, placement.in_b, context.few(PILOT_WALKERS))


def _tested(
    gun: Gun,
    bias: Bias,
    homes: Tensor,
    inputs: PositionInputs,
    committor: Committor | None,
    patient: bool = True,
) -> FluxRoute:
    context, descents = gun.context, Descents(gun.context)
    pilot = context.remember(
        "pilot", lambda: equilibrate(gun.walkers, bias, homes, patient=patient)
    )
    plan = context.remember("plan", lambda: make_plan(gun, descents, pilot, context.error))
    return FluxRoute(gun, descents, pilot, plan, inputs, committor)


def _unrefined(
    context: WalkerContext, way: Way, inputs: PositionInputs, observables: Observables
) -> FluxRoute | None:
    """The route on the rough coordinate as it is, or None if its pilots fail."""
    bias, gun = way.placement.bias, Gun(way.walkers, observables)
    ranked = inputs.with_guide(way.kind, way.guide, bias.axes[0].period)
    try:
        route = _tested(gun, bias, _homes(context, way.placement), ranked, None, patient=False)
    except NoEquilibrium:
        return None
    committor = implied_committor(context, way, inputs, route.pilot.bias)
    return replace(route, committor=committor.requires_grad_(False), is_rough=True)


def _is_worth_refining(route: FluxRoute) -> bool:
    context = route.gun.context
    cost = policy.LEARNING_OVER_PILOTS * context.steps
    return bool(route.plan.doubts or route.plan.cost > cost) and context.affords(cost / 2)


def _with_cheaper_route(result: Estimate, problem: Transition) -> Estimate:
    """Say so if the event is not rare enough for the flux to pay."""
    one = result.value / problem.dynamics.dt
    if not 0 < one < result.steps * result.rel_error**2 / 2:
        return result
    plain = one / result.rel_error**2
    text = (
        f"This transition is not rare: brute force would reach the same error in about {plain:.1g} "
        "steps, and assumes nothing. estimate_time chooses it where it is cheaper."
    )
    return replace(result, notes=[*result.notes, text])


def _with_time_step(result: Estimate, context: WalkerContext, pilot: Pilot) -> Estimate:
    """State the error of a chain whose own equilibrium is Boltzmann's only to first order.

    To that order, Euler's chain shifts log density by dt (β |F|² / 4 - ΔV / 2). Between a well and
    a saddle that is about dt times their curvatures, and so the pull of one step on its own noise.
    """
    dynamics = context.dynamics
    if dynamics.equilibrium_order > 1 or not len(result.arrays["transition_states"]):
        return result

    def stiffness(states: Tensor) -> float:
        """dt ΔV, from the second differences of the mean step along random directions."""
        states = states[:: max(1, len(states) // 512)].to(context.example)
        shape = dynamics.noise_shape_for(tuple(states.shape[1:]))
        generator = context.generator()
        draws = torch.randn((len(states), *shape), generator=generator, device="cpu").to(states)
        still = torch.zeros_like(draws)
        kick = with_autograd(dynamics.step, states, draws) - dynamics.step(states, still)
        pull = (
            kick - (dynamics.step(states + kick, still) - dynamics.step(states - kick, still)) / 2
        )
        return float((pull * kick).sum() / kick.square().mean() / len(states))

    in_a = context.own_states(pilot.homes[::2])
    size = abs(stiffness(in_a) - stiffness(result.arrays["transition_states"])) / 2
    text = (
        "The equilibrium of this integrator is Boltzmann's only to order dt, so this time may "
        f"differ from that of the chain by about {size:.1%}. transition_time has no such error."
    )
    if size > max(2 * result.rel_error, 0.02):
        return with_warnings(result, Caveat("first-order-equilibrium", f"{text} Or lower dt."))
    return replace(result, notes=[*result.notes, text])
