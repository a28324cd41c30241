"""How much of the committor the invariant features know, and what they cost.

    python scripts/validate_invariants.py [lj7] [lj6] [dimer] [nucleation] [ring] [spins]

States come from the reactive paths of AMS, and their committor from shooting. A logistic regression
on the features is tested on held-out states, beside one on the rough ξ. The errors are RMS errors
of q without the noise of the shots. A part fails unless the features beat ξ.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from parts import run_parts
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import torchrare as tr
from torchrare.committor import invariant_features, validate_by_shooting
from torchrare.dynamics.forces import gradient
from torchrare.engine.backends import open_engine
from torchrare.engine.noise import run_keys
from torchrare.engine.process import Process

sys.path.append(str(Path(__file__).parent.parent / "tests" / "committor"))
from symmetric_problems import field, ising, mean

Function = Callable[[Tensor], Tensor]
Case = tuple[tr.Transition, Function, int]  # With a rough ξ, and the steps between frames.
STATES, SHOTS, FOLDS = 600, 16, 5


def lj7() -> Case:
    study = tr.systems.lj7()
    return study.problem, study.xi, 200


def lj6() -> Case:
    """Six Lennard-Jones spheres, from the octahedron to the other minimum, which is longer."""
    first, second = torch.triu_indices(6, 6, 1)

    def squares(x: Tensor) -> Tensor:
        return (x[:, first] - x[:, second]).square().sum(2)

    def energy(x: Tensor) -> Tensor:
        wall = (x - x.mean(1, keepdim=True)).square().sum(2).clamp(min=4).sqrt() - 2
        return 4 * (squares(x) ** -6 - squares(x) ** -3).sum(1) + 50 * wall.square().sum(1)

    def spread(x: Tensor) -> Tensor:
        """Of the number of contacts: 4 each in the octahedron, and 3, 4 or 5 in the other."""
        contacts = 1 / (1 + (torch.cdist(x, x) / 1.4) ** 16)
        return contacts.sum(2).var(1, correction=0)

    start = 0.79 * torch.cat([torch.eye(3), -torch.eye(3)])
    start[0, 1], start[1, 0] = -0.12, -0.12
    dynamics = tr.Overdamped(energy, beta=8, dt=5e-4)
    problem = tr.Transition(dynamics, start, lambda x: spread(x) < 0.002, lambda x: spread(x) > 0.5)
    return problem, spread, 10


def dimer() -> Case:
    study = tr.systems.wca_dimer(particles=16, dimension=2, density=0.7)
    return study.problem, study.xi, 20


def nucleation() -> Case:
    study = tr.systems.nucleation(size=32, beta=5.5)
    return study.problem, study.xi, 5


def ring() -> Case:
    return field(48, beta=14), mean, 4


def spins() -> Case:
    return replace(ising(24, beta=0.6), in_a=lambda s: mean(s) < -0.98), mean, 2


def undecided(problem: tr.Transition, xi: Function, states: Tensor) -> Tensor:
    """The states in the range of ξ where a pilot's shots went both ways."""
    ranks = torch.linspace(0, 1, 120) ** 2 * (len(states) - 1)
    pilot = states[xi(states).argsort()[ranks.long()]]
    hits, levels = validate_by_shooting(problem, xi, pilot, shots=4).hits, xi(pilot)
    low, high = levels[hits > 0].quantile(0.02), levels[hits < 4].quantile(0.98)
    return states[(xi(states) > low) & (xi(states) < high)]


def held_out_error(inputs: Tensor, observed: Tensor) -> float:
    inputs = inputs.reshape(len(inputs), -1).double()
    inputs = (inputs - inputs.mean(0)) / inputs.std(0).clamp(min=1e-9)
    predicted = torch.zeros_like(observed)
    for fold in range(FOLDS):
        held = torch.arange(len(inputs)) % FOLDS == fold
        predicted[held] = regression(inputs[~held], observed[~held])(inputs[held])
    noise = observed * (1 - observed) / (SHOTS - 1)
    return max(0.0, float(((predicted - observed).square() - noise).mean())) ** 0.5


def regression(inputs: Tensor, observed: Tensor) -> Function:
    weights = inputs.new_zeros(1 + inputs.shape[1], requires_grad=True)
    optimiser = torch.optim.LBFGS([weights], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        logit = weights[0] + inputs @ weights[1:]
        misfit = SHOTS * binary_cross_entropy_with_logits(logit, observed, reduction="sum")
        (total := misfit + 0.2 * weights[1:].square().sum()).backward()
        return total.detach()

    optimiser.step(loss)
    return lambda x: torch.sigmoid(weights[0] + x @ weights[1:]).detach()


def step_seconds(problem: tr.Transition, states: Tensor, xi: Function | None) -> float:
    """The CPU time of one fused step with `xi`, at best in five tries."""
    engine = open_engine(Process(problem.dynamics, xi=xi), states[0], backend="fused")
    steps, times = 2**16 // states[0].numel(), []
    for _ in range(5):
        paths = engine.spawn(states[:64], run_keys(0, range(64), engine.device), torch.zeros(64))
        began = time.process_time()
        engine.complete(paths, until=steps)
        times.append((time.process_time() - began) / (64 * steps))
    return min(times)


def check(case: Callable[[], Case]) -> bool:
    problem, xi, thin = case()
    found = tr.ams(problem, xi, replicas=40, kill=10, runs=12, keep_paths=True, thin=thin)
    assert found.paths is not None and problem.in_a is not None
    states = found.paths.states.unique(dim=0)
    states = states[~problem.in_a(states) & ~problem.in_b(states)]
    states = states[torch.randperm(len(states), generator=torch.Generator().manual_seed(0))]
    began = time.process_time()
    features = invariant_features(problem, states[:2048])
    choosing = time.process_time() - began
    assert features is not None

    tested = undecided(problem, xi, states)[:STATES]
    observed = validate_by_shooting(problem, xi, tested, shots=SHOTS).observed
    rough, error = (held_out_error(inputs(tested), observed) for inputs in (xi, features))
    committor = tr.Committor(tested, features=features).requires_grad_(False)
    plain, value, slope = (
        step_seconds(problem, tested, one)
        for one in (None, committor, lambda x: gradient(committor, x, "q").flatten(1).norm(dim=1))
    )
    print(
        f"{case.__name__}: {features}, chosen in {choosing:.2f} s\n  error of q on {len(tested)} "
        f"states: {rough:.3f} from ξ, {error:.3f} from the features\n  a committor costs "
        f"{value / plain - 1:.1f} steps, and its gradient {slope / plain - 1:.1f}",
        flush=True,
    )
    return error < rough


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The runs of AMS are too small for their error bars.
    cases = (lj7, lj6, dimer, nucleation, ring, spins)
    run_parts({case.__name__: partial(check, case) for case in cases}, __doc__)
