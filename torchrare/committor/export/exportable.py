"""What the exporters read of a `Committor`, which imports them."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor


class Exportable(Protocol):
    """See `Committor` for each member."""

    state_shape: tuple[int, ...]
    timed: bool
    features: Callable[[Tensor], Tensor] | None

    def logit(self, states: Tensor, index: Tensor | int = 0) -> Tensor: ...

    def inputs(self, states: Tensor, index: Tensor | int = 0) -> Tensor: ...

    def logit_of_features(self, raw: Tensor) -> Tensor: ...
