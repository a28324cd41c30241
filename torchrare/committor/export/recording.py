"""Records a function of batches as torch operations alone, for a batch of any size."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _pytree as pytree

from torchrare.errors import TorchrareError

_SIZES = (5, 7)  # Of the two batches that are recorded.
EXAMPLES = 24  # Those, and as many others to check the record on.
_REMEDY = (
    "Write the features and the network with torch operations on the whole batch, without NumPy, "
    ".item(), randomness or an `if` on values (use torch.where)."
)


def record(function: Callable[..., Tensor], examples: Sequence[Tensor]) -> fx.GraphModule:
    """The operations of `function`, whose arguments are like `examples`, (EXAMPLES, ...).

    Torch's exporter fixes the size of a batch as soon as any code takes its `len`. So two batches
    are recorded, and each integer in which the records differ is rewritten in terms of that size.
    """
    try:
        small, large = (
            make_fx(lambda *given: function(*given))(*(x[-size:].clone() for x in examples))
            for size in _SIZES
        )
    except RuntimeError as error:
        cause = str(error).splitlines()[0][:200]
        raise TorchrareError(f"This committor cannot be exported: {cause} {_REMEDY}") from error
    nodes, others = list(small.graph.nodes), list(large.graph.nodes)
    if [node.target for node in nodes] != [node.target for node in others]:
        raise TorchrareError(f"This committor loops over its states. {_REMEDY}")
    for node, other in zip(nodes, others, strict=True):
        with small.graph.inserting_before(node):
            node.args = pytree.tree_map(partial(_sized, nodes[0]), node.args, other.args)
        if node.target is torch.ops.aten.view.default:  # Another size may have another layout.
            node.target = torch.ops.aten.reshape.default
        constant = node.op == "get_attr" and getattr(small, name := str(node.target))
        if isinstance(constant, Tensor) and constant.shape != getattr(large, name).shape:
            raise TorchrareError(f"This committor leaves torch on its way. {_REMEDY}")
    small.recompile()
    return small.requires_grad_(False).eval()


def _sized(batch: fx.Node, first: Any, second: Any) -> Any:
    """An argument that was `first` and `second` in the two records, for any size of `batch`."""
    if type(first) is not int or first == second:
        return first
    slope, call = (second - first) // (_SIZES[1] - _SIZES[0]), batch.graph.call_function
    scaled = call(operator.mul, (batch.graph.call_method("size", (batch, 0)), slope))
    return call(operator.add, (scaled, first - slope * _SIZES[0]))


def check_copy(copy: Callable[..., Tensor], examples: Sequence[Tensor], truth: Tensor) -> None:
    """Raise unless `copy` gives `truth`, for one example and for a batch that was not recorded."""
    for size in (1, EXAMPLES // 2):
        found, wanted = (
            copy(*(x[:size] for x in examples)).flatten().double(),
            truth[:size].double(),
        )
        if not torch.allclose(found, wanted, rtol=2e-3, atol=2e-3, equal_nan=True):
            raise TorchrareError(
                f"The exported committor is off by {float((found - wanted).abs().max()):.2g} in "
                f"its logit, so nothing was written. {_REMEDY}"
            )
