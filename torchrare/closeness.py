"""A first importance function, read from the way the set B is written."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrare.problems import StateFunction

_FAR = 1e30
_ABOVE = {"gt", "ge", "greater", "greater_equal"}
_BELOW = {"lt", "le", "less", "less_equal"}
_BOTH = {"and", "iand", "rand", "logical_and", "bitwise_and", "mul"}
_EITHER = {"or", "ior", "ror", "logical_or", "bitwise_or", "add"}
_NOT = {"invert", "logical_not", "bitwise_not"}
_VIEWS = {"getitem", "squeeze", "unsqueeze", "flatten", "reshape", "view"}


def closeness(inside: StateFunction) -> StateFunction:
    """A function of states that rises towards the set `inside`.

    It is the margin by which the set's comparisons hold: r - |x - c| for |x - c| < r, the worse of
    two margins for `&`, and the better for `|`. It is 0 for a set that is written otherwise.
    """

    def margin(states: Tensor) -> Tensor:
        with _Margins() as margins:
            member = inside(states)
        found = margins.of(member)
        return states.new_zeros(len(states)) if found is None else found.clamp(-_FAR, _FAR)

    return margin


class _Margins(TorchFunctionMode):
    """Gives each boolean tensor a number that is positive where it is true."""

    def __init__(self) -> None:
        super().__init__()
        # The tensors are kept, so that their ids are not reused.
        self._margins: dict[int, tuple[Tensor, Tensor]] = {}
        self._periods: dict[int, tuple[Tensor, Any]] = {}

    def of(self, condition: Any) -> Tensor | None:
        return self._margins.get(id(condition), (None, None))[1]

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").strip("_")
        if not isinstance(result, Tensor) or not args:
            return result
        if name in ("remainder", "mod") and len(args) == 2:
            self._periods[id(result)] = (result, args[1])
        elif result.dtype == torch.bool:
            margin = self._margin(func, name, args, kwargs or {})
            if margin is not None:
                self._margins[id(result)] = (result, margin)
        return result

    def _margin(self, func: Any, name: str, args: Sequence[Any], kwargs: dict) -> Tensor | None:
        if name in _ABOVE | _BELOW | {"eq", "isclose"} and len(args) > 1:
            left, right = (x * 1.0 for x in args[:2])
            if name in _BELOW and id(args[0]) in self._periods:  # An arc is near from both sides.
                period = self._periods[id(args[0])][1]
                return torch.maximum(torch.minimum(right - left, left), left - period)
            if name in _BELOW:
                return right - left
            return left - right if name in _ABOVE else -(left - right).abs()
        known = [m for m in map(self.of, args[:2]) if m is not None]
        if not known:
            return None
        if name in _BOTH:
            return _intersection(torch.stack(torch.broadcast_tensors(*known)), 0)
        if name in _EITHER:
            return torch.stack(torch.broadcast_tensors(*known)).amax(0)
        if name in ("all", "any"):
            axes = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis"))
            if axes is None:
                return None
            return _intersection(known[0], axes) if name == "all" else known[0].amax(axes)
        if name in _NOT:
            return -known[0]
        return func(known[0], *args[1:], **kwargs) if name in _VIEWS else None


def _intersection(margins: Tensor, axes: Any) -> Tensor:
    """Outside, the sum of the shortfalls, which rewards progress on any condition."""
    return margins.clamp(max=0).sum(axes) + margins.amin(axes).clamp(min=0)
