"""Deterministic answers for chains in one or two dimensions, to test sampling methods against."""

from torchrare.exact.solution import Solution, solve

__all__ = ["Solution", "solve"]
