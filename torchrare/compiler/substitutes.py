"""Plain-torch versions of some functions, which the tracer runs in their place.

Autograd differentiates these like any other code, whereas the backward passes of LAPACK's solvers
rest on a layout of the LU factors that torch does not document. A singular matrix gives
infinities or NaN, where torch raises an error.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare import private_torch
from torchrare.compiler.graph import Unfusable


def _eliminate(rows: Tensor) -> tuple[list[Tensor], Tensor]:
    """Gaussian elimination with partial pivoting of (..., n, n + k).

    Returns the rows of the triangle, each from its diagonal onwards, and the permutation's sign.
    """
    rest, done = list(rows.unbind(-2)), []
    sign = torch.ones_like(rows[..., 0, 0])
    while rest:
        pivot = rest.pop(0)
        for i, row in enumerate(rest):
            swap = row[..., :1].abs() > pivot[..., :1].abs()
            pivot, rest[i] = torch.where(swap, row, pivot), torch.where(swap, pivot, row)
            sign = torch.where(swap[..., 0], -sign, sign)
        divisor = torch.where(pivot[..., :1] == 0, 1, pivot[..., :1])
        rest = [row[..., 1:] - row[..., :1] / divisor * pivot[..., 1:] for row in rest]
        done.append(pivot)
    return done, sign


def _pivots(a: Tensor) -> tuple[Tensor, Tensor]:
    rows, sign = _eliminate(a)
    return torch.stack([row[..., 0] for row in rows], -1), sign


def _det(a: Tensor) -> Tensor:
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-1] == 3:
        return (torch.linalg.cross(a[..., 0, :], a[..., 1, :]) * a[..., 2, :]).sum(-1)
    pivots, sign = _pivots(a)
    return pivots.prod(-1) * sign


def _slogdet(a: Tensor) -> Any:
    pivots, sign = _pivots(a)
    parts = (pivots.sign().prod(-1) * sign, pivots.abs().log().sum(-1))
    return torch.return_types.linalg_slogdet(parts)  # type: ignore[attr-defined]


def _logdet(a: Tensor) -> Tensor:
    sign, logarithm = _slogdet(a)
    return torch.where(sign < 0, torch.nan, logarithm)


def _solve_matrix(a: Tensor, b: Tensor) -> Tensor:
    batch, size = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-1]
    rows, _ = _eliminate(torch.cat([a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)], -1))
    solved: list[Tensor] = []
    for i in reversed(range(size)):
        total = rows[i][..., size - i :]
        for j, known in enumerate(solved, 1):
            total = total - rows[i][..., j, None] * known
        solved.insert(0, total / rows[i][..., :1])
    return torch.stack(solved, -2)


def _solve(a: Tensor, b: Tensor) -> Tensor:
    if b.ndim == 1 or b.shape == a.shape[:-1]:
        return _solve_matrix(a, b[..., None])[..., 0]
    return _solve_matrix(a, b)


def _inverse(a: Tensor) -> Tensor:
    return _solve_matrix(a, torch.eye(a.shape[-1], dtype=a.dtype, device=a.device))


def _one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor:
    """Torch's own reads its argument back, to check it."""
    if num_classes < 0:
        raise Unfusable("one_hot without num_classes")
    return (tensor[..., None] == torch.arange(num_classes, device=tensor.device)).long()


def _grid_sample(
    table: Tensor,
    grid: Tensor,
    mode: str = "bilinear",
    padding_mode: str = "zeros",
    align_corners: bool | None = None,
) -> Tensor:
    """Torch has a decomposition of the forward pass alone."""
    if table.ndim != 4:
        raise Unfusable("grid_sample in three dimensions")
    modes = ("bilinear", "nearest", "bicubic").index(mode)
    padding = ("zeros", "border", "reflection").index(padding_mode)
    sample = private_torch.decomposition(torch.ops.aten.grid_sampler_2d.default)
    return sample(table, grid, modes, padding, bool(align_corners))


def _masked_select(tensor: Tensor, mask: Tensor) -> Tensor:
    tensor, mask = torch.broadcast_tensors(tensor, mask)
    return tensor[mask]


def _average_pool(
    axes: int,
    x: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Tensor:
    sizes, steps, widths = (
        np.broadcast_to(numbers, axes).tolist()
        for numbers in (kernel_size, stride or kernel_size, padding)
    )
    if ceil_mode or (any(widths) and not count_include_pad):
        raise Unfusable("average pooling over windows of unequal sizes")
    x = torch.nn.functional.pad(x, [width for width in reversed(widths) for _ in range(2)])
    for size, step in zip(sizes, steps, strict=True):
        x = x.unfold(-axes, size, step)
    return x.sum(tuple(range(-axes, 0))) / (divisor_override or math.prod(sizes))


def _adaptive_pool(axes: int, x: Tensor, output_size: Any) -> Tensor:
    for axis, count in enumerate(np.broadcast_to(output_size, axes).tolist(), -axes):
        length = x.shape[axis]
        if count and length % count:
            raise Unfusable("average pooling over windows of unequal sizes")
        x = x.unflatten(axis, (count or length, -1)).mean(axis)
    return x


def squeeze_all_but_the_batch(tensor: Tensor) -> Tensor:
    """What `tensor.squeeze()` does to a batch of several replicas, for a batch of one."""
    return tensor.squeeze(tuple(range(1, tensor.dim())))


SUBSTITUTES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((torch.linalg.det, torch.det, Tensor.det), _det),
    **dict.fromkeys((torch.linalg.slogdet, torch.slogdet, Tensor.slogdet), _slogdet),
    **dict.fromkeys((torch.logdet, Tensor.logdet), _logdet),
    **dict.fromkeys((torch.linalg.inv, torch.inverse, Tensor.inverse), _inverse),
    **dict.fromkeys((torch.masked_select, Tensor.masked_select), _masked_select),
    torch.nn.functional.grid_sample: _grid_sample,
    torch.linalg.solve: _solve,
    torch.nn.functional.one_hot: _one_hot,
}
for _axes in (1, 2, 3):
    for _name, _pool in (("avg_pool", _average_pool), ("adaptive_avg_pool", _adaptive_pool)):
        SUBSTITUTES[getattr(torch.nn.functional, f"{_name}{_axes}d")] = partial(_pool, _axes)
