"""Tries the user's functions once, on a few states, so that mistakes surface at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchrare.devices import repeatable
from torchrare.engine import noise
from torchrare.engine.process import Process
from torchrare.errors import Caveat, TorchrareError

PROBE_ROWS = 13  # Unlikely to equal a dimension, which would hide a wrong axis.
# A state of so many numbers may have a million pairs, so that each row takes a while.
_MANY_NUMBERS, _VERY_MANY_NUMBERS = 512, 1536


def probe_rows(state: Tensor) -> int:
    """On how many states like this one the user's functions are tried."""
    numbers = state.numel()
    return PROBE_ROWS if numbers < _MANY_NUMBERS else 5 if numbers < _VERY_MANY_NUMBERS else 2


@contextmanager
def blaming(name: str, states: Tensor) -> Iterator[None]:
    """Turn an exception in the user's function `name` into an error that says what it was given."""
    try:
        yield
    except (TorchrareError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        raise TorchrareError(
            f"{name} raised {type(error).__name__}: {error}\nIt was given a batch of states of "
            f"shape {tuple(states.shape)}, {states.dtype}, on {states.device}. The first axis is "
            "the batch; tensors and modules that it uses need that dtype and device."
        ) from error


def probe_inputs(process: Process, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A tally, a clock and a key for each of `states`."""
    rows, device = len(states), states.device
    tally = torch.zeros((rows, process.tallies), dtype=torch.float64, device=device)
    clock = torch.zeros(rows, dtype=torch.int32, device=device)
    return tally, clock, noise.run_keys(0, range(rows), device)


def outside_sets(process: Process, states: Tensor, otherwise: Tensor) -> Tensor:
    """As many of `states` as `otherwise` has, all outside A and B; or else `otherwise`.

    In the sets a step need not be defined. They are given no more states than that at once.
    """
    rows, outside = len(otherwise), states[:0]
    for part in states.split(rows):
        with blaming("in_a or in_b", part):
            in_a, in_b = process.sets(part.clone())
        if len(outside := torch.cat([outside, part[~(in_a | in_b)]])) >= rows:
            break
    if not len(outside):
        return otherwise
    return outside[torch.arange(rows, device=states.device) % len(outside)]


def probe(process: Process, starts: Tensor) -> list[str]:
    """Raise if a function has the wrong shape or type, or mixes replicas. Return warnings."""
    noise_shape = process.dynamics.noise_shape_for(tuple(starts.shape[1:]))
    tally, clock, key = probe_inputs(process, starts)
    draws = noise.normal(key, clock, noise_shape, starts.dtype)
    states, warnings = starts.clone(), []

    def step(x: Tensor) -> Tensor:
        return process.step(x, tally[: len(x)], draws[: len(x)], clock[: len(x)])[0]

    if not process.dynamics.black_box:
        with blaming("The dynamics", starts):
            moved = step(states)
            if not torch.equal(states, starts):
                raise TorchrareError("The dynamics changed its input in place. Work on a copy.")
        states = moved if torch.isfinite(moved).all() else states
        going_on = outside_sets(process, states, otherwise=starts)
        with blaming("The dynamics", starts):
            warnings += check_independence("The dynamics", step, going_on)
    functions: dict[str, Callable[[Tensor], Tensor]] = {
        "in_a or in_b": lambda x: torch.stack(process.sets(x), 1),
        "xi": lambda x: process.importance(x, clock[: len(x)]),
    }
    for name, function in functions.items():
        with blaming(name, states):
            warnings += check_independence(name, function, states)
    return warnings + _rounding_warnings(process, states, clock)


def _rounding_warnings(process: Process, states: Tensor, clock: Tensor) -> list[str]:
    """Levels have the dtype of the states, which can flatten a float64 ξ such as a committor."""
    if process.xi is None or states.dtype == torch.float64:
        return []
    given = process.xi(states, clock.long()) if process.timed_xi else process.xi(states)
    if given.dtype != torch.float64 or 2 * len(given.float().unique()) > len(given.unique()):
        return []
    return [
        Caveat(
            "rounded-levels",
            "xi is float64, but levels are float32 like the states, and rounding makes its "
            "values near the start equal. Use its logarithm, remove its offset, or give a "
            "float64 start, as a torch tensor: a list or a NumPy array does not keep float64.",
        )
    ]


def check_independence(
    name: str, function: Callable[[Tensor], Tensor], states: Tensor
) -> list[str]:
    """Raise if `function` alters its input or mixes replicas. Return a warning if it is random."""
    with repeatable(states.device):
        return _check_independence(name, function, states)


def _check_independence(
    name: str, function: Callable[[Tensor], Tensor], states: Tensor
) -> list[str]:
    given = states.clone()
    whole = function(given).double()
    if not torch.equal(given, states):
        raise TorchrareError(f"{name} changed its input in place. Work on a copy.")
    if not torch.allclose(whole, function(given).double(), rtol=1e-4, atol=1e-7, equal_nan=True):
        return [
            Caveat(
                "own-randomness",
                f"{name} draws random numbers of its own, so the seed does not fix the result. "
                "Use the noise argument of the step, and put networks in eval() mode.",
            )
        ]
    part = function(given[: min(3, len(given) - 1)]).double()
    tolerance = 1e-4 * float(whole.nan_to_num(0, 0, 0).abs().max()) + 1e-5
    if not torch.allclose(whole[: len(part)], part, rtol=0, atol=tolerance, equal_nan=True):
        raise TorchrareError(
            f"{name} mixes the replicas: its value for one state depends on the rest of the "
            "batch. Reduce over the other axes only, as in x.sum(1), and put networks in "
            "eval() mode."
        )
    return []
