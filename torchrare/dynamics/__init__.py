"""Integrators. Each is a pure `step(state, noise)` on a batch, with standard normal noise."""

from .diffusion import Diffusion
from .markov_chain import MarkovChain
from .overdamped import Overdamped
from .underdamped import Underdamped

__all__ = ["Diffusion", "MarkovChain", "Overdamped", "Underdamped"]
