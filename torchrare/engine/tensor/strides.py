"""Blocks of a small process for `compile=True`, as one elementwise kernel for several steps.

Compiled as the user wrote it, a step on (n, 2) states is vectorised along the axis of length 2,
and each of its reductions is a kernel. So the step is first flattened to its scalar graph.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv, StatelessSymbolicContext

from torchrare import private_torch
from torchrare.compiler import Graph
from torchrare.compiler.columns import TORCH_TYPES, data_tensors, evaluate, fits_columns
from torchrare.engine.fused.kernel_step import KernelStep
from torchrare.engine.fused.step import compile_step
from torchrare.engine.process import RUNNING, Process
from torchrare.engine.tensor.block import Block
from torchrare.errors import TorchrareError

# The time that torch takes to compile grows with the operations in a stride.
_MOST_OPERATIONS, _MOST_STEPS = 1000, 4
# Batches are padded to a multiple of this, so that torch need not write code for a remainder.
_PADDING = 64
# Torch plans a kernel for the first size that it sees, and gives threads only to a long one.
_PLANNED_ROWS = 2**15
_OPTIONS = {
    "cpp.enable_loop_tail_vec": False,
    # Inductor walks an expression as a tree, which for the noise's cipher grows exponentially.
    # So keep expressions short, and let it fuse them all into one loop afterwards.
    "realize_opcount_threshold": 14,
    "max_fusion_size": _MOST_OPERATIONS,
    "cpp.max_horizontal_fusion_size": _MOST_OPERATIONS,
}
_CACHE_ENTRIES = 16
_cache: OrderedDict[Any, Callable[..., Any]] = OrderedDict()


class Strider:
    """A `Stepper` for a process whose step, as the fused back end defines it, is `graph`.

    A stride takes and returns records, (length, columns, replicas), and goes on from their last
    step. One record has the state and the level. The other, if there is one, has the tally.
    """

    def __init__(self, graph: Graph, device: torch.device) -> None:
        self.length = min(_MOST_STEPS, _MOST_OPERATIONS // graph.size)
        self._data = data_tensors(graph, device)
        key = (graph.fingerprint(), len(graph.data), device, torch.get_num_threads())
        if key not in _cache:
            _cache[key] = self._compile(graph, device)
            if len(_cache) > _CACHE_ENTRIES:
                _cache.popitem(last=False)
        self._stride = _cache[key]

    @staticmethod
    def of(process: Process, example: Tensor) -> "Strider | None":
        """A strider, unless the step is large or cannot be traced on the CPU."""
        if process.dynamics.black_box:
            return None
        try:
            graph = compile_step(KernelStep(process), example.cpu())[0].graph
        except Exception:  # Besides `Unfusable`, code may insist on tensors of its own device.
            return None
        fits = graph.size <= _MOST_OPERATIONS and fits_columns(graph)
        return Strider(graph, example.device) if fits else None

    def run(
        self, rows: tuple[Tensor, ...], steps: int, limits: tuple[Tensor, Tensor], last_index: int
    ) -> Block:
        """See `Stepper.run`. Takes whole strides. Any index is safe, as look-ups are guarded."""
        state, tally, clock, level, key = rows
        count = len(state)
        numbers = torch.cat([state.reshape(count, -1), level[:, None]], 1)
        records = [_columns(x, self.length) for x in (numbers, tally) if x.shape[1]]
        progress = _columns(torch.stack([clock, torch.full_like(clock, RUNNING)], 1), 1)
        fixed = (_columns(key, 1), *limits, *self._data.values())
        history = []
        for _ in range(-(-steps // self.length)):
            progress, *records = self._stride(progress, *records, *fixed)
            history.append(records)
        numbers, *rest = (torch.cat(part)[..., :count].mT for part in zip(*history, strict=True))
        states, levels = numbers[..., :-1].view(len(numbers), *state.shape), numbers[..., -1]
        tallies = rest[0] if rest else tally.expand(len(numbers), -1, -1)
        is_maximum = torch.empty(levels.shape, dtype=torch.bool, device=levels.device)
        torch.gt(levels[0], level, out=is_maximum[0])
        torch.gt(levels[1:], levels[:-1], out=is_maximum[1:])
        clock, status = progress[0, :, :count]
        end = (states[-1], tallies[-1], clock, levels[-1], status)
        return Block(states, tallies, levels, is_maximum, end)

    def _compile(self, graph: Graph, device: torch.device) -> Callable[..., Any]:
        """Call Inductor, the back end of `torch.compile`, on a graph that needs no capturing.

        Its front end would spend longer on checking each call than a short stride takes.
        """
        mode = private_torch.fake_tensor_mode(shape_env=ShapeEnv())

        def example(dtype: torch.dtype, *shape: int, is_record: bool = True) -> Tensor:
            sizes = [DimDynamic.STATIC] * len(shape) + [DimDynamic.DUCK] * is_record
            real = torch.empty(shape + (_PLANNED_ROWS,) * is_record, dtype=dtype, device=device)
            return mode.from_tensor(real, symbolic_context=StatelessSymbolicContext(sizes))

        state, tally = graph.inputs[:2]
        dtype = TORCH_TYPES[state.dtype]
        widths = ((dtype, state.size + 1), (torch.float64, tally.size))
        examples: list[Any] = [
            example(torch.int32, 1, 2),
            *(example(kind, self.length, width) for kind, width in widths if width),
            example(torch.int32, 1, 2),
            *(example(kind, is_record=False) for kind in (dtype, torch.int32)),
            *(example(data.dtype, len(data), is_record=False) for data in self._data.values()),
        ]
        module = _stride_module(graph, self.length, list(self._data))
        try:
            # Torch 2.6 can read its cache of kernels only inside this context.
            with torch.no_grad(), private_torch.metrics_context():
                return private_torch.inductor().compile(module, examples, dict(_OPTIONS))
        except RuntimeError as error:
            raise TorchrareError(
                f"torch could not compile the step: {error}\nOn the CPU it needs a C++ compiler. "
                "Leave out compile=True, or use the fused back end, which needs none."
            ) from error


def _columns(rows: Tensor, length: int) -> Tensor:
    """A padded record of `length` steps that ends with `rows`, which is (replicas, columns)."""
    count, width = rows.shape
    record = rows.new_empty((length, width, count + -count % _PADDING))
    record[-1, :, :count] = rows.T
    record[-1, :, count:] = rows[0, :, None]  # Stray bytes could be slow, subnormal numbers.
    return record


def _stride_module(graph: Graph, length: int, data_types: list[str]) -> fx.GraphModule:
    """`length` steps, in which a replica that has stopped stays as it is."""
    code = fx.Graph()
    tracer = fx.proxy.GraphAppendingTracer(code)

    def argument(name: str) -> Any:
        return fx.Proxy(code.placeholder(name), tracer)

    def last_step(name: str, width: int) -> list[Any]:
        record = argument(name) if width else None
        return [record[-1, i] for i in range(width)] if record is not None else []

    clock, status = last_step("progress", 2)
    *state, level = last_step("numbers", graph.inputs[0].size + 1)
    tally = last_step("tallies", graph.inputs[1].size)
    fixed = [last_step("key", 2), [argument("ceiling")], [argument("until")]]
    data = {dtype: argument(f"data_{dtype}") for dtype in data_types}
    carried = [state, tally, [clock], [level], [status]]
    numbers, tallies = [], []
    for _ in range(length):
        running = carried[4][0] == RUNNING
        moved = evaluate(graph, [*carried[:4], *fixed], data, clock)
        carried = [
            [torch.where(running, *pair) for pair in zip(new, old, strict=True)]
            for new, old in zip(moved, carried, strict=False)
        ]
        numbers += carried[0] + carried[3]
        tallies += carried[1]
    records = [(carried[2] + carried[4], 1), (numbers, length), (tallies, length)]
    results = [torch.stack(x).view(steps, len(x) // steps, -1) for x, steps in records if x]
    code.output(tracer.create_arg(results))
    return fx.GraphModule(torch.nn.Module(), code)
