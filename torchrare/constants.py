"""Constants that follow the states to their device."""

from torch import Tensor


def like(constant: Tensor, states: Tensor) -> Tensor:
    """`constant` with the dtype and device of `states`.

    A blocking upload would make the host wait for the device at every step. A download must block.
    """
    return constant.to(states, non_blocking=constant.is_cpu and states.is_cuda)
