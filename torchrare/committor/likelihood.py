"""Fits a committor to observed outcomes, and tests whether they were enough."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchrare import policy
from torchrare.committor.network import Committor
from torchrare.committor.observations import Observations
from torchrare.engine.probe import blaming
from torchrare.errors import Caveat, TorchrareError

_HELD_OUT = 5  # One group in so many.
_FIT_STEPS, _REFIT_STEPS = 120, 12  # Of L-BFGS: on fixed targets, and each time that they move.
_MOST_REFITS, _SETTLED = 256, 0.01  # The latter is an RMS change of q.
_FEWEST_ON_BARRIER = 20  # Independent outcomes at 0.2 < q < 0.8: they give q there to about 0.1.
_LEAST_SKILL = 0.02


def fit_observations(
    committor: Committor,
    frames: Tensor,
    data: Observations,
    anchors: Observations,
    generator: torch.Generator,
) -> None:
    """Train `committor` on `data` and `anchors`, and set its `history` and `warnings`."""
    groups, group = data.group.unique(return_inverse=True)
    is_held = torch.randperm(len(groups), generator=generator, device="cpu")[group] % _HELD_OUT == 1
    fit = _Fit(committor, frames, data + anchors)
    fit.solve(data[~is_held] + anchors)
    skill = fit.skill(data[is_held])
    drift = fit.solve(data + anchors)

    q = fit.q(data.frame)
    on_barrier = (q > 0.2) & (q < 0.8)
    worth = q.new_zeros(len(groups)).index_add(0, group[on_barrier], data.weight[on_barrier])
    seen = float(worth.clamp(max=1).sum())
    committor.history = {
        name: torch.tensor([value], dtype=torch.float64, device="cpu")
        for name, value in (("held_out_skill", skill), ("outcomes_on_barrier", seen))
    }
    committor.warnings = _doubts(skill, seen, drift)


class _Fit:
    """The network on the frames that `used` names, whose features are computed once."""

    def __init__(self, committor: Committor, frames: Tensor, used: Observations) -> None:
        self.committor, self.known = committor, torch.cat([used.frame, used.end]).unique()
        with torch.no_grad(), blaming("features", frames):
            self.inputs = torch.cat([committor.inputs(frames[x]) for x in self.known.split(4096)])
        if not self.inputs.isfinite().all():
            raise TorchrareError("The features are not finite at some frames. Mend or drop those.")
        self.parameters = [p for p in committor.network.parameters() if p.requires_grad]
        if not self.parameters:
            raise TorchrareError("network has no parameter that requires a gradient to learn with.")
        committor.gain.fill_(policy.OUTPUT_RANGE / 2)
        committor.eval()  # L-BFGS needs the same loss each time, which dropout would not give.

    def q(self, frame: Tensor) -> Tensor:
        with torch.no_grad():
            return self.committor.logit_of_inputs(self._inputs_at(frame)).sigmoid().float()

    def targets(self, data: Observations) -> Tensor:
        return torch.where(data.share.isnan(), self.q(data.end), data.share)

    def solve(self, data: Observations) -> float:
        """Fit until the targets stand still. Return by how much q was still drifting.

        A target that is q further on moves with the fit, and may creep. So q is compared with its
        values after half as many fits.
        """
        decided = ~data.share.isnan()
        self._descend(data[decided], _FIT_STEPS)
        drift, refits, earlier = 0.0 if decided.all() else math.inf, 0, self.q(data.frame)
        while drift > _SETTLED and refits < _MOST_REFITS:
            for _ in range(more := max(refits, 4)):
                self._descend(data, _REFIT_STEPS)
            now = self.q(data.frame)
            matters = now * (1 - now)  # Most frames may lie in the basins, where nothing changes.
            drift = float((matters @ (now - earlier) ** 2 / matters.sum()).sqrt())
            refits, earlier = refits + more, now
        return drift

    def skill(self, data: Observations) -> float:
        """The share of the entropy of the known outcomes that the network removes."""
        data = data[~data.share.isnan()]
        mean = (data.weight @ data.share / data.weight.sum()).expand_as(data.share)
        own, blind = (
            cross_entropy(q.logit(1e-6), data.share, data.weight)
            for q in (self.q(data.frame), mean)
        )
        return float(1 - own / blind) if len(data) and 0 < mean[0] < 1 else math.nan

    def _inputs_at(self, frame: Tensor) -> Tensor:
        return self.inputs[torch.searchsorted(self.known, frame)]

    def _descend(self, data: Observations, steps: int) -> None:
        """Minus the log likelihood, with a normal prior on the parameters."""
        inputs, targets, total = self._inputs_at(data.frame), self.targets(data), data.weight.sum()
        optimiser = torch.optim.LBFGS(
            self.parameters, max_iter=steps, history_size=12, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimiser.zero_grad()
            logit = self.committor.logit_of_inputs(inputs).float()
            prior = policy.RIDGE * sum(parameter.square().sum() for parameter in self.parameters)
            value = (cross_entropy(logit, targets, data.weight, reduction="sum") + prior) / total
            value.backward()
            return value.detach()

        optimiser.step(loss)
        optimiser.zero_grad()


def _doubts(skill: float, seen: float, drift: float) -> list[str]:
    doubts: list[str] = []
    if seen < _FEWEST_ON_BARRIER:
        text = (
            f"Only about {seen:.0f} independent outcomes begin where q is between 0.2 and 0.8, so "
            "the data hardly place the barrier. Add shots from there, or more transitions."
        )
        doubts.append(Caveat("few-outcomes", text))
    if skill < _LEAST_SKILL:
        text = (
            "The committor predicts held-out outcomes no better than a constant does. Give "
            "features that decide the transition, fewer of them, or more data."
        )
        doubts.append(Caveat("no-skill", text))
    if drift > 3 * _SETTLED:
        text = (
            f"q was still changing by {drift:.2g} when the fit ended, since it is carried only a "
            "few frames at a time. Use a longer lag or longer trajectories, or add shots."
        )
        doubts.append(Caveat("learning-unfinished", text))
    return doubts
