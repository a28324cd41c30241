"""Record what batched PyTorch code does to one replica.

The code runs for real on a few rows, below autograd, so backward passes are recorded like any
other. One row holds nodes and the others hold `FOREIGN`, which spreads to all that they touch:
code that mixes replicas is refused by its structure, whatever its values.

Code with a large tensor runs again on a single row, and its large tensors stay arrays. If that code
mixes replicas, only a comparison of its kernel with eager torch can tell.
"""

import contextlib
import functools
import inspect
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrare import private_torch
from torchrare.compiler import arrays, masks
from torchrare.compiler.definitions import DEFINITIONS
from torchrare.compiler.graph import Builder, Graph, NeedsLoops, Port, Sizes, Unfusable
from torchrare.compiler.loops import form_loops
from torchrare.compiler.lowerings import LOWERINGS, Lowering
from torchrare.compiler.substitutes import SUBSTITUTES, squeeze_all_but_the_batch
from torchrare.compiler.traced_memory import Memory, scalar_type
from torchrare.compiler.traced_pairs import PairLists
from torchrare.compiler.values import FOREIGN, LargeValue, Value
from torchrare.errors import TorchrareError
from torchrare.pairs.lists import COMPILER

# Five rows are not mistaken for a vector's three components, and row 3 is not x[0] or x[-1].
_ROWS, _OWN_ROW = 5, 3
# Straight code folds its constants and stays in registers, so it is up to twice as fast as loops
# while it fits the cache. These bound a step without loops: its state, any tensor, and its nodes.
_WIDEST_STRAIGHT, _LARGEST_STRAIGHT, _LONGEST_STRAIGHT = 256, 2048, 60_000
LARGEST_UNROLLED = 64  # In a step with loops.
_LARGEST_IN_NEED = 60_000  # Unrolled, a tensor of this size takes a minute to compile.
# An array is worth storing if it is about as large as the state, and so stays in the cache.
_STORED_AT_LEAST, _STORED_STATES = 4096, 8
_BRANCH = "Tensor.item() or a Python `if` on a tensor"
_ESCAPES = {
    **dict.fromkeys(("numpy", "__array__", "__dlpack__"), ".numpy()"),
    **dict.fromkeys(("item", "__bool__", "__float__", "__int__", "__index__"), _BRANCH),
    "tolist": ".tolist()",
    "data_ptr": ".data_ptr()",
}
# These read only the shape and dtype of their tensor.
_FACTORIES = {
    *(f"{kind}_like" for kind in ("zeros", "ones", "full", "empty")),
    *(f"new_{kind}" for kind in ("zeros", "ones", "full", "empty", "empty_strided")),
    "is_same_size",
    "_has_same_storage_numel",
}
# Checks of arguments, such as those of torch.distributions, are made on the traced rows only.
_ASSERTIONS = {"_is_all_true", "_linalg_check_errors", "_assert_async", "_assert_tensor_metadata"}
# Tagged as random, but a function of their inputs unless asked for dropout.
_ATTENTION = "_scaled_dot_product"


def trace(fn: Callable[..., Sequence[Tensor]], *examples: Tensor) -> Graph:
    """The graph of `fn`, which maps batches like `examples` to a tuple of batches.

    Values that derive from an `nn.Parameter`, large matrices and tables become the graph's data.
    Other captured values become literals. Raises `Unfusable`, naming the cause.
    """
    width = max(example[0].numel() for example in examples)
    if width <= _WIDEST_STRAIGHT:
        sizes = Sizes(tolerated=_ROWS * _LARGEST_STRAIGHT, nodes=_LONGEST_STRAIGHT)
        with contextlib.suppress(NeedsLoops):
            return _trace(fn, examples, sizes)
    sizes = Sizes(unrolled=LARGEST_UNROLLED, stored=max(_STORED_AT_LEAST, _STORED_STATES * width))
    try:
        return _trace(fn, examples, sizes)
    except masks.MisusedMask as cause:
        refusal: Unfusable = cause
    except (RuntimeError, IndexError, ValueError, TorchrareError) as error:
        refusal = Unfusable(f"code that fails on a batch of one replica ({error})")
    with contextlib.suppress(Unfusable):  # Unrolled code has several rows, and finer masks.
        return _trace(fn, examples, Sizes(tolerated=_ROWS * _LARGEST_IN_NEED))
    raise refusal


def _trace(fn: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], sizes: Sizes) -> Graph:
    builder = Builder(sizes=sizes)
    memory = Memory(builder)
    count, own = (_ROWS, _OWN_ROW) if sizes.unrolled == math.inf else (1, 0)
    inputs, ports = [], []
    for index, example in enumerate(examples):
        port = Port(scalar_type(example.dtype), tuple(example.shape[1:]))
        rows = example.detach()[
            torch.arange(count, device=example.device) % len(example)
        ].contiguous()
        if port.size > sizes.unrolled:
            node = arrays.make(builder, "array", port.dtype, (), rows.shape, index)
            memory.write(rows, LargeValue(builder, node))
        elif rows.numel() > sizes.tolerated:
            raise NeedsLoops(f"an input of shape {port.shape}")
        else:
            ids = np.full((count, port.size), FOREIGN)
            ids[own] = [builder.node("input", port.dtype, (), (index, i)) for i in range(port.size)]
            memory.write(rows, Value(builder, ids, port.dtype))
        inputs.append(rows)
        ports.append(port)
    recorder, pair_lists = _Recorder(memory), PairLists(memory)
    before = COMPILER.set(pair_lists)
    try:
        with _FunctionGuard(memory), recorder:
            outputs = fn(*inputs)
    except (RuntimeError, IndexError, ValueError) as error:
        if recorder.met_mask:  # The code has seen elements that its mask was to keep from it.
            raise masks.MisusedMask from error
        raise
    finally:
        COMPILER.reset(before)
    if pair_lists.unchecked:
        raise Unfusable("a list of pairs outside the step")
    results, output_ports = [], []
    for index, output in enumerate(outputs):
        if output.shape[:1] != (count,):
            raise Unfusable("a result without one row for each replica")
        value = memory.read(output)
        output_ports.append(Port(value.dtype, value.shape[1:]))
        if value.is_large:
            results.append([arrays.output(builder, value.node, index)])
        elif (value.ids[own] == FOREIGN).any():
            raise Unfusable("an operation that mixes replicas, such as a mean over the batch")
        else:
            results.append(value.ids[own].ravel().tolist())
    nodes, results = builder.prune(results)
    if recorder.met_mask and count > 1:
        nodes, results = masks.resolve(nodes, results)
    ends = tuple(ports), tuple(output_ports)
    graph = Graph(nodes, *ends, results, bytes(builder.data), builder.sources, sizes)
    if recorder.met_mask:
        form_loops(graph)  # Only its loops show whether a graph of arrays respects its masks.
    return graph


@functools.cache
def _accepts(function: Callable[..., Any], count: int, options: tuple[str, ...]) -> bool:
    """Whether `function` takes `count` positional arguments and these named ones."""
    try:
        inspect.signature(function).bind(*range(count), **dict.fromkeys(options))
    except TypeError:
        return False
    return True


def _tensors(items: Any) -> Iterator[Tensor]:
    if isinstance(items, Tensor):
        yield items
    elif isinstance(items, list | tuple):
        for item in items:
            yield from _tensors(item)


class _FunctionGuard(TorchFunctionMode):
    """Refuses the ways in which a value leaves torch unseen, and swaps in substitutes."""

    def __init__(self, memory: Memory) -> None:
        super().__init__()
        self.memory = memory
        self.has_one_row = memory.builder.sizes.unrolled < math.inf

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _ESCAPES and self._is_traced(args[0]):
            caller = sys._getframe(1).f_globals.get("__name__")
            if name == "__bool__" and caller == "torch.distributions.distribution":
                return True  # A check of arguments, which older versions do not mark as one.
            raise Unfusable(_ESCAPES[name])
        is_list = bool(args) and isinstance(args[-1], list | tuple)
        if name in ("tensor", "as_tensor", "new_tensor") and is_list and self._is_traced(args[-1]):
            raise Unfusable("torch.tensor() of a list of tensors (torch.stack is fused)")
        if getattr(func, "is_plain_arithmetic", False) and args[0].is_cpu and self._is_traced(args):
            return self._plain_arithmetic(func, args)
        kwargs = kwargs or {}
        substitute = SUBSTITUTES.get(func)
        if name == "squeeze" and len(args) + len(kwargs) == 1 and self.has_one_row:
            substitute = squeeze_all_but_the_batch
        if substitute and _accepts(substitute, len(args), tuple(kwargs)) and self._is_traced(args):
            func = substitute
        return func(*args, **kwargs)

    def _plain_arithmetic(self, func: Any, args: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Record a function that also takes arrays and values, five times as fast as by torch."""
        results = tuple(map(torch.from_numpy, func(*(tensor.numpy() for tensor in args))))
        for tensor in results:
            self.memory.check_size(tensor)
        for tensor, value in zip(results, func(*map(self.memory.read, args)), strict=True):
            self.memory.write(tensor, value)
        return results

    def _is_traced(self, items: Any) -> bool:
        plain = map(private_torch.unwrapped, _tensors(items))
        return any(self.memory.contents(tensor).is_traced for tensor in plain)


class _Operator:
    """What the recorder needs to know of an ATen operator."""

    def __init__(self, func: Any) -> None:
        self.label = str(func.overloadpacket)
        self.name = name = func.overloadpacket.__name__
        arguments = private_torch.arguments_of(func)
        self.written = [
            (position, argument.name)
            for position, argument in enumerate(arguments)
            if argument.alias_info is not None and argument.alias_info.is_write
        ]
        self.is_random = torch.Tag.nondeterministic_seeded in func.tags and _ATTENTION not in name
        self.is_composite = private_torch.is_composite(func)
        self.is_view = not self.is_composite and (
            func.is_view
            or name in ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
            or (torch.Tag.inplace_view in func.tags and not name.startswith(("resize", "set")))
        )
        if name.startswith("__"):  # __ilshift__ is the in-place form of __lshift__.
            functional = name.strip("_").removeprefix("i" if self.written else "")
        else:
            functional = name.removesuffix("_")
        is_primitive = func.namespace == "aten" and not self.is_composite
        self.lowering = LOWERINGS.get(functional) if is_primitive else None
        self.definition = DEFINITIONS.get(functional) if is_primitive else None


_describe = functools.cache(_Operator)


class _Recorder(private_torch.DispatchMode):
    """Runs each ATen operation, and its lowering on the nodes of its arguments."""

    def __init__(self, memory: Memory) -> None:
        super().__init__()
        self.memory = memory
        self.met_mask = False
        self._decomposing: list[Any] = []

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict | None = None
    ) -> Any:
        with private_torch.without_function_modes():
            return self._record(func, args, kwargs or {})

    def _record(self, func: Any, args: Sequence[Any], kwargs: dict) -> Any:
        operator, memory = _describe(func), self.memory
        if operator.is_random:
            raise Unfusable(f"random numbers drawn by torch.{operator.name}")
        if operator.name == "lift_fresh":  # How torch.tensor() announces a new tensor.
            memory.contents(args[0], captured=False)
        sources = [memory.contents(x) for x in _tensors([args, list(kwargs.values())])]
        if operator.is_view:
            return func(*args, **kwargs)
        written = [args[i] if i < len(args) else kwargs.get(name) for i, name in operator.written]
        targets = list(_tensors(written))
        if any(memory.contents(target).captured for target in targets):
            raise Unfusable(f"{operator.label}, which changes a captured tensor")
        # Forward-mode autograd works out shapes on the meta device.
        to_meta = str(kwargs.get("device")) == "meta"
        if to_meta or operator.name in _FACTORIES or operator.name in _ASSERTIONS:
            sources = []
        if not any(source.is_traced for source in sources):
            result = func(*args, **kwargs)
            for source in sources:
                memory.note_copy(source)
            for tensor in _tensors([result, targets]):
                held = memory.contents(tensor, captured=False)
                held.writes += 1
                held.is_data |= any(source.is_data for source in sources)
                if "empty" in operator.name:  # Leftover bytes must not reach the cache's key.
                    tensor.zero_()
            return result
        if operator.lowering is None:
            return self._decompose(func, operator, args, kwargs)
        if operator.definition and self.memory.builder.sizes.unrolled < math.inf:
            options = {name: x for name, x in kwargs.items() if name != "out"}
            with self:
                result = operator.definition(*args, **options)
                return targets[0].copy_(result) if targets else result
        return self._lower(func, operator.lowering, targets, args, kwargs)

    def _lower(
        self, func: Any, lowering: Lowering, targets: list[Tensor], args: Any, kwargs: dict
    ) -> Any:
        outs = {name for _, name in _describe(func).written}
        values = self._read(args)
        options = {name: self._read(x) for name, x in kwargs.items() if name not in outs}
        for target in targets:
            self.memory.prepare_write(target)
        if not _accepts(lowering.function, len(values), tuple(options)):
            raise Unfusable(f"{func} with these arguments")
        if "index" in _describe(func).name and isinstance(args[1], list | tuple):
            args = (args[0], [self._fill_mask(index) for index in args[1]], *args[2:])
        result = func(*args, **kwargs)
        for tensor in _tensors(result):
            self.memory.check_size(tensor)
        dtype = None
        if lowering.promote == "operands":
            dtype = scalar_type(torch.result_type(args[0], args[1]))
        elif lowering.promote == "result":
            dtype = scalar_type(next(_tensors(result)).dtype)
        lowered = lowering(func, self.memory.builder, dtype, values, options)
        parts = lowered if isinstance(lowered, tuple) else (lowered,)
        unknown = Value(self.memory.builder, FOREIGN, "bool")
        results = result if isinstance(result, tuple) else (result,)
        for tensor, value in itertools.zip_longest(results, parts[: len(results)]):
            if tensor is not None and (value or tensor.numel()):
                self.memory.write(tensor, value or unknown)
        return result

    def _fill_mask(self, index: Tensor | None) -> Tensor | None:
        if index is None or index.dtype != torch.bool or not self.memory.contents(index).is_traced:
            return index
        self.met_mask = True
        return torch.ones_like(index)

    def _read(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            return self.memory.read(item)
        return [self._read(x) for x in item] if isinstance(item, list | tuple) else item

    def _decompose(self, func: Any, operator: _Operator, args: Any, kwargs: dict) -> Any:
        """Record `func` through torch's own definition of it by simpler operations."""
        if operator.name in ("_local_scalar_dense", "equal", "allclose"):
            raise Unfusable(_BRANCH)
        if operator.is_composite:
            definition = func.decompose
        else:
            definition = getattr(func, "impl_aten", None) or private_torch.decomposition(func)
        if definition is None or func in self._decomposing:
            raise Unfusable(operator.label)
        self._decomposing.append(func)
        try:
            with self:
                result = definition(*args, **kwargs)
        except Unfusable:
            if operator.is_composite:
                raise
            raise Unfusable(operator.label) from None
        finally:
            self._decomposing.pop()
        if result is NotImplemented:
            raise Unfusable(operator.label)
        return result
