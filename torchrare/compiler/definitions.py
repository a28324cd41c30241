"""Operators that move elements about, written with views, copies and indexing.

A trace that keeps arrays runs these in place of the lowerings that shuffle scalar nodes. They run
below autograd, so each backward operator is here too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrare.compiler.graph import Unfusable

aten = torch.ops.aten
PADDINGS = [f"{kind}_pad{n}d" for kind in ("reflection", "replication") for n in (1, 2, 3)]


def _count(length: int, like: Tensor) -> Tensor:
    return torch.arange(length, device=like.device)


def _cat(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
    parts = [part for part in parts if part.shape != (0,)] or parts[:1]
    shape, start = list(parts[0].shape), 0
    shape[dim] = sum(part.shape[dim] for part in parts)
    whole = parts[0].new_zeros(shape, dtype=dtype)
    for part in parts:
        whole.narrow(dim, start, part.shape[dim]).copy_(part)
        start += part.shape[dim]
    return whole


def _roll(x: Tensor, shifts: Sequence[int], dims: Sequence[int] = ()) -> Tensor:
    if not dims:
        return _roll(x.reshape(-1), shifts, [0]).reshape(x.shape)
    for shift, dim in zip(shifts, dims, strict=True):
        x = x.index_select(dim, _count(x.shape[dim], x).roll(shift))
    return x


def _flip(x: Tensor, dims: Sequence[int]) -> Tensor:
    for dim in dims:
        x = x.index_select(dim, _count(x.shape[dim], x).flip(0))
    return x


def _repeat(x: Tensor, repeats: Sequence[int]) -> Tensor:
    x = x.reshape((1,) * (len(repeats) - x.dim()) + x.shape)
    for dim, times in enumerate(repeats):
        x = x.index_select(dim, _count(x.shape[dim], x).repeat(times))
    return x


def _triangle(name: str, x: Tensor, diagonal: int = 0) -> Tensor:
    kept = getattr(x.new_ones(x.shape[-2:], dtype=torch.bool), name)(diagonal)
    return torch.where(kept, x, x.new_zeros(()))


def _written(view: Any, whole: Tensor, part: Tensor, *place: Any) -> Tensor:
    whole = whole.clone()
    view(whole, *place).copy_(part)
    return whole


def _spread(view: Any, grad: Tensor, shape: Sequence[int], *place: Any) -> Tensor:
    return _written(view, grad.new_zeros(shape), grad, *place)


def _diag_embed(x: Tensor, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Tensor:
    shape, side = list(x.shape[:-1]), x.shape[-1] + abs(offset)
    for dim in sorted(dim % (x.dim() + 1) for dim in (dim1, dim2)):
        shape.insert(dim, side)
    return _spread(aten.diagonal, x, shape, offset, dim1, dim2)


def _pad(x: Tensor, widths: Sequence[int], value: Any = 0) -> Tensor:
    shape, starts = list(x.shape), {}
    for k, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        shape[-k] += before + after
        x = x.narrow(-k, max(-before, 0), x.shape[-k] + min(before, 0) + min(after, 0))
        starts[-k] = max(before, 0)
    whole = inner = x.new_full(shape, value)
    for dim, start in starts.items():
        inner = inner.narrow(dim, start, x.shape[dim])
    inner.copy_(x)
    return whole


def _padded_places(name: str, x: Tensor, widths: Sequence[int]) -> dict[int, Tensor]:
    """For each padded axis, the element that each place copies."""
    pad = getattr(aten, f"{name.partition('_')[0]}_pad1d")
    return {
        -k: pad(_count(x.shape[-k], x).double()[None], widths[2 * k - 2 : 2 * k])[0].long()
        for k in range(1, len(widths) // 2 + 1)
    }


def _pad_by_copies(name: str, x: Tensor, widths: Sequence[int]) -> Tensor:
    for dim, places in _padded_places(name, x, widths).items():
        x = x.index_select(dim, places)
    return x


def _gathered_back(grad: Tensor, dim: int, length: int, places: Tensor) -> Tensor:
    shape = list(grad.shape)
    shape[dim] = length
    return grad.new_zeros(shape).index_add(dim, places, grad)


def _pad_by_copies_backward(name: str, grad: Tensor, x: Tensor, widths: Sequence[int]) -> Tensor:
    for dim, places in _padded_places(name, x, widths).items():
        grad = _gathered_back(grad, dim, x.shape[dim], places)
    return grad


def _unfold_backward(grad: Tensor, shape: Sequence[int], dim: int, size: int, step: int) -> Tensor:
    dim %= len(shape)
    places = _count(shape[dim], grad).unfold(0, size, step).flatten()
    return _gathered_back(grad.movedim(-1, dim + 1).flatten(dim, dim + 1), dim, shape[dim], places)


def _correlate(x: Tensor, weight: Tensor, stride: Any, dilation: Any, groups: int) -> Tensor:
    """A convolution without padding, as a product of each site's patch with the filters."""
    axes = x.dim() - 2
    for k in range(axes):
        span = (weight.shape[2 + k] - 1) * dilation[k] + 1
        x = x.unfold(2 + k, span, stride[k])[..., :: dilation[k]]
    patches = x.movedim(1, axes + 1).flatten(axes + 1).unflatten(-1, (groups, -1))
    filters = weight.flatten(1).unflatten(0, (groups, -1))
    if groups == 1:
        return (patches[..., 0, :] @ filters[0].T).movedim(-1, 1)
    return (patches[..., None, :] * filters).sum(-1).flatten(-2).movedim(-1, 1)


def _layout(x: Tensor, layout: Sequence[Any]) -> list[list[int]]:
    """The stride, padding and dilation, each with a number for every axis."""
    if layout[3]:
        raise Unfusable("a transposed convolution")
    return [list(numbers) * ((x.dim() - 2) // len(numbers)) for numbers in layout[:3]]


def _convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *layout: Any) -> Tensor:
    stride, padding, dilation = _layout(x, layout)
    padded = _pad(x, [width for width in reversed(padding) for _ in range(2)])
    result = _correlate(padded, weight, stride, dilation, layout[5])
    return result if bias is None else result + bias.reshape([-1] + [1] * (x.dim() - 2))


def _convolution_backward(
    grad: Tensor, x: Tensor, weight: Tensor, _: Any, *layout: Any
) -> tuple[Tensor, None, None]:
    """The gradient of the input is a convolution too, with the filters turned round."""
    (stride, padding, dilation), groups = _layout(x, layout), layout[5]
    if any(layout[6][1:]):
        raise Unfusable("the gradient of a network's weights")
    sites = range(2, x.dim())
    widths: list[int] = []
    for dim, step, width, gap in zip(sites, stride, padding, dilation, strict=True):
        if step > 1:
            places = step * _count(grad.shape[dim], grad)
            grad = _gathered_back(grad, dim, step * (len(places) - 1) + 1, places)
        reach = (weight.shape[dim] - 1) * gap
        widths = [reach - width, x.shape[dim] + width - grad.shape[dim], *widths]
    turned = weight.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1).flip(list(sites))
    return _correlate(_pad(grad, widths), turned, [1] * len(sites), dilation, groups), None, None


DEFINITIONS: dict[str, Callable[..., Any]] = {
    "cat": _cat,
    "stack": lambda parts, dim=0: _cat([part.unsqueeze(dim) for part in parts], dim),
    "roll": _roll,
    "flip": _flip,
    "repeat": _repeat,
    "diag_embed": _diag_embed,
    "constant_pad_nd": _pad,
    "unfold_backward": _unfold_backward,
    "convolution": _convolution,
    "convolution_backward": _convolution_backward,
    **{name: functools.partial(_triangle, name) for name in ("tril", "triu")},
    **{name: functools.partial(_pad_by_copies, name) for name in PADDINGS},
    **{f"{name}_backward": functools.partial(_pad_by_copies_backward, name) for name in PADDINGS},
}
for _name in ("select", "slice", "diagonal"):
    DEFINITIONS[f"{_name}_scatter"] = functools.partial(_written, getattr(aten, _name))
    DEFINITIONS[f"{_name}_backward"] = functools.partial(_spread, getattr(aten, _name))
