"""Importance sampling from a given proposal, or around the design points."""

from typing import Any

import numpy as np
from scipy import special

from torchrare.errors import TorchrareError
from torchrare.progress import Progress, reporting
from torchrare.results.estimates import Estimate
from torchrare.static.averages import Budget, Controls, Report
from torchrare.static.context import Context
from torchrare.static.design_points import STARTS, find_design_points
from torchrare.static.functions import Function
from torchrare.static.inputs import Inputs, as_inputs
from torchrare.static.marginals import to_host
from torchrare.static.mixture import Component, Mixture, around
from torchrare.static.problems import Event, Problem
from torchrare.static.weighted import LawProposal, NormalProposal, Proposal, weighted_estimate


def importance_sampling(
    problem: Problem,
    proposal: Any = None,
    *,
    samples: int | None = None,
    rel_error: float | None = None,
    normalise: bool = False,
    log_target: Any = None,
    design: str = "random",
    runs: int | None = None,
    control: Any = None,
    control_mean: Any = None,
    coefficient: Any = None,
    scout: bool = True,
    seed: int = 0,
    device: Any = None,
    progress: Progress = False,
) -> Estimate:
    """E[f(X)] as the mean of f(Y) w(Y), with Y from a proposal q and w = p / q.

    Args:
        problem: An `Expectation` or an `Event`.
        proposal: Laws of x, given like the inputs. Or the result of `form`, `sorm` or
            `cross_entropy` on the same inputs, perhaps for a reduced model. By default, unit
            Gaussians around the design points of an event.
        normalise: Estimate Σ f w / Σ w, whose bias is of order 1/n.
        log_target: The log density of X up to a constant, as a function like f. It replaces that of
            the inputs, which become the default proposal, and implies `normalise`.
        scout: Spend a few thousand calls on looking for regions that the proposal misses.
        samples, rel_error, design, runs, control, control_mean, coefficient: As for `monte_carlo`.

    Returns:
        An estimate with the running estimate in `arrays`. Its `diagnostics` hold the
        "effective_sample_size" (Σw)² / Σw²; "effective_terms", the same for |f| w, which is the
        one that matters for a rare event; and their "tail_index", above 0.5 for infinite variance.
    """
    context = Context("importance_sampling", problem, seed, device)
    budget = Budget.checked(design, samples, runs, rel_error)
    controls = Controls(control, control_mean, coefficient, problem.numpy)
    normalise = bool(normalise) or log_target is not None
    if normalise and controls.functions:
        raise TorchrareError("Control variates need normalised densities: leave out normalise.")
    with reporting(progress) as report:
        chosen = _proposal(context, proposal, log_target, report)
        scout = bool(scout) and log_target is None
        result, settings = weighted_estimate(
            context, chosen, budget, controls, report, normalise=normalise, scout=scout
        )
    return context.finish(result, **settings, normalise=normalise)


def _proposal(context: Context, given: Any, log_target: Any, report: Report) -> Proposal:
    inputs, problem = context.inputs, context.problem
    if log_target is not None:
        if isinstance(given, Estimate):
            raise TorchrareError("With log_target, give the proposal as a list of laws.")
        law = inputs if given is None else _matching(inputs, as_inputs(given))
        return LawProposal(inputs, law, Function("log_target", log_target, problem.numpy or None))
    if given is None:
        if not isinstance(problem, Event):
            raise TorchrareError(
                "An expectation needs a proposal: give a list of laws, or use cross_entropy, which "
                "fits one."
            )
        found = find_design_points(context, problem, STARTS, report)
        mixture = _around(context, np.array([p.u for p in found.points]), found.origin_inside)
    elif not isinstance(given, Estimate):
        return LawProposal(inputs, _matching(inputs, as_inputs(given)))
    elif "proposal_means" in given.arrays:
        mixture = Mixture.from_arrays(given.arrays, context.device)
    elif "normal_design_points" in given.arrays:
        points = to_host(given.arrays["normal_design_points"])
        mixture = _around(context, points, given.diagnostics["beta"] <= 0)
    else:
        raise TorchrareError(
            f"A result of {given.method} holds no proposal. Use form, sorm or cross_entropy."
        )
    _same_size(inputs, mixture.means.shape[1])
    return NormalProposal(inputs, mixture)


def _around(context: Context, points: np.ndarray, origin_inside: bool) -> Mixture:
    if origin_inside:  # The likeliest failure is then the origin itself.
        return Mixture.of([Component(1.0, np.zeros(points.shape[1]))], context.device)
    log_masses = special.log_ndtr(-np.linalg.norm(points, axis=1))
    return Mixture.of(around(points, log_masses), context.device)


def _matching(inputs: Inputs, law: Inputs) -> Inputs:
    _same_size(inputs, law.dim)
    if law._discrete != inputs._discrete:
        raise TorchrareError(
            "The proposal must be discrete for the discrete inputs, and continuous for the others."
        )
    return law


def _same_size(inputs: Inputs, dim: int) -> None:
    if dim != inputs.dim:
        raise TorchrareError(
            f"The proposal has {dim} coordinates, but there are {inputs.dim} inputs. Give a law "
            "for each."
        )
