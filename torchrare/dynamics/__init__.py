"""Integrators. Each is a pure `step(state, noise)` on a batch, with standard normal noise."""

from torchrare.dynamics.diffusion import Diffusion
from torchrare.dynamics.markov_chain import MarkovChain
from torchrare.dynamics.overdamped import Overdamped
from torchrare.dynamics.reversible import Reversible
from torchrare.dynamics.underdamped import Underdamped

__all__ = ["Diffusion", "MarkovChain", "Overdamped", "Reversible", "Underdamped"]
