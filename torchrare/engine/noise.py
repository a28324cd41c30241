"""Counter-based noise: a draw is a pure function of a 64-bit key and a counter.

Keys form a tree, seed -> run -> replica birth, and a replica's counter is its step. So a run
does not depend on its neighbours in the batch, and a checkpoint needs no generator state.
Everything is int32 tensor arithmetic, which the fused back end traces like any other code.
"""

import hashlib
import math

import torch
from torch import Tensor

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA
ROUNDS = 13  # The fewest at which Threefry-2x32 passes BigCrush (Salmon et al., 2011).


def threefry(key: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Encrypt the counter (`first`, `second`) under `key`, of shape (..., 2). All are int32."""
    words = (key[..., 0], key[..., 1], key[..., 0] ^ key[..., 1] ^ _KEY_PARITY)
    a, b = first + words[0], second + words[1]
    for round_ in range(ROUNDS):
        bits = _ROTATIONS[round_ % 8]
        a = a + b
        # The mask turns the arithmetic shift of a signed integer into a logical one.
        b = ((b << bits) | ((b >> (32 - bits)) & ((1 << bits) - 1))) ^ a
        if round_ % 4 == 3:
            injection = round_ // 4 + 1
            a = a + words[injection % 3]
            b = b + (words[(injection + 1) % 3] + injection)
    return a, b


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
