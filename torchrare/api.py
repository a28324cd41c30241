"""The public names of the top level. With the subpackages' `__all__`, they are the whole API."""

from torchrare.auto.mean_time import estimate_time
from torchrare.auto.probability import estimate
from torchrare.committor import Committor, learn_committor
from torchrare.dynamics import Diffusion, MarkovChain, Overdamped, Reversible, Underdamped
from torchrare.errors import Interrupted, TorchrareError, TorchrareWarning
from torchrare.every import Every
from torchrare.jobs import time_limit
from torchrare.launch import single_rank
from torchrare.methods.equilibrium.free_energy import free_energy
from torchrare.methods.particles.ips import ips
from torchrare.methods.particles.potentials import PathStatistic
from torchrare.methods.reactive import PathSum
from torchrare.methods.sampling.guided import guided
from torchrare.methods.sampling.monte_carlo import monte_carlo
from torchrare.methods.splitting.ams import ams
from torchrare.methods.splitting.classical import fixed_effort, fixed_splitting
from torchrare.pairs.sums import pair_sum
from torchrare.problems import Dynamics, FinalTime, Transition
from torchrare.rates.reactive_flux import reactive_flux
from torchrare.rates.scans import scan, time_step_error
from torchrare.rates.transition_time import transition_time
from torchrare.results.estimates import Estimate, load
from torchrare.results.merging import merge
from torchrare.results.paths import Paths
from torchrare.sets import ball, half_space, interval

__all__ = [
    "Committor",
    "Diffusion",
    "Dynamics",
    "Estimate",
    "Every",
    "FinalTime",
    "Interrupted",
    "MarkovChain",
    "Overdamped",
    "PathStatistic",
    "PathSum",
    "Paths",
    "Reversible",
    "TorchrareError",
    "TorchrareWarning",
    "Transition",
    "Underdamped",
    "ams",
    "ball",
    "estimate",
    "estimate_time",
    "fixed_effort",
    "fixed_splitting",
    "free_energy",
    "guided",
    "half_space",
    "interval",
    "ips",
    "learn_committor",
    "load",
    "merge",
    "monte_carlo",
    "pair_sum",
    "reactive_flux",
    "scan",
    "single_rank",
    "time_limit",
    "time_step_error",
    "transition_time",
]
