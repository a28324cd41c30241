"""Fits a committor to bursts, whose targets follow the network as it changes."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.nn.utils import parameters_to_vector

from torchrare import policy
from torchrare.committor.bursts import Bursts
from torchrare.committor.losses import LINEAR_BEYOND, log_space_terms
from torchrare.committor.network import Committor, Perceptron
from torchrare.committor.optimiser import adam, adam_schedule
from torchrare.committor.points import Points
from torchrare.errors import TorchrareError
from torchrare.jobs import ranks


class Examples(Protocol):
    """Inputs of the network, with targets for log sigmoid(side × logit)."""

    inputs: Tensor
    side: Tensor
    weights: Tensor

    def log_targets(self) -> Tensor:
        """The targets, given the network as it is now."""


class _Guesses:
    """The finite ones of some rough values of log q."""

    def __init__(self, committor: Committor, points: Points, log_q: Tensor) -> None:
        known = log_q.isfinite().nonzero()[:, 0]
        known = known[:: max(1, len(known) // policy.GUESSES)]
        inputs = committor.inputs(points[known].states, points[known].index).float()
        finite = inputs.isfinite().all(1)
        self.inputs = inputs[finite]
        self._log_q = log_q[known].clamp(max=policy.HIGHEST_GUESS).to(inputs)[finite]
        self.side = self.weights = torch.ones_like(self._log_q)

    def log_targets(self) -> Tensor:
        return self._log_q


class BurstExamples:
    """Bursts with their features computed once, and the network's errors before it saw them.

    Attributes:
        log_ratios: log(w h(end) / h(start)) for each burst, (n, k). Ideally the ratios average 1.
    """

    def __init__(self, committor: Committor, bursts: Bursts) -> None:
        ends = bursts.end_points()
        self.inputs = committor.inputs(bursts.states, bursts.index).float()
        self.side = bursts.side.float()
        self.weights = torch.ones_like(self.side)
        self._committor = committor
        self._end_inputs = committor.inputs(ends.states, ends.index).float()
        self._bursts = bursts._replace(
            side=self.side, outcome=bursts.outcome.float(), states=self.side, ends=self.side
        )
        self._first_log_h = self._bursts.log_h(committor.logit_of_inputs(self.inputs))
        self.log_ratios = self._bursts.log_samples(self._end_logit()) - self._first_log_h[:, None]

    def log_targets(self) -> Tensor:
        return self._bursts.log_targets(self._end_logit(), self._first_log_h)

    def _end_logit(self) -> Tensor:
        parts = self._end_inputs.split(2**13 if self.inputs.is_cpu else 2**20)  # To stay in cache.
        return torch.cat([self._committor.logit_of_inputs(part) for part in parts])


def fit(committor: Committor, examples: Sequence[Examples], seed: int, rough: bool = False) -> None:
    """Lower the log-space loss, with new targets at each iteration.

    `rough` targets are logarithms with errors of either sign, and take the squared error instead.
    """
    network = committor.network
    size = sum(parameter.numel() for parameter in network.parameters())
    if isinstance(network, Perceptron) and size <= policy.MOST_PARAMETERS:
        _gauss_newton(committor, network, examples, rough)
    else:
        _descend(committor, examples, seed, rough)


def fit_guesses(committor: Committor, points: Points, log_q: Tensor, seed: int) -> None:
    """Give a new committor its range and its first shape, from rough values of log q."""
    guesses = _Guesses(committor, points, log_q)
    targets = guesses.log_targets()
    committor.gain.fill_(max(1.0, -float(targets.min()) / policy.OUTPUT_RANGE))
    if isinstance(committor.network, Perceptron):
        committor.network.biases[-1].fill_(float(targets.mean() / committor.gain))
    fit(committor, [guesses], seed, rough=True)


def _losses(log_h: Tensor, log_target: Tensor, rough: bool) -> Tensor:
    return (log_target - log_h) ** 2 / 2 if rough else log_space_terms(log_h, log_target)


def _joined(examples: Sequence[Examples]) -> Iterator[Tensor]:
    for name in ("inputs", "side", "weights"):
        yield torch.cat([getattr(part, name) for part in examples])


def _gauss_newton(
    committor: Committor, network: Perceptron, examples: Sequence[Examples], rough: bool
) -> None:
    """Levenberg-Marquardt, which fits a small network in tens of steps where Adam takes 1e4."""
    inputs, side, weights = _joined(examples)
    weights = weights / weights.sum()
    worth = policy.GUESSES_WORTH if rough else policy.BURST_WORTH * len(inputs)
    parameters = list(network.parameters())
    sizes = [parameter.numel() for parameter in parameters]

    def evaluate(vector: Tensor) -> Tensor:
        for parameter, values in zip(parameters, vector.split(sizes), strict=True):
            parameter.copy_(values.view_as(parameter))
        return logsigmoid(side * committor.logit_of_inputs(inputs))

    vector, damping = parameters_to_vector(parameters), policy.FIRST_DAMPING
    log_h = evaluate(vector)
    for iteration in range(policy.FIT_ITERATIONS):
        log_target = torch.cat([part.log_targets() for part in examples])
        error = (log_target - log_h).clamp(max=LINEAR_BEYOND)
        pull = log_target - log_h if rough else error.expm1()  # Minus the loss's slope.
        noise = weights @ pull.square().clamp(max=policy.WILD_PULL**2)
        decay = _prior(network, len(vector), not rough) * (noise + policy.LEAST_PULL_NOISE) / worth
        # This curvature would close each error in one step. Newton's would take one for each unit.
        secant = torch.where((error == 0) | rough, 1.0, pull / error)
        root = (weights * secant.clamp(min=1e-12)).sqrt()  # It is 0 where a target is.
        slope = -side * torch.expm1(log_h) * committor.gain.float() * root
        jacobian = network.jacobian(inputs).mul_(slope[:, None])
        gradient = (-weights * pull / root) @ jacobian + decay * vector
        if iteration % 2 == 0:
            curvature = _gram(jacobian).double()
        before = weights @ _losses(log_h, log_target, rough) + decay @ vector**2 / 2
        for _ in range(policy.DAMPING_TRIALS):
            factor, failed = torch.linalg.cholesky_ex(curvature + (decay + damping).diag())
            trial = vector - torch.cholesky_solve(gradient.double()[:, None], factor)[:, 0].float()
            log_h = evaluate(trial)
            after = weights @ _losses(log_h, log_target, rough) + decay @ trial**2 / 2
            if (failed == 0) & (after < before):
                vector, damping = trial, damping / policy.DAMPING_FALL
                break
            damping *= policy.DAMPING_RISE
        else:
            evaluate(vector)
            return


def _gram(matrix: Tensor) -> Tensor:
    """matrixᵀ matrix, without computing the lower corner twice."""
    left, right = matrix.tensor_split(2, 1)
    top = left.T @ matrix
    bottom = torch.cat([top[:, left.shape[1] :].T, right.T @ right], 1)
    return torch.cat([top, bottom])


def _prior(network: Perceptron, size: int, sparse: bool) -> Tensor:
    """The precision of a normal prior on each parameter, which keeps noise out of the fit.

    If `sparse`, it grows on inputs that are little used, and so removes them: a slope along a
    coordinate that does not matter is pure noise in the weights of guided paths.
    """
    first = network.weights[0]
    precision = first.new_full((size,), policy.RIDGE)
    if sparse:
        use = first.square().sum(0)
        least = policy.LEAST_USE * use.max().clamp(min=1)  # So that an input can always come back.
        precision[: first.numel()] += (policy.SPARSITY / (use + least)).repeat(len(first))
    return precision


def _descend(committor: Committor, examples: Sequence[Examples], seed: int, rough: bool) -> None:
    """Adam on minibatches. Several ranks share each of them, through Lightning's DDP."""
    inputs, side, weights = _joined(examples)
    generator, total = (
        torch.Generator().manual_seed(seed),
        policy.FIT_ITERATIONS * policy.ADAM_STEPS,
    )
    draws = torch.multinomial(weights.cpu(), total * policy.ADAM_BATCH, True, generator=generator)
    team = ranks.current()
    batches = list(enumerate(draws.view(total, -1)[:, team.rank :: team.size].to(inputs.device)))
    log_target = torch.empty_like(side)

    def loss(committor: Committor, batch: tuple[int, Tensor]) -> Tensor:
        step, chosen = batch
        if step % policy.ADAM_STEPS == 0:
            with torch.no_grad():
                log_target.copy_(torch.cat([part.log_targets() for part in examples]))
        log_h = logsigmoid(side[chosen] * committor.logit_of_inputs(inputs[chosen]))
        return _losses(log_h, log_target[chosen], rough).mean()

    if not any(parameter.requires_grad for parameter in committor.network.parameters()):
        raise TorchrareError(
            "network has no parameter that requires a gradient: nothing can learn."
        )
    if team.size > 1:
        from torchrare.committor.training import fit_on_ranks

        fit_on_ranks(committor, loss, batches, team)
        return
    optimiser = adam(committor.network, policy.ADAM_RATE)
    for batch in batches:
        optimiser.param_groups[0]["lr"] = policy.ADAM_RATE * adam_schedule(batch[0], total)
        with torch.enable_grad():
            loss(committor, batch).backward()
        optimiser.step()
        optimiser.zero_grad()
