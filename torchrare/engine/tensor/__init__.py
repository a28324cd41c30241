"""The tensor back end: any PyTorch code, on any device."""

from torchrare.engine.tensor.engine import TensorEngine

__all__ = ["TensorEngine"]
