"""Deterministic answers for chains in one or two dimensions, to test sampling methods against."""

from .solution import Solution, solve

__all__ = ["Solution", "solve"]
