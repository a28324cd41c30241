"""The memory in which a kernel works."""

from collections import defaultdict

from torchrare.compiler.graph import ITEM_BYTES


class Frame:
    """Hands out byte offsets, and reuses those that were given back."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.size = 0
        self._sizes: dict[int, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)

    def stride(self, dtype: str) -> int:
        return self.lanes * ITEM_BYTES[dtype]

    def allocate(self, dtype: str, count: int = 1) -> int:
        alignment = min(64, 8 * self.lanes)
        size = -(-count * self.stride(dtype) // alignment) * alignment
        if self._free[size]:
            return self._free[size].pop()
        offset, self.size = self.size, self.size + size
        self._sizes[offset] = size
        return offset

    def release(self, offset: int) -> None:
        self._free[self._sizes[offset]].append(offset)
