"""Matrix products, distances and small dense systems."""

from typing import Any

import numpy as np

from torchrare.engine.compiler.lowerings.registry import lowers
from torchrare.engine.compiler.values import FOREIGN, Known, Value, stack

# A smaller matrix is cheaper as straight code than as a loop.
_SMALLEST_LOOP = 128


def _deserves_loop(matrix: Value) -> bool:
    if not (isinstance(matrix, Known) and matrix.is_float and min(matrix.shape) >= 4):
        return False
    if matrix.is_data:
        return matrix.array.size >= _SMALLEST_LOOP
    # Literal zeros cost nothing in straight code.
    return np.count_nonzero(matrix.array) >= max(_SMALLEST_LOOP, matrix.array.size // 4)


def _transposed(x: Value) -> Value:
    return x.rearranged(x.array.T, "transposed") if isinstance(x, Known) else x.move(0, 1)


def _looped(x: Value, matrix: Any) -> Value:
    builder, columns = x.builder, matrix.shape[1]
    own = np.flatnonzero((x.ids != FOREIGN).all(1))
    builder.reserve(len(own) * columns)
    ids = np.full((x.shape[0], columns), FOREIGN)
    for row in own:
        operands = tuple(x.ids[row].tolist())
        product = builder.node("matmul", x.dtype, operands, (matrix.offset(), columns))
        ids[row] = [builder.node("pick", x.dtype, (product,), j) for j in range(columns)]
    return x.with_ids(ids)


@lowers("mm")
def mm(a: Value, b: Value) -> Value:
    if _deserves_loop(b) and not isinstance(a, Known):
        return _looped(a, b)
    if _deserves_loop(a) and not isinstance(b, Known):
        return _transposed(_looped(_transposed(b), _transposed(a)))
    # Rows of other replicas are left out, so that a large batch of products is never formed.
    rows = np.flatnonzero((a.ids != FOREIGN).all(1))
    columns = np.flatnonzero((b.ids != FOREIGN).all(0))
    ids = np.full((a.shape[0], b.shape[1]), FOREIGN)
    ids[np.ix_(rows, columns)] = (a[rows][:, :, None] * b[:, columns]).sum(1).ids[:, 0]
    return a.with_ids(ids)


def _matrix(x: Value, index: int) -> Value:
    if isinstance(x, Known):
        return x.rearranged(x.array[index], index if x.array.strides[0] else 0)
    return x[index]


@lowers("bmm")
def _bmm(a: Value, b: Value) -> Value:
    if (isinstance(a, Known) or isinstance(b, Known)) and a.shape[0]:
        return stack([mm(_matrix(a, i), _matrix(b, i)) for i in range(a.shape[0])], 0)
    return (a[..., None] * b[:, None]).sum(2)[:, :, 0]


@lowers("mv")
def _mv(a: Value, b: Value) -> Value:
    return mm(a, b[:, None])[:, 0]


def _with_bias(product: Any) -> Any:
    return lambda bias, a, b, beta=1, alpha=1: product(a, b) * alpha + bias * beta


lowers("addmm")(_with_bias(mm))
lowers("addmv")(_with_bias(_mv))
lowers("baddbmm")(_with_bias(_bmm))
lowers("dot", "vdot")(lambda a, b: (a * b).sum(0))


@lowers("linalg_cross")
def _cross(a: Value, b: Value, dim: int = -1) -> Value:
    u, v = a.unbind(dim), b.unbind(dim)
    return stack([u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2] for i in range(3)], dim)
