"""Comparisons of compiled kernels with eager torch."""

import torch

from torchrare.compiler import compile_graph, trace

ROWS = 37  # No multiple of any number of lanes.


def draw(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def tupled(fn):
    def wrapped(*tensors):
        result = fn(*tensors)
        return (result,) if isinstance(result, torch.Tensor) else tuple(result)

    return wrapped


def fuse(fn, *tensors, carry=0):
    return compile_graph(trace(tupled(fn), *tensors), carry)


def with_gradient(fn):
    """The results of `fn`, and the gradient of a weighted sum of those that have one."""

    def both(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            results = tupled(fn)(x)
            terms = [
                (y * torch.linspace(1, 2, y[0].numel(), dtype=y.dtype).view(y.shape[1:])).sum()
                for y in results
                if y.requires_grad
            ]
            gradient = torch.autograd.grad(sum(terms), x) if terms else ()
        return *(y.detach() for y in results), *gradient

    return both


def assert_matches_eager(fn, *tensors, tolerance=1e-11):
    fused = fuse(fn, *tensors)(*tensors)
    eager = tupled(fn)(*(tensor.clone() for tensor in tensors))
    torch.testing.assert_close(fused, eager, rtol=tolerance, atol=tolerance, equal_nan=True)


def each(*functions):
    return lambda x: [function(x) for function in functions]
