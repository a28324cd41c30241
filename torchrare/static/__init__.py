"""Static problems: expectations and failure probabilities of f(X). See docs/static.md."""

from ._cross_entropy import cross_entropy
from ._designs import discrepancy, sample
from ._form import form, sorm
from ._importance import importance_sampling
from ._inputs import Inputs
from ._monte_carlo import conservative_interval, monte_carlo
from ._multilevel import multilevel
from ._problems import Event, Expectation, conditional
from ._quadrature import quadrature
from ._stratified import stratified
from ._subset import subset
from ._taylor import taylor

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
