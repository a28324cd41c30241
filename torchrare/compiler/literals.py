"""Move the literals of a large graph to its data, so that a changed number needs no new code.

Machine code loads them from memory either way.
"""

import dataclasses
import math

import numpy as np

from torchrare.compiler.graph import FLOATS, NUMPY_TYPES, Graph

_QUICK_TO_COMPILE = 1000  # Nodes. Fewer keep their literals, which LLVM can hold in registers.
_OF_NOISE = (0.5, 2.0**-32, math.pi / 2**31, float(np.float32(math.pi / 2**31)))
_KEPT = frozenset({0.0, 1.0, 2.0, math.inf, *_OF_NOISE})  # Rewrites and `ranges` look for these.


def literals_as_data(graph: Graph) -> Graph:
    """The same computation, whose fingerprint leaves out its numbers if it is large."""
    if len(graph.nodes) < _QUICK_TO_COMPILE:
        return graph
    nodes, data = list(graph.nodes), bytearray(graph.data)
    for number, (op, dtype, _, value) in enumerate(nodes):
        if op == "const" and dtype in FLOATS and value not in _KEPT:
            literal = NUMPY_TYPES[dtype](value).tobytes()
            data += bytes(-len(data) % len(literal))
            nodes[number] = ("data", dtype, (), len(data))
            data += literal
    return dataclasses.replace(graph, nodes=nodes, data=bytes(data))
