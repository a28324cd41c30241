"""The tensor back end: any PyTorch code, on any device."""

from .engine import TensorEngine

__all__ = ["TensorEngine"]
