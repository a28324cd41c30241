"""Static problems: expectations and failure probabilities of f(X). See docs/static.md."""

from torchrare.static.cross_entropy_method import cross_entropy
from torchrare.static.designs import discrepancy, sample
from torchrare.static.importance import importance_sampling
from torchrare.static.inputs import Inputs
from torchrare.static.multilevel_sampling import multilevel
from torchrare.static.plain_sampling import conservative_interval, monte_carlo
from torchrare.static.problems import Event, Expectation, conditional
from torchrare.static.quadrature_rules import quadrature
from torchrare.static.reliability import form, sorm
from torchrare.static.stratification import stratified
from torchrare.static.subset_simulation import subset
from torchrare.static.taylor_expansion import taylor

__all__ = [
    "Event",
    "Expectation",
    "Inputs",
    "conditional",
    "conservative_interval",
    "cross_entropy",
    "discrepancy",
    "form",
    "importance_sampling",
    "monte_carlo",
    "multilevel",
    "quadrature",
    "sample",
    "sorm",
    "stratified",
    "subset",
    "taylor",
]
