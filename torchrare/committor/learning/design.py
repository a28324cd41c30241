"""What a committor that is to be learned reads, and the network that it has."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrare import policy
from torchrare.committor.invariants import invariant_features
from torchrare.committor.learning.scales import depends_on_time
from torchrare.committor.network import DEFAULT_HIDDEN, Committor, check_architecture
from torchrare.committor.points import Points
from torchrare.engine.probe import blaming
from torchrare.problems import Transition


class Design:
    """The arguments `features`, `network` and `hidden` of `learn_committor`."""

    def __init__(
        self,
        problem: Transition,
        features: Callable[[Tensor], Tensor] | None = None,
        network: nn.Module | None = None,
        hidden: Sequence[int] = DEFAULT_HIDDEN,
    ) -> None:
        self.problem, self.network = problem, network
        self.features = problem.dynamics.features if features is None else features
        self.widths = check_architecture(self.features, network, hidden)

    def narrowed(self) -> "Design":
        """The same with a smaller default network, which is fitted three times as fast."""
        return Design(self.problem, self.features, self.network, policy.BRIEF_HIDDEN)

    def committor(self, points: Points, seed: int, choose_features: bool = True) -> Committor:
        """A new one, scaled to `points`. Unless the user chose, their symmetries set its inputs."""
        problem, features, place = self.problem, self.features, points.states.device
        if choose_features and features is None and self.network is None:
            features = invariant_features(problem, points.states)
        with blaming("features or network", points.states):
            committor = Committor(
                points.states,
                features=features,
                network=self._copy(place),
                hidden=self.widths or (),
                index=points.index if depends_on_time(problem, place) else None,
                horizon=problem.horizon,
                seed=seed,
            ).eval()
            committor.logit(points.states)
        return committor

    def restored(self, stored: dict[str, Any], device: torch.device) -> Committor:
        """The frozen committor of `Committor.to_stored`."""
        committor = Committor.from_stored(stored, self.features, self._copy(device))
        return committor.to(device).requires_grad_(False)

    def fits(self, starts: Points, stored: dict[str, Any]) -> bool:
        """Whether weights that another release trained suit today's states and features."""
        now = self.committor(starts, 0, choose_features=False).to_stored()
        if stored.get("invariants") and not now["features"]:  # It brings its own.
            return all(stored[name] == now[name] for name in ("state_shape", "network", "timed"))
        same_inputs = stored["weights"]["center"].shape == now["weights"]["center"].shape
        names = ("state_shape", "features", "network", "timed")
        return same_inputs and all(stored[name] == now[name] for name in names)

    def _copy(self, device: torch.device) -> nn.Module | None:
        return None if self.network is None else copy.deepcopy(self.network).to(device)
