"""Activations, normalisations and convolutions, with their backward operators."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchrare.compiler.addressing import put
from torchrare.compiler.graph import Unfusable
from torchrare.compiler.lowerings.indexing import pad
from torchrare.compiler.lowerings.linalg import mm, transposed
from torchrare.compiler.lowerings.pointwise import clamp, exp, expm1, log, log1p, sqrt
from torchrare.compiler.lowerings.reductions import amax, mean, var_mean
from torchrare.compiler.lowerings.registry import lowers
from torchrare.compiler.values import Value, maximum, minimum, stack, where

_GELU_SCALE, _GELU_CUBIC = math.sqrt(2 / math.pi), 0.044715


@lowers("sigmoid")
def _sigmoid(x: Value) -> Value:
    return 1 / (exp(-x) + 1)


@lowers("softplus")
def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    return where(x * beta > threshold, x, log1p(exp(x * beta)) / beta)


@lowers("softplus_backward")
def _softplus_backward(grad: Value, x: Value, beta: float, threshold: float) -> Value:
    grown = exp(x * beta)
    return where(x * beta > threshold, grad, grad * grown / (grown + 1))


@lowers("log_sigmoid_forward")
def _log_sigmoid(x: Value) -> Value:
    """Its second result, a buffer for the backward pass, is empty on CUDA and is not needed."""
    return minimum(x, 0) - log1p(exp(-abs(x)))


@lowers("log_sigmoid_backward")
def _log_sigmoid_backward(grad: Value, x: Value, buffer: Value) -> Value:
    small = exp(-abs(x))
    return grad * (where(x < 0, 1, small) / (small + 1))


@lowers("elu")
def _elu(x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    return where(x > 0, x * scale, expm1(x * input_scale) * (alpha * scale))


@lowers("elu_backward")
def _elu_backward(
    grad: Value, alpha: float, scale: float, input_scale: float, is_result: bool, x: Value
) -> Value:
    slope = x + alpha * scale if is_result else exp(x * input_scale) * (alpha * scale)
    return grad * where(x <= 0, slope * input_scale, scale)


def _gelu_gate(x: Value, approximate: str) -> tuple[Value, Value]:
    """The function that GELU multiplies x by, and its derivative."""
    if approximate == "tanh":
        t = ((x + x * x * x * _GELU_CUBIC) * _GELU_SCALE).apply("tanh")
        return (t + 1) * 0.5, (1 - t * t) * (x * x * (3 * _GELU_CUBIC) + 1) * (_GELU_SCALE / 2)
    u = x * math.sqrt(0.5)
    return (u.apply("erf") + 1) * 0.5, exp(-(u * u)) * (_GELU_SCALE / 2)


@lowers("gelu_backward")
def _gelu_backward(grad: Value, x: Value, approximate: str = "none") -> Value:
    gate, slope = _gelu_gate(x, approximate)
    return grad * (gate + x * slope)


@lowers("mish_backward")
def _mish_backward(grad: Value, x: Value) -> Value:
    t = log1p(exp(x)).apply("tanh")
    return grad * (t + x * _sigmoid(x) * (1 - t * t))


_FORMULAS: dict[str, Callable[..., Value]] = {
    "relu": lambda x: maximum(x, 0),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda grad, x, slope, is_result: where(x > 0, grad, grad * slope),
    "hardtanh": lambda x, low=-1, high=1: clamp(x, low, high),
    "hardtanh_backward": lambda grad, x, low, high: where((x <= low) | (x >= high), 0, grad),
    "hardshrink_backward": lambda grad, x, width: where(abs(x) <= width, 0, grad),
    "softshrink_backward": lambda grad, x, width: where(abs(x) <= width, 0, grad),
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "silu": lambda x: x * _sigmoid(x),
    "silu_backward": lambda grad, x: grad * _sigmoid(x) * (x * (1 - _sigmoid(x)) + 1),
    "gelu": lambda x, approximate="none": x * _gelu_gate(x, approximate)[0],
    "mish": lambda x: x * log1p(exp(x)).apply("tanh"),
    "_softmax_backward_data": lambda grad, y, dim, dtype: y * (grad - (grad * y).sum(dim)),
    "_log_softmax_backward_data": lambda grad, y, dim, dtype: grad - exp(y) * grad.sum(dim),
}
for _name, _function in _FORMULAS.items():
    lowers(_name)(_function)


@lowers("_softmax")
def _softmax(x: Value, dim: int, half_to_float: bool) -> Value:
    weights = exp(x - amax(x, dim))
    return weights * (1 / weights.sum(dim))


@lowers("_log_softmax")
def _log_softmax(x: Value, dim: int, half_to_float: bool) -> Value:
    shifted = x - amax(x, dim)
    return shifted - log(exp(shifted).sum(dim))


@lowers("native_layer_norm")
def _layer_norm(
    x: Value, shape: Sequence[int], weight: Value | None, bias: Value | None, eps: float
) -> tuple[Value, Value, Value]:
    variance, centre = var_mean(x, range(-len(shape), 0), correction=0)
    scale = 1 / sqrt(variance + eps)
    return (x - centre) * scale * (weight or 1) + (bias or 0), centre, scale


@lowers("native_layer_norm_backward")
def _layer_norm_backward(
    grad: Value, x: Value, shape: Sequence[int], centre: Value, scale: Value, weight: Any, *_: Any
) -> Value:
    dims, normal, grad = range(-len(shape), 0), (x - centre) * scale, grad * (weight or 1)
    return (grad - mean(grad, dims) - normal * mean(grad * normal, dims)) * scale


def _channel_scale(x: Value, weight: Any, variance: Any, training: bool, eps: float) -> Value:
    if training:
        raise Unfusable("batch normalisation in training mode, which mixes replicas")
    return ((weight or 1) / sqrt(variance + eps)).reshape([-1] + [1] * (x.ndim - 2))


@lowers("native_batch_norm")
def _batch_norm(
    x: Value, weight: Any, bias: Any, centre: Value, variance: Any, *rest: Any
) -> Value:
    training, _, eps = rest
    scale = _channel_scale(x, weight, variance, training, eps)
    return (x - centre.reshape(scale.shape)) * scale + (bias.reshape(scale.shape) if bias else 0)


@lowers("native_batch_norm_backward")
def _batch_norm_backward(
    grad: Value, x: Value, weight: Any, centre: Any, variance: Any, *rest: Any
) -> Value:
    _, _, training, eps, _ = rest
    return grad * _channel_scale(x, weight, variance, training, eps)


def _patches(x: Value, weight: Value, layout: Sequence[Any]) -> Value:
    """What each weight meets at each position: (groups, batch, *positions, weights of a filter)."""
    stride, padding, dilation, is_transposed, _, groups = layout
    if is_transposed:
        raise Unfusable("a transposed convolution")
    n = x.ndim - 2
    stride, padding, dilation = (
        np.broadcast_to(a, n).tolist() for a in (stride, padding, dilation)
    )
    spans = [(length - 1) * gap + 1 for length, gap in zip(weight.shape[2:], dilation, strict=True)]
    padded = pad(x, [width for width in reversed(padding) for _ in range(2)]).ids
    windows = np.lib.stride_tricks.sliding_window_view(padded, spans, tuple(range(2, x.ndim)))
    steps = tuple(slice(None, None, step) for step in (1, 1, *stride, *dilation))
    windows = np.moveaxis(windows[steps], 1, n + 1)
    return x.with_ids(windows.reshape(*windows.shape[: n + 1], groups, -1)).move(-2, 0)


def _filters(weight: Value, groups: int) -> list[Value]:
    return weight.reshape([groups, weight.shape[0] // groups, -1]).unbind(0)


@lowers("convolution")
def _convolution(x: Value, weight: Value, bias: Value | None, *layout: Any) -> Value:
    patches = _patches(x, weight, layout)
    products = [
        mm(patch.reshape([-1, patch.shape[-1]]), transposed(filters))
        for patch, filters in zip(patches.unbind(0), _filters(weight, layout[-1]), strict=True)
    ]
    return (stack(products, 1).reshape([*patches.shape[1:-1], -1]) + (bias or 0)).move(-1, 1)


@lowers("convolution_backward")
def _convolution_backward(grad: Value, x: Value, weight: Value, _: Any, *rest: Any) -> Value:
    layout, size = rest[:-1], math.prod(x.shape)
    groups, zero = layout[-1], int(x.like(0).ids)
    # Positions stand in for ids, shifted so that the padding's zero comes just before them.
    places = _patches(x.with_ids(np.arange(size).reshape(x.shape) + zero + 1), weight, layout)
    rows = grad.move(1, -1).reshape([-1, groups, weight.shape[0] // groups]).unbind(1)
    parts = stack([mm(*pair) for pair in zip(rows, _filters(weight, groups), strict=True)], 0)
    inside = places.ids.ravel() != zero
    indices = [places.ids.ravel()[inside] - zero - 1]
    return put(x.like(0).expand([size]), indices, parts.reshape([-1])[inside], "add")
