"""The fused back end: the user's step compiled to SIMD code, driven by native loops."""

from torchrare.engine.fused.engine import FusedEngine

__all__ = ["FusedEngine"]
