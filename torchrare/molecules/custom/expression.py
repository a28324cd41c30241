"""An expression of a custom force, as a list of torch operations. No text is ever executed."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules.custom.functions import (
    MEASURES,
    OPERATORS,
    STANDARD,
    Pointwise,
    tabulated,
)
from torchrare.molecules.custom.parser import ExpressionError, parse
from torchrare.molecules.openmm_access import global_parameters

_MOST_NODES = 100_000

# A name holds no space, so no text can call these.
_INTERNAL = {
    "minus ": Pointwise(1, torch.neg),
    "if true ": Pointwise(2, lambda test, x: torch.where(test != 0, x, x.detach())),
    "if false ": Pointwise(2, lambda test, x: torch.where(test != 0, x.detach(), x)),
}


class _Node(NamedTuple):
    """A call on earlier nodes, or a leaf, which has no arguments: a number or a variable."""

    head: float | str
    arguments: tuple[int, ...] = ()


class Expression:
    """Call it on a tensor for each of its `variables`; all must broadcast to (items, replicas).

    Args:
        force: It gives the global parameters, at their default values, and the tables.
        text: The expression.
        fixed: The names of parameters.
        moving: The names of variables that follow the state.
        functions: Those that this kind of force adds.
        points: The letter that names a point, if `distance(p1, p2)` and the like are allowed.

    Attributes:
        variables: The names that it reads.
    """

    def __init__(
        self,
        force: Any,
        text: str,
        fixed: Collection[str],
        moving: Collection[str],
        functions: Mapping[str, Pointwise] | None = None,
        points: str = "",
    ) -> None:
        constants = global_parameters(force)
        self._functions = (
            STANDARD | tabulated(force) | dict(functions or {}) | OPERATORS | _INTERNAL
        )
        graph = _Graph(constants, set(moving), self._functions, points)
        known = [*moving, *fixed, *constants]
        try:
            self._nodes = graph.needed_by(parse(text, graph))
            leaves = [node.head for node in self._nodes.values() if not node.arguments]
            self.variables = [name for name in leaves if isinstance(name, str)]
            if unknown := [name for name in self.variables if name not in known]:
                raise ExpressionError(
                    f"{unknown[0][:40]!r} is not defined. Add it as a parameter, or define it "
                    f"after its last use. The variables are {', '.join(known)}"
                )
            if twice := [name for name in graph.named if known.count(name) > 1]:
                raise ExpressionError(f"{twice[0]!r} has two meanings, so rename a parameter")
        except ExpressionError as error:
            shown = text if len(text) <= 200 else f"{text[:200]}..."
            raise TorchrareError(
                f"Cannot read the expression {shown!r} of {type(force).__name__}: {error}."
            ) from None

    def __call__(self, variables: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """The value, with the shape, precision and device of `like`."""
        values: dict[int, Any] = {}
        for index, (head, arguments) in self._nodes.items():
            if not isinstance(head, str):
                values[index] = head
            elif not arguments:
                values[index] = variables[head]
            else:
                given = [values[argument] for argument in arguments]
                if head not in OPERATORS:
                    given = [_as_tensor(value, like) for value in given]
                values[index] = self._functions[head].apply(*given)
        return _as_tensor(values[max(values)], like).expand_as(like)


def _as_tensor(value: float | Tensor, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_full((), value)


class _Graph:
    """What the parser builds. Equal parts are shared, and those without variables computed."""

    def __init__(
        self,
        constants: Mapping[str, float],
        moving: set[str],
        functions: Mapping[str, Pointwise],
        points: str,
    ) -> None:
        self._constants, self._moving = constants, moving
        self._functions, self._points = functions, points
        self._nodes: list[_Node] = []
        self._numbers: dict[str, int] = {}
        self._requests = 0
        self.named: set[str] = set()

    def number(self, value: float) -> int:
        return self._add(_Node(value))

    def variable(self, name: str) -> int:
        self.named.add(name)
        return self._add(_Node(self._constants.get(name, name)))

    def call(self, function: str, *arguments: int) -> int:
        if function == "-" and len(arguments) == 1:
            function = "minus "
        if self._points and function in MEASURES:
            function, arguments = f"point{function}", self._coordinates(function, arguments)
        if function not in self._functions:
            known = ", ".join(sorted(self._functions.keys() - OPERATORS.keys() - _INTERNAL.keys()))
            raise ExpressionError(f"there is no function {function[:40]!r}, only {known}")
        arity, apply = self._functions[function]
        if len(arguments) != arity:
            raise ExpressionError(f"{function} takes {arity} argument(s), not {len(arguments)}")
        heads = [self._nodes[argument].head for argument in arguments]
        if not any(isinstance(head, str) for head in heads):
            numbers = torch.tensor(heads, dtype=torch.float64, device="cpu")
            return self.number(float(apply(*numbers)))
        if self._functions[function] is STANDARD["select"]:
            test, yes, no = arguments
            if not isinstance(heads[0], str):
                return yes if heads[0] else no
            arguments = test, self._gated(yes, "if true ", test), self._gated(no, "if false ", test)
        return self._add(_Node(function, arguments))

    def needed_by(self, root: int) -> dict[int, _Node]:
        """The nodes on which `root` depends, each after its arguments."""
        found, waiting = {root}, [root]
        while waiting:
            new = set(self._nodes[waiting.pop()].arguments) - found
            found |= new
            waiting += new
        return {index: self._nodes[index] for index in sorted(found)}

    def _gated(self, branch: int, gate: str, test: int) -> int:
        """A copy of `branch` whose gradient stops at its variables wherever it is not selected.

        Autograd would otherwise give 0 times NaN for select(step(x), sqrt(x), 0) at x < 0.
        """
        copies: dict[int, int] = {}
        for index, (head, arguments) in self.needed_by(branch).items():
            if not arguments and head in self._moving:
                copies[index] = self._add(_Node(gate, (test, index)))
            else:
                copies[index] = self._add(_Node(head, tuple(copies[a] for a in arguments)))
        return copies[branch]

    def _coordinates(self, function: str, arguments: tuple[int, ...]) -> tuple[int, ...]:
        """From (p1, p2) to (x1, y1, z1, x2, y2, z2)."""
        names = [str(self._nodes[argument].head) for argument in arguments]
        count = MEASURES[function][0]
        exist = all(
            re.fullmatch(rf"{self._points}\d+", name) and f"x{name[1:]}" in self._moving
            for name in names
        )
        if len(names) != count or not exist:
            raise ExpressionError(
                f"{function} takes {count} of the bond's points, named from {self._points}1"
            )
        return tuple(self.variable(axis + name[1:]) for name in names for axis in "xyz")

    def _add(self, node: _Node) -> int:
        self._requests += 1
        if self._requests > _MOST_NODES:
            raise ExpressionError(f"it has more than {_MOST_NODES} parts, so use a table")
        key = repr(node)  # Unlike the numbers, their texts tell 0 from -0.
        if key not in self._numbers:
            self._numbers[key] = len(self._nodes)
            self._nodes.append(node)
        return self._numbers[key]
