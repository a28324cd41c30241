"""Matrix products, distances and small dense systems."""

import math
from typing import Any, TypeGuard

import numpy as np

from torchrare.compiler.addressing import put, take
from torchrare.compiler.lowerings.pointwise import power, sign, sqrt
from torchrare.compiler.lowerings.reductions import norm
from torchrare.compiler.lowerings.registry import lowers
from torchrare.compiler.values import FOREIGN, Known, LargeValue, Value, stack, where

# A smaller matrix is cheaper as straight code than as a loop.
_SMALLEST_LOOP = 128
_WIDEST_LAYER = 256  # The body of a loop spells out each input and output of a layer.


def _deserves_loop(matrix: Value) -> bool:
    if not (isinstance(matrix, Known) and matrix.is_float and min(matrix.shape) >= 4):
        return False
    if matrix.is_large and max(matrix.shape) > _WIDEST_LAYER:
        return False
    if matrix.is_data:
        return matrix.array.size >= _SMALLEST_LOOP
    # Literal zeros cost nothing in straight code.
    return int(np.count_nonzero(matrix.array)) >= max(_SMALLEST_LOOP, matrix.array.size // 4)


def transposed(x: Value) -> Value:
    return x.move(0, 1)


def _looped(x: Value, matrix: Any) -> Value:
    builder, columns = x.builder, matrix.shape[1]
    if x.shape[0] > 1 and x.shape[0] * max(matrix.shape) > builder.sizes.unrolled:
        return LargeValue.of("product", x, [x.node], (x.shape[0], columns), matrix.offset())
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
        return transposed(_looped(transposed(b), transposed(a)))
    if a.shape[0] * math.prod(b.shape) > a.builder.sizes.unrolled:
        return _large_product(a, b)
    # Rows of other replicas are left out, so that a large batch of products is never formed.
    rows = np.flatnonzero((a.ids != FOREIGN).all(1))
    columns = np.flatnonzero((b.ids != FOREIGN).all(0))
    ids = np.full((a.shape[0], b.shape[1]), FOREIGN)
    ids[np.ix_(rows, columns)] = (a[rows][:, :, None] * b[:, columns]).sum(1).ids[:, 0]
    return a.with_ids(ids)


def _is_sparse(matrix: Value) -> TypeGuard[Known]:
    if not isinstance(matrix, Known) or matrix.is_data or not matrix.is_large:
        return False
    return 0 < 8 * int(np.count_nonzero(matrix.array)) < matrix.array.size


def _large_product(a: Value, b: Value) -> Value:
    if _is_sparse(a):
        return transposed(_large_product(transposed(b), transposed(a)))
    if not _is_sparse(b):
        return (a[:, :, None] * b).sum(1)[:, 0]
    rows, (inner, columns) = np.arange(a.shape[0])[:, None], np.nonzero(b.array)
    terms = take(a, [rows, inner]) * Known(b.builder, b.array[inner, columns], b.dtype, None, False)
    return put(a.like(0).expand([a.shape[0], b.shape[1]]), [rows, columns], terms, "add")


@lowers("bmm")
def _bmm(a: Value, b: Value) -> Value:
    is_long = a.shape[0] > 1 and (a.is_large or b.is_large)
    if (isinstance(a, Known) or isinstance(b, Known)) and a.shape[0] and not is_long:
        return stack([mm(*pair) for pair in zip(a.unbind(0), b.unbind(0), strict=True)], 0)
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


def _distance_gradient(grad: Value, difference: Value, p: float, distance: Value) -> Value:
    size, distance = abs(difference), distance[..., None]
    if p == 2:
        return difference * where(distance.eq(0), 0, grad[..., None] / distance)
    slope = size.eq(distance) if math.isinf(p) else power(size / distance, p - 1)
    return where(
        size.eq(0) | distance.eq(0), 0, sign(difference) * slope * grad[..., None] * (p != 0)
    )


@lowers("_cdist_forward", "_euclidean_dist")
def _cdist(a: Value, b: Value, p: float = 2, compute_mode: Any = None) -> Value:
    return norm(a[..., :, None, :] - b[..., None, :, :], p, -1)


@lowers("_cdist_backward")
def _cdist_backward(grad: Value, a: Value, b: Value, p: float, distance: Value) -> Value:
    return _distance_gradient(grad, a[..., :, None, :] - b[..., None, :, :], p, distance).sum(-2)


def _differences(x: Value) -> tuple[list[list[Any]], Value]:
    """Where the two points of each pair are, and the vector between them."""
    ends = [[end[:, None], np.arange(x.shape[1])] for end in np.triu_indices(x.shape[0], 1)]
    return ends, take(x, ends[0]) - take(x, ends[1])


@lowers("_pdist_forward")
def _pdist(x: Value, p: float = 2) -> Value:
    return norm(_differences(x)[1], p, -1)


@lowers("_pdist_backward")
def _pdist_backward(grad: Value, x: Value, p: float, distance: Value) -> Value:
    (first, second), apart = _differences(x)
    forces = _distance_gradient(grad, apart, p, distance)
    return put(put(x.like(0).expand(x.shape), first, forces, "add"), second, -forces, "add")


@lowers("linalg_solve_triangular")
def _solve_triangular(
    a: Value, b: Value, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value:
    if not left:
        options = {"upper": not upper, "unitriangular": unitriangular}
        return _solve_triangular(a.move(-1, -2), b.move(-1, -2), **options).move(-1, -2)
    size, solved = a.shape[-1], dict[int, Value]()
    for i in reversed(range(size)) if upper else range(size):
        row = b[..., i, :]
        for j, known in solved.items():
            row = row - a[..., i, j, None] * known
        solved[i] = row if unitriangular else row / a[..., i, i, None]
    return stack([solved[i] for i in range(size)], -2)


@lowers("linalg_cholesky_ex")
def _cholesky(a: Value, *, upper: bool = False, check_errors: bool = False) -> Value:
    """A matrix that is not positive definite gives NaN, where torch raises an error."""
    rest, columns, size = a.move(-1, -2) if upper else a, [], a.shape[-1]
    for j in range(size):
        column = rest[..., j] / sqrt(rest[..., j, j, None])
        columns.append(a.with_ids(np.where(np.arange(size) < j, a.like(0).ids, column.ids)))
        rest = rest - columns[j][..., :, None] * columns[j][..., None, :]
    return stack(columns, -2 if upper else -1)
