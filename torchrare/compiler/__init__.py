"""Compile batched PyTorch code to a native function with one replica in each SIMD lane.

`tracer` runs the code and records a `graph` for one replica, by the rules in `lowerings`.
`planning` and `loops` turn its `arrays` into loops of scalars. `expansion` puts in the formulas of
`vectormath` that suit their `ranges`, `schedule` and `pieces` order the result, `emitter`, `body`
and `instructions` write it as LLVM IR, and `jit` turns that into the machine code of a `kernel`; or
`ptx` into a GPU's.
`columns` turns a graph back into torch code, for the tensor back end.
"""

from torchrare.compiler.graph import Graph, Unfusable
from torchrare.compiler.kernel import Kernel, compile_graph
from torchrare.compiler.tracer import trace

__all__ = ["Graph", "Kernel", "Unfusable", "compile_graph", "trace"]
