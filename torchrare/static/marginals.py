"""One input's map from a standard normal z, x = F⁻¹(Φ(z)), accurate far in both tails."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrare.errors import TorchrareError

Elementwise = Callable[[np.ndarray], np.ndarray]

Z_LIMIT = 37.5  # Φ(−z) underflows just beyond.
_TABLE_REACH, _TABLE_STEP, _TABLE_TOLERANCE = 8.5, 1 / 64, 1e-8
_MOST_ATOMS = 2**20


def normal_cdf(z: Tensor) -> Tensor:
    """Φ(z). `torch.special.ndtr` rounds to 0 below z = −8.3."""
    return 0.5 * torch.erfc(z * -math.sqrt(0.5))


def to_host(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def to_device(values: np.ndarray, device: torch.device) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device=device)


@contextmanager
def _quietly() -> Iterator[None]:
    """Tails are probed on purpose where SciPy overflows, and what comes back is checked."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class Law:
    """A law on the line, in NumPy. A missing quantile function is found by bisection."""

    cdf: Elementwise
    sf: Elementwise
    log_prob: Elementwise
    ppf: Elementwise | None = None
    isf: Elementwise | None = None
    low: float = -math.inf
    high: float = math.inf

    def quantile(self, z: np.ndarray) -> np.ndarray:
        """F⁻¹(Φ(z)), each half from its own tail."""
        z = np.clip(z, -Z_LIMIT, Z_LIMIT)
        x, upper = np.empty_like(z), z > 0
        with _quietly():
            x[upper] = self._tail_quantile(special.ndtr(-z[upper]), upper=True)
            x[~upper] = self._tail_quantile(special.ndtr(z[~upper]), upper=False)
        return x

    def _tail_quantile(self, mass: np.ndarray, upper: bool) -> np.ndarray:
        tail, inverse = (self.sf, self.isf) if upper else (self.cdf, self.ppf)
        x = np.full_like(mass, math.nan)
        if inverse is not None and len(mass):
            try:
                x = np.array(inverse(mass), dtype=np.float64)
            except (ValueError, RuntimeError, OverflowError):  # SciPy's root finder gave up.
                x[mass > 1e-6] = inverse(mass[mass > 1e-6])
        # Many quantile functions go through 1 − mass, which loses the far tail.
        end = self.high if upper else self.low
        wrong = ~np.isfinite(x)
        doubtful = ~wrong & (mass < 1e-6) & ~(np.abs(x - end) < 1e-8 * abs(end))
        if doubtful.any():
            wrong[doubtful] = ~(np.abs(tail(x[doubtful]) / mass[doubtful] - 1) < 1e-7)
        if wrong.any():
            found = self._bisect(tail, mass[wrong], upper)
            # An end of the support may be right, where the tail function is the coarser one.
            no_better = (x[wrong] == end) & ~(np.abs(tail(found) / mass[wrong] - 1) < 1e-7)
            x[wrong] = np.where(no_better & math.isfinite(end), end, found)
        return np.clip(x, self.low, self.high)

    def _bisect(self, tail: Elementwise, mass: np.ndarray, upper: bool) -> np.ndarray:
        """Bisect on the integers that order the floats, so that every scale takes 64 steps."""

        def ordinal(bits: np.ndarray) -> np.ndarray:
            return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

        ends = np.clip([self.low, self.high], -1e300, 1e300)
        low, high = (np.full(len(mass), end) for end in ordinal(ends.view(np.int64)))
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            x = ordinal(middle).view(np.float64)
            found = tail(x)
            short = np.where(np.isnan(found), x < 0, found > mass if upper else found < mass)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return ordinal(high).view(np.float64)


class Marginal(ABC):
    """One input. The tensor methods act elementwise, on float64 of any shape and device."""

    def __init__(self, law: Law) -> None:
        self.law = law

    @abstractmethod
    def from_normal(self, z: Tensor) -> Tensor:
        """F⁻¹(Φ(z))."""

    def relaxed(self, z: Tensor) -> Tensor:
        """A continuous stand-in for `from_normal`, for searches that follow a gradient."""
        return self.from_normal(z)

    def to_normal(self, x: Tensor) -> Tensor:
        """Φ⁻¹(F(x))."""
        with _quietly():
            below, above = self.law.cdf(to_host(x)), self.law.sf(to_host(x))
        return to_device(_normal_score(below, above).clip(-Z_LIMIT, Z_LIMIT), x.device)

    def log_prob(self, x: Tensor) -> Tensor:
        with _quietly():
            return to_device(self.law.log_prob(to_host(x)), x.device)

    def discretised(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and masses that integrate smooth functions: the trapezoid rule in z."""
        z = np.arange(-20 * 64, 20 * 64 + 1) / 64
        mass = np.exp(-z * z / 2)
        return self.law.quantile(z), mass / mass.sum()


class Gaussian(Marginal):
    """A normal law, which `Inputs` maps for all its columns at once."""

    def __init__(self, law: Law, mean: float, deviation: float) -> None:
        super().__init__(law)
        self.mean, self.deviation = mean, deviation

    def from_normal(self, z: Tensor) -> Tensor:
        return self.mean + self.deviation * z

    def to_normal(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.deviation


class ClosedForm(Marginal):
    """A law whose map is a formula in torch."""

    def __init__(self, law: Law, formula: Callable[[Tensor], Tensor]) -> None:
        super().__init__(law)
        self._formula = formula

    def from_normal(self, z: Tensor) -> Tensor:
        return self._formula(z.clamp(-Z_LIMIT, Z_LIMIT))


class Tabulated(Marginal):
    """Any continuous law, by cubic interpolation of its map, which runs on the device.

    Each cell is checked at its middle. A cell that errs by more than 1e-8 in z, and everything
    beyond |z| = 8.5, goes to the law's own quantile function.
    """

    def from_normal(self, z: Tensor) -> Tensor:
        table = self._table.to(z.device)
        place = (z + _TABLE_REACH) / _TABLE_STEP + 1
        cell = place.floor().clamp(0, len(table) - 1)
        t, (a, b, c, d) = place - cell, table[cell.long()].unbind(-1)
        x = self._unstretch(a + t * (b + t * (c + t * d)))
        missed = x.isnan()
        if missed.any():
            x[missed] = to_device(self.law.quantile(to_host(z[missed])), z.device)
        return x

    @cached_property
    def _centre_and_width(self) -> tuple[float, float]:
        left, centre, right = self.law.quantile(np.array([-1.0, 0.0, 1.0])).tolist()
        return centre, right - left

    def _stretch(self, x: Tensor) -> Tensor:
        """Send the support to the whole line, so that errors are relative near its ends."""
        low, high = self.law.low, self.law.high
        if math.isinf(low) and math.isinf(high):
            centre, width = self._centre_and_width
            return torch.asinh((x - centre) / width)
        if math.isinf(high):
            return (x - low).log()
        return -(high - x).log() if math.isinf(low) else (x - low).log() - (high - x).log()

    def _unstretch(self, y: Tensor) -> Tensor:
        low, high = self.law.low, self.law.high
        if math.isinf(low) and math.isinf(high):
            centre, width = self._centre_and_width
            return centre + width * y.sinh()
        if math.isinf(high):
            return low + y.exp()
        if math.isinf(low):
            return high - (-y).exp()
        gap = (high - low) * torch.sigmoid(-y.abs())
        return torch.where(y > 0, high - gap, low + gap)

    @cached_property
    def _table(self) -> Tensor:
        """Cubic coefficients by cell, with NaN in failed cells and in one more at each end."""
        half_steps = round(2 * _TABLE_REACH / _TABLE_STEP) + 2
        z = np.arange(-half_steps, half_steps + 1) * (_TABLE_STEP / 2)
        x = to_device(self.law.quantile(z), torch.device("cpu"))
        before, left, right, after = self._stretch(x[::2]).unfold(0, 4, 1).unbind(-1)
        square, cube = (before + right) / 2 - left, (after - before) / 6 + (left - right) / 2
        table = torch.stack([left, right - left - square - cube, square, cube], -1)
        middle = self._unstretch((9 * (left + right) - before - after) / 16)
        truth, slope = x[3:-3:2], x[2:-2:2].diff() / _TABLE_STEP
        allowed = _TABLE_TOLERANCE * slope + 1e-15 * truth.abs()
        table[~((middle - truth).abs() <= allowed) | ~table.isfinite().all(-1)] = math.nan
        return torch.nn.functional.pad(table, (0, 0, 1, 1), value=math.nan)


class Discrete(Marginal):
    """A law on `atoms`, or on a lattice of unit step if none are given.

    A table holds up to two million atoms, and the law's own quantile function serves beyond it.
    If `summed`, that function adds up the masses one by one, so a power tail is continued instead.
    """

    def __init__(self, law: Law, atoms: np.ndarray | None = None, summed: bool = False) -> None:
        super().__init__(law)
        left = right = self._tail_power = 0.0
        with _quietly():
            cut = atoms is None
            atoms = self._lattice() if atoms is None else np.asarray(atoms, dtype=np.float64)
            cut &= len(atoms) > _MOST_ATOMS
            mass = np.exp(law.log_prob(atoms))
            if cut and summed and law.high == math.inf and atoms[0] == law.low and mass[-1] > 0:
                self._tail_power = math.log(mass[-2] / mass[-1]) / math.log1p(1 / atoms[-2]) - 1
                right = mass[-1] * atoms[-1] / self._tail_power
            elif cut:
                left, right = float(law.cdf(atoms[:1] - 1)[0]), float(law.sf(atoms[-1:])[0])
        self.atoms, self.mass = atoms[mass > 0], mass[mass > 0]
        below = left + np.append(0, self.mass.cumsum())
        above = right + np.append(self.mass[::-1].cumsum()[::-1], 0)
        self._edges = _normal_score(below, above)
        self._middles = _normal_score(below[:-1] + self.mass / 2, above[1:] + self.mass / 2)
        self._whole = left == right == 0

    def _lattice(self) -> np.ndarray:
        assert self.law.ppf is not None
        median, reach = float(self.law.ppf(np.array([0.5]))[0]), 64
        if not math.isfinite(median):
            raise TorchrareError("A discrete input has no median. Check its parameters.")
        while True:
            ends = np.array([median - reach, median + reach])
            if reach >= _MOST_ATOMS or (self.law.log_prob(ends) < -705).all():
                return np.arange(max(ends[0], self.law.low), min(ends[1], self.law.high) + 1)
            reach *= 4

    def from_normal(self, z: Tensor) -> Tensor:
        index = torch.bucketize(z.contiguous(), to_device(self._edges[1:-1], z.device))
        x = to_device(self.atoms, z.device)[index]
        if not self._whole and (beyond := (z < self._edges[0]) | (z > self._edges[-1])).any():
            x[beyond] = to_device(self._beyond_table(to_host(z[beyond])), z.device)
        return x

    def _beyond_table(self, z: np.ndarray) -> np.ndarray:
        assert self.law.ppf is not None
        with _quietly():
            if not self._tail_power:
                return self.law.ppf(special.ndtr(z).clip(1e-300, 1 - 1e-15))
            rarity = special.log_ndtr(-self._edges[-1]) - special.log_ndtr(-z)
            return np.ceil(self.atoms[-1] * np.exp((rarity / self._tail_power).clip(max=600)))

    def relaxed(self, z: Tensor) -> Tensor:
        return to_device(np.interp(to_host(z), self._middles, self.atoms), z.device)

    def to_normal(self, x: Tensor) -> Tensor:
        """The middle, in probability, of the interval of z that gives x."""
        return to_device(np.interp(to_host(x), self.atoms, self._middles), x.device)

    def discretised(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.atoms, self.mass) if self._whole else super().discretised()


def _normal_score(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))
