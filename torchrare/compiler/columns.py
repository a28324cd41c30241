"""A scalar graph as torch operations on columns: one tensor for each number of a replica.

`torch.compile` makes a single kernel of such code, vectorised across replicas, on any device.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchrare.compiler.graph import ITEM_BYTES, Graph
from torchrare.compiler.traced_memory import DTYPES

TORCH_TYPES = {name: dtype for dtype, name in DTYPES.items()}
# These take a Python number as their second operand.
_OPERATORS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "lt", "le", "eq", "ne", "xor")},
    "div": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "shl": operator.lshift,
    "shr": operator.rshift,
}
_NAMESAKES = (
    *("neg", "abs", "sqrt", "floor", "ceil", "trunc", "round", "copysign", "fmod", "pow"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "atan2", "erf", "erfc"),
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{op: getattr(torch, op) for op in _NAMESAKES},
    "select": torch.where,
    "erfcx": torch.special.erfcx,
    "quotient": lambda a, b: torch.div(a, b, rounding_mode="trunc"),
}
_OTHERS = ("const", "input", "data", "lookup", "cast")


def fits_columns(graph: Graph) -> bool:
    """Whether `evaluate` knows every operation of `graph`. Matrix products are left to torch."""
    return all(op in _OPERATORS or op in _FUNCTIONS or op in _OTHERS for op, *_ in graph.nodes)


def data_tensors(graph: Graph, device: torch.device) -> dict[str, torch.Tensor]:
    """The graph's data, read as each dtype that it is used in."""
    used = sorted({dtype for op, dtype, *_ in graph.nodes if op in ("data", "lookup")})
    padded = bytearray(graph.data + bytes(-len(graph.data) % 8))
    return {x: torch.frombuffer(padded, dtype=TORCH_TYPES[x]).to(device, copy=True) for x in used}


def evaluate(
    graph: Graph, inputs: Sequence[Sequence[Any]], data: dict[str, Any], like: Any
) -> list[list[Any]]:
    """The columns of each output, from those of each input. `like` has the shape of a column.

    Columns are tensors, or `torch.fx` proxies of them.
    """
    values: list[Any] = []

    def column(node: int) -> Any:
        if values[node] is None:
            _, dtype, _, number = graph.nodes[node]
            values[node] = torch.full_like(like, number, dtype=TORCH_TYPES[dtype])
        return values[node]

    for op, dtype, operands, detail in graph.nodes:
        if op == "const":
            value = None
        elif op == "input":
            value = inputs[detail[0]][detail[1]]
        elif op == "data":
            value = data[dtype][detail // ITEM_BYTES[dtype]]
        elif op == "lookup":
            index = column(operands[0]).clamp(0, detail[1] - 1) + detail[0] // ITEM_BYTES[dtype]
            value = data[dtype][index]
        elif op == "cast":
            value = column(operands[0]).to(TORCH_TYPES[dtype])
        elif op in _OPERATORS:
            second = graph.nodes[operands[1]]
            other = second[3] if second[0] == "const" else column(operands[1])
            value = _OPERATORS[op](column(operands[0]), other)
        else:
            value = _FUNCTIONS[op](*map(column, operands))
        values.append(value)
    return [[column(node) for node in result] for result in graph.results]
