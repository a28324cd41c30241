"""The public names of the top level. With the subpackages' `__all__`, they are the whole API."""

from .committor import Committor, estimate, learn_committor
from .dynamics import Diffusion, MarkovChain, Overdamped, Underdamped
from .errors import Interrupted, TorchrareError, TorchrareWarning
from .estimates import Estimate
from .jobs import time_limit
from .merging import merge
from .methods.ams import ams
from .methods.classical import fixed_effort, fixed_splitting
from .methods.guided import guided
from .methods.ips import ips
from .methods.monte_carlo import monte_carlo
from .methods.potentials import PathStatistic
from .methods.reactive import PathSum
from .paths import Paths
from .problems import Dynamics, FinalTime, Transition
from .ranks import single_rank
from .rates.scans import scan, time_step_error
from .rates.transition_time import transition_time
from .sets import ball, half_space, interval
from .storage.results import load

__all__ = [
    "Committor",
    "Diffusion",
    "Dynamics",
    "Estimate",
    "FinalTime",
    "Interrupted",
    "MarkovChain",
    "Overdamped",
    "PathStatistic",
    "PathSum",
    "Paths",
    "TorchrareError",
    "TorchrareWarning",
    "Transition",
    "Underdamped",
    "ams",
    "ball",
    "estimate",
    "fixed_effort",
    "fixed_splitting",
    "guided",
    "half_space",
    "interval",
    "ips",
    "learn_committor",
    "load",
    "merge",
    "monte_carlo",
    "scan",
    "single_rank",
    "time_limit",
    "time_step_error",
    "transition_time",
]
