"""Fits a committor to bursts, whose targets follow the network as it changes."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.nn.utils import parameters_to_vector

from torchrare.committor.bursts import Bursts
from torchrare.committor.losses import LINEAR_BEYOND, log_space_terms
from torchrare.committor.network import Committor, Perceptron
from torchrare.committor.optimiser import ADAM_RATE, adam, adam_schedule
from torchrare.committor.rows import Points
from torchrare.errors import TorchrareError
from torchrare.jobs import ranks

_MOST_PARAMETERS = 1600  # Beyond this, a Gauss-Newton step costs more than it gains.
_ITERATIONS = 8  # Each has new targets.
_ADAM_STEPS, _ADAM_BATCH = 60, 512  # These stand for one iteration.
_RIDGE, _SPARSITY = 0.5, 4.0
_GUESSES_WORTH = 50  # The guesses of one run share their errors, so they count as few examples.


class Examples(Protocol):
    """Inputs of the network, with targets for log sigmoid(side × logit)."""

    inputs: Tensor
    side: Tensor
    weights: Tensor
    rough: Tensor  # Where the target is itself a logarithm with errors of either sign.
    worth: float  # How many independent examples these are.

    def log_targets(self) -> Tensor:
        """The targets, given the network as it is now."""


class Guesses:
    """The finite ones of some rough values of log q, with a total `weight`."""

    def __init__(
        self, committor: Committor, points: Points, log_q: Tensor, weight: float = 1.0
    ) -> None:
        known = log_q.isfinite().nonzero()[:, 0]
        known = torch.cat([known[:1], known[:: max(1, len(known) // 1024)]])
        inputs = committor.inputs(points[known].states, points[known].index).float()
        finite = inputs.isfinite().all(1)
        self.inputs, self._log_q = inputs[finite], log_q[known].clamp(max=-0.2).to(inputs)[finite]
        self.side = torch.ones_like(self._log_q)
        self.weights = self.side * weight / len(self.side)
        self.rough = self.side > 0
        self.worth: float = _GUESSES_WORTH

    def log_targets(self) -> Tensor:
        return self._log_q


class BurstExamples:
    """Bursts with their features computed once, and the network's errors before it saw them.

    Attributes:
        log_ratios: log(w h(end) / h(start)) for each burst, (n, k). Ideally the ratios average 1.
    """

    def __init__(self, committor: Committor, bursts: Bursts, weights: Tensor) -> None:
        ends = bursts.end_points()
        self.inputs = committor.inputs(bursts.states, bursts.index).float()
        self.side, self.weights = bursts.side.float(), weights.float()
        self.rough = self.side == 0
        self.worth: float = len(weights) / 2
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


def fit(committor: Committor, examples: Sequence[Examples], seed: int) -> None:
    """Lower the log-space loss, with new targets at each iteration."""
    network = committor.network
    size = sum(parameter.numel() for parameter in network.parameters())
    if isinstance(network, Perceptron) and size <= _MOST_PARAMETERS:
        _gauss_newton(committor, network, examples)
    else:
        _descend(committor, examples, seed)


def fit_guesses(committor: Committor, points: Points, log_q: Tensor, seed: int) -> None:
    """Give a new committor its range and its first shape, from rough values of log q."""
    guesses = Guesses(committor, points, log_q)
    targets = guesses.log_targets()
    committor.gain.fill_(max(1.0, -float(targets.min()) / 4))
    if isinstance(committor.network, Perceptron):
        committor.network.biases[-1].fill_(float(targets.mean() / committor.gain))
    fit(committor, [guesses], seed)


def _losses(log_h: Tensor, log_target: Tensor, rough: Tensor) -> Tensor:
    return torch.where(rough, (log_target - log_h) ** 2 / 2, log_space_terms(log_h, log_target))


def _joined(examples: Sequence[Examples]) -> Iterator[Tensor]:
    for name in ("inputs", "side", "weights", "rough"):
        yield torch.cat([getattr(part, name) for part in examples])


def _gauss_newton(committor: Committor, network: Perceptron, examples: Sequence[Examples]) -> None:
    """Levenberg-Marquardt, which fits a small network in tens of steps where Adam takes 1e4."""
    inputs, side, weights, rough = _joined(examples)
    weights = weights / weights.sum()
    worth = sum(part.worth for part in examples)
    parameters = list(network.parameters())
    sizes = [parameter.numel() for parameter in parameters]

    def evaluate(vector: Tensor) -> Tensor:
        for parameter, values in zip(parameters, vector.split(sizes), strict=True):
            parameter.copy_(values.view_as(parameter))
        return logsigmoid(side * committor.logit_of_inputs(inputs))

    vector, damping = parameters_to_vector(parameters), 1e-3
    log_h = evaluate(vector)
    for iteration in range(_ITERATIONS):
        log_target = torch.cat([part.log_targets() for part in examples])
        error = (log_target - log_h).clamp(max=LINEAR_BEYOND)
        pull = torch.where(rough, log_target - log_h, error.expm1())  # Minus the loss's slope.
        noise = weights @ pull.square().clamp(max=4)
        decay = _prior(network, len(vector), worth > _GUESSES_WORTH) * (noise + 1e-3) / worth
        # This curvature would close each error in one step. Newton's would take one for each unit.
        secant = torch.where(rough | (error == 0), 1.0, pull / error)
        root = (weights * secant.clamp(min=0.15)).sqrt()
        slope = -side * torch.expm1(log_h) * committor.gain.float() * root
        jacobian = network.jacobian(inputs).mul_(slope[:, None])
        gradient = (-weights * pull / root) @ jacobian + decay * vector
        if iteration % 2 == 0:
            curvature = _gram(jacobian).double()
        before = weights @ _losses(log_h, log_target, rough) + decay @ vector**2 / 2
        for _ in range(8):
            factor, failed = torch.linalg.cholesky_ex(curvature + (decay + damping).diag())
            trial = vector - torch.cholesky_solve(gradient.double()[:, None], factor)[:, 0].float()
            log_h = evaluate(trial)
            after = weights @ _losses(log_h, log_target, rough) + decay @ trial**2 / 2
            if (failed == 0) & (after < before):
                vector, damping = trial, max(damping / 3, 1e-6)
                break
            damping *= 5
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
    precision = first.new_full((size,), _RIDGE)
    if sparse:
        use = first.square().sum(0)
        least = 1e-3 * use.max().clamp(min=1)  # So that an input can always come back.
        precision[: first.numel()] += (_SPARSITY / (use + least)).repeat(len(first))
    return precision


def _descend(committor: Committor, examples: Sequence[Examples], seed: int) -> None:
    """Adam on minibatches. Several ranks share each of them, through Lightning's DDP."""
    inputs, side, weights, rough = _joined(examples)
    generator, total = torch.Generator().manual_seed(seed), _ITERATIONS * _ADAM_STEPS
    draws = torch.multinomial(weights.cpu(), total * _ADAM_BATCH, True, generator=generator)
    team = ranks.current()
    batches = list(enumerate(draws.view(total, -1)[:, team.rank :: team.size].to(inputs.device)))
    log_target = torch.empty_like(side)

    def loss(committor: Committor, batch: tuple[int, Tensor]) -> Tensor:
        step, rows = batch
        if step % _ADAM_STEPS == 0:
            with torch.no_grad():
                log_target.copy_(torch.cat([part.log_targets() for part in examples]))
        log_h = logsigmoid(side[rows] * committor.logit_of_inputs(inputs[rows]))
        return _losses(log_h, log_target[rows], rough[rows]).mean()

    if not any(parameter.requires_grad for parameter in committor.network.parameters()):
        raise TorchrareError(
            "network has no parameter that requires a gradient: nothing can learn."
        )
    if team.size > 1:
        from torchrare.committor.training import fit_on_ranks

        fit_on_ranks(committor, loss, batches, team)
        return
    optimiser = adam(committor.network, ADAM_RATE)
    for batch in batches:
        optimiser.param_groups[0]["lr"] = ADAM_RATE * adam_schedule(batch[0], total)
        with torch.enable_grad():
            loss(committor, batch).backward()
        optimiser.step()
        optimiser.zero_grad()
