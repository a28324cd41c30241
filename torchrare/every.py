"""An importance function that is read only at some steps."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchrare import checks as check


@dataclass(frozen=True, eq=False)
class Every:
    """`xi`, which splitting then reads only at the steps 0, `steps`, 2 `steps`, ... of a path.

    Between them a path sets no new level, while A, B and the horizon are tested at every step. So
    estimates stay unbiased, and a costly ξ costs `steps` times less. Called, it is `xi`.

    Args:
        steps: Keep it well below the steps that a path takes to fall back to A. Otherwise many
            paths tie, and the variance grows.
        xi: A function of states, or of states and their step index; or a `Committor`.
    """

    steps: int
    xi: Callable[..., Tensor]

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", check.step_count("The steps of Every", self.steps))
        check.function("The xi of Every", self.xi)
        if isinstance(self.xi, Every):
            object.__setattr__(self, "xi", self.xi.xi)
        # Methods tell by its signature whether a function wants the step index.
        names = ("states", "index")[: max(1, check.required_arguments(self.xi))]
        parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names]
        object.__setattr__(self, "__signature__", inspect.Signature(parameters))

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self.xi(*arguments)
