"""Counter-based noise: a draw is a pure function of a 64-bit key and a counter.

Keys form a tree, seed -> run -> replica birth, and a replica's counter is its step. So a run
does not depend on its neighbours in the batch, and a checkpoint needs no generator state.
Everything is int32 tensor arithmetic, which the fused back end traces like any other code.
"""

import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
KEY_PARITY = 0x1BD11BDA
ROUNDS = 13  # The fewest at which Threefry-2x32 passes BigCrush (Salmon et al., 2011).
_FEW_WORDS = 2**17  # Up to here NumPy is quicker: its calls cost less, and wake no threads.

Words = Any  # Tensors, NumPy arrays, or the values of a trace.


def threefry(key: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Encrypt the counter (`first`, `second`) under `key`, of shape (..., 2). All are int32."""
    words = (key[..., 0], key[..., 1], first, second)
    if torch.compiler.is_compiling():
        return _encrypt(*words)
    if has_torch_function(words):
        return handle_torch_function(_encrypt, words, *words)
    if not key.is_cpu or np.broadcast(*(arrays := [x.numpy() for x in words])).size > _FEW_WORDS:
        return _encrypt(*words)
    a, b = _encrypt(*(array[..., None] for array in arrays))  # NumPy's scalars warn when they wrap.
    return torch.from_numpy(a[..., 0]), torch.from_numpy(b[..., 0])


def _encrypt(low: Words, high: Words, first: Words, second: Words) -> tuple[Words, Words]:
    words = (low, high, low ^ high ^ KEY_PARITY)
    a, b = first + words[0], second + words[1]
    for round_ in range(ROUNDS):
        bits = ROTATIONS[round_ % 8]
        a = a + b
        # The mask turns the arithmetic shift of a signed integer into a logical one.
        b = ((b << bits) | ((b >> (32 - bits)) & ((1 << bits) - 1))) ^ a
        if round_ % 4 == 3:
            injection = round_ // 4 + 1
            a = a + words[injection % 3]
            b = b + (words[(injection + 1) % 3] + injection)
    return a, b


_encrypt.is_plain_arithmetic = True  # type: ignore[attr-defined]  # See `compiler.tracer`.


def normal(key: Tensor, step: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """Standard normals of shape (..., *shape), for keys (..., 2) at int32 steps (...).

    Box-Muller on 32-bit words: the tails reach 6.76 standard deviations.
    """
    size = math.prod(shape)
    pairs = torch.arange((size + 1) // 2, dtype=torch.int32, device=key.device)
    a, b = threefry(key[..., None, :], step[..., None], pairs)
    radius = torch.sqrt(-2 * torch.log(_open_unit(a, dtype)))
    angle = b.to(dtype) * (math.pi / 2**31)
    draws = torch.cat([radius * torch.cos(angle), radius * torch.sin(angle)], -1)
    return draws[..., :size].reshape(draws.shape[:-1] + shape)


def _open_unit(word: Tensor, dtype: torch.dtype) -> Tensor:
    """Map 32 bits into (0, 1], keeping every bit near 0, where the normal's tail comes from."""
    value = (word.to(dtype) + 0.5) * 2.0**-32
    return torch.where(word < 0, value + 1, value)


def derive_seed(seed: int, *labels: object) -> int:
    """A 63-bit seed for one purpose, independent of `seed` itself and of other labels."""
    digest = hashlib.blake2b(repr((seed, *labels)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def run_keys(seed: int, runs: range, device: torch.device) -> Tensor:
    """The keys of some runs of a seed, (len(runs), 2)."""
    whole = torch.tensor(derive_seed(seed), device=device)
    root = torch.stack([whole.int(), (whole >> 32).int()])
    return child_keys(root, torch.arange(runs.start, runs.stop, device=device))


def child_keys(key: Tensor, index: Tensor) -> Tensor:
    """The keys, (..., 2), of the children with the int64 numbers `index`."""
    return torch.stack(threefry(key, index.int(), (index >> 32).int()), -1)


def uniform(key: Tensor) -> Tensor:
    """Read keys, (..., 2), which are random bits themselves, as float64 numbers in [0, 1)."""
    bits = (key[..., 0].long() & 0xFFFFFFFF) << 21 | (key[..., 1].long() & 0x1FFFFF)
    return bits.double() * 2.0**-53
