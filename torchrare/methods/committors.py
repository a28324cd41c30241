"""What methods need to know of a committor, which may be any function that gives logit q."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.engine import noise
from torchrare.engine.base import Engine
from torchrare.every import Every
from torchrare.storage.structure import parts_of

_TEST_PATHS, _TEST_STEPS = 32, 8


@runtime_checkable
class Learned(Protocol):
    """A committor that declares whether it passed the tests of its own learning."""

    @property
    def is_validated(self) -> bool: ...

    def __call__(self, *arguments: Tensor) -> Tensor: ...


def logit_at(committor: Callable[..., Tensor], states: Tensor, index: Tensor) -> Tensor:
    """The committor's logit at `states`, which are `index` steps from the start."""
    timed = check.required_arguments(committor) > 1
    logit = committor(states, index) if timed else committor(states)
    return check.per_state("committor", logit, states)


def has_validated_xi(engine: Engine, starts: Callable[[range], Tensor]) -> bool:
    """Whether ξ is a validated committor, or a function that holds one and keeps its order.

    Splitting sees only the order of ξ, so a lambda, `log_q` or a sigmoid must change nothing.
    """
    process = engine.process
    xi = process.xi.xi if isinstance(process.xi, Every) else process.xi
    held = [p for p in parts_of(xi) if isinstance(p, Learned) and p.is_validated]
    if not held or held[0] is xi:
        return bool(held)
    states = starts(range(1))[:_TEST_PATHS]
    key = noise.run_keys(0, range(len(states)), engine.device)
    paths = engine.spawn(states, key, key.new_zeros(len(key)))
    engine.complete(paths, until=_TEST_STEPS)
    levels = process.importance(paths.state, paths.clock)
    for committor in held:
        own = replace(process, xi=committor).importance(paths.state, paths.clock)
        rises = levels[torch.argsort(own)].diff()
        if (rises >= 0).all() and (rises > 0).any():
            return True
    return False
