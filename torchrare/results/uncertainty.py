"""The sampling error of an estimate, and the intervals that follow from it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from torch import Tensor

from torchrare.storage.codec import stored_as


@stored_as("ErrorLaw")
@dataclass(frozen=True)
class ErrorLaw:
    """The shape of an estimator's error, beyond its size.

    Attributes:
        dof: The degrees of freedom of the standard error.
        skew: The skewness of the estimator itself.
        hits, trials: Set for a binomial count, whose interval is then exact (Clopper-Pearson).
        reciprocal: The law is that of 1 / value, as a rate is for a time.
    """

    dof: float = math.inf
    skew: float = 0.0
    hits: int | None = None
    trials: int | None = None
    reciprocal: bool = False

    def margins(self, level: float) -> tuple[float, float]:
        """How many standard errors the interval reaches below and above the value.

        Student's interval, stretched on the side of the skew by Hall's (1992) transformation.
        It is never shortened on the other side, because a skew from few runs is itself noisy.
        """
        tail = (1 + level) / 2
        special = scipy.special  # SciPy loads it only now, which takes a while.
        t = float(special.ndtri(tail) if math.isinf(self.dof) else special.stdtrit(self.dof, tail))
        a = abs(self.skew) / 6
        # Past the point where the cubic flattens, the expansion says nothing more.
        a = min(a, (math.sqrt(t * t + 2 / 3) - t) / 2)
        stretched = max(t, (1 - float(np.cbrt(1 - 6 * a * (t + a)))) / (2 * a)) if a > 1e-9 else t
        return (t, stretched) if self.skew > 0 else (stretched, t)

    def binomial_interval(self, level: float) -> tuple[float, float]:
        """The Clopper-Pearson interval of `hits` in `trials`."""
        assert self.hits is not None and self.trials is not None
        misses, tail = self.trials - self.hits, (1 - level) / 2
        low = scipy.special.betaincinv(self.hits, misses + 1, tail) if self.hits else 0.0
        high = scipy.special.betaincinv(self.hits + 1, misses, 1 - tail) if misses else 1.0
        return float(low), float(high)


def error_of_mean(samples: Tensor) -> tuple[float, ErrorLaw]:
    """The standard error of the mean of independent `samples`, (n,), and its law. NaN if n < 2."""
    size = len(samples)
    if size < 2:
        return math.nan, ErrorLaw()
    centred = samples.double() - samples.double().mean()
    scale = float(centred.abs().max())  # Squares of tiny probabilities would underflow.
    if scale == 0:
        return 0.0, ErrorLaw(dof=size - 1)
    centred = centred / scale
    spread = math.sqrt(float((centred**2).sum()) / (size - 1))
    third = float((centred**3).sum()) * size / ((size - 1) * (size - 2)) if size > 2 else 0.0
    law = ErrorLaw(dof=size - 1, skew=third / spread**3 / math.sqrt(size))
    return scale * spread / math.sqrt(size), law
