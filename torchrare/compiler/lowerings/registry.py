"""The table of lowerings.

A lowering takes the arguments of an ATen operator, with a `Value` for each tensor, and returns a
`Value` or a tuple of them. It serves all overloads and the in-place form. The tracer converts the
result to the dtype and shape of the real one. Trailing results may be left out, such as the
gradients of weights: code that uses them is refused.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from torchrare.compiler.graph import Builder
from torchrare.compiler.values import Value

Promotion = Literal["result", "operands", "none"]
_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Lowering:
    function: Callable[..., Any]
    promote: Promotion
    keep: tuple[int, ...]
    takes_operator: bool

    def __call__(
        self, operator: Any, builder: Builder, dtype: str | None, args: list, kwargs: dict
    ) -> Any:
        if dtype is not None:
            if isinstance(args[0], int | float):  # As in 2 ** x.
                args = [Value(builder, builder.constant(args[0], dtype), dtype), *args[1:]]
            args = [x if i in self.keep else _convert(x, dtype) for i, x in enumerate(args)]
        if self.takes_operator:
            kwargs = {**kwargs, "operator": operator}
        return self.function(*args, **kwargs)


LOWERINGS: dict[str, Lowering] = {}


def lowers(
    *names: str,
    promote: Promotion = "result",
    keep: tuple[int, ...] = (),
    takes_operator: bool = False,
) -> Callable[[_Function], _Function]:
    """Register a function as the lowering of the ATen operators `names`.

    Tensors are first converted to the dtype of the "result", to the common dtype of the first two
    "operands", or not at all. Those at the positions `keep`, such as masks, never are.
    """

    def register(function: _Function) -> _Function:
        for name in names:
            LOWERINGS[name] = Lowering(function, promote, keep, takes_operator)
        return function

    return register


def _convert(item: Any, dtype: str) -> Any:
    if isinstance(item, list):
        return [_convert(x, dtype) for x in item]
    return item.to(dtype) if isinstance(item, Value) else item
