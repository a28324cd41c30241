"""Pilots, which decide how much to learn, and the method and the size of the final sample."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchrare import policy
from torchrare.auto.candidates import Candidate, Guided, Plain, Splitting, Staged
from torchrare.auto.samples import Sample, Sampler
from torchrare.committor.guidance import reading_period, suitable_guide
from torchrare.committor.points import Points
from torchrare.engine.prices import function_seconds
from torchrare.engine.process import DEFAULT_MAX_STEPS, NEVER
from torchrare.errors import TorchrareError
from torchrare.every import Every
from torchrare.methods.committors import logit_at
from torchrare.methods.options import to_fill
from torchrare.results.estimates import Estimate


@dataclass(eq=False)
class Pilots:
    """Grows the pilot of each candidate only as far as that may pay. Prices are nominal seconds.

    Attributes:
        rel_error, seconds: The target and the budget of the whole job.
        samples: All pilots so far.
    """

    sampler: Sampler
    rel_error: float
    seconds: float | None
    samples: list[Sample] = field(default_factory=list)

    def finishing(self, pilot: Sample) -> float:
        """The price of the final sample that `pilot` plans."""
        return pilot.price * pilot.growth_for(self.rel_error)

    def first(self, candidate: Candidate, share: float = 1.0) -> Sample:
        """The smallest pilot, and then `share` of the usual size, or as near to it as is cheap."""
        pilot = self._pilot(candidate, candidate.least)
        size = int(min(share * self._usual(pilot), pilot.size * policy.CHEAP_SECONDS / pilot.price))
        if pilot.is_hopeless and isinstance(candidate, Splitting):  # So few replicas often are.
            size = max(size, policy.GROWTH * pilot.size)
        size = self.affordable(pilot, size, policy.PILOT_SHARE)
        return self._pilot(pilot.refined(), size) if size >= 2 * pilot.size else pilot

    def grown(self, pilot: Sample, most: float, rival: float = math.inf) -> Sample:
        """Larger pilots, until one can plan the final sample.

        Args:
            most: None has a higher price.
            rival: It is given up once its final sample would cost more than this.
        """
        while not self._can_plan(pilot) and pilot.candidate.may_grow(pilot.probability, pilot.size):
            size, usual = policy.GROWTH * pilot.size, self._usual(pilot)
            size = min(size, usual) if 2 * pilot.size <= usual else size
            is_beaten = pilot.has_hits and self.finishing(pilot) > rival
            is_dear = pilot.price * size / pilot.size > max(most, policy.CHEAP_SECONDS)
            is_plain = isinstance(pilot.candidate, Plain)  # It always settles, in the end.
            if is_beaten or is_dear or (size > policy.MOST_GROWTH * usual and not is_plain):
                break
            if self.affordable(pilot, size, policy.PILOT_SHARE) < size:
                break
            pilot = self._pilot(pilot.refined(), size)
        return pilot

    def tuned(self, pilot: Sample, most: float) -> Sample:
        """`pilot` of AMS; or if it is dear or misses waits, one with stages or fewer readings."""
        splitting = pilot.refined()
        assert isinstance(splitting, Splitting)
        is_due = pilot.may_miss_waits
        if pilot.is_hopeless or not (is_due or self.finishing(pilot) >= policy.WORTH_TUNING):
            return pilot
        tried = (p.candidate for p in self.samples if isinstance(p.candidate, Staged))
        if any(staged.xi is splitting.xi for staged in tried):
            return pilot
        is_dear = pilot.price > most and not is_due
        if is_dear or self.affordable(pilot, pilot.size, policy.PILOT_SHARE) < pilot.size:
            return pilot
        if splitting.period == 1:
            splitting = replace(splitting, period=self._period(splitting, pilot.probability))
        staged = Staged.after(splitting, pilot.probability)
        equal = self._pilot(staged, min(pilot.size, staged.usual))
        if is_due or staged.gain(equal.probability, equal.steps_per_start) >= policy.STAGING_GAIN:
            return self._pilot(equal.refined(), staged.least)
        is_same = splitting.kernel == pilot.candidate.kernel
        return pilot if is_same else self._pilot(splitting, pilot.size)

    def guided(
        self, committor: Callable[..., Tensor], splitting: Sample, rival: float
    ) -> Sample | None:
        """A pilot of guiding, if that suits the step, and may beat a final sample at `rival`."""
        sampler, engine = self.sampler, self.sampler.engine(splitting.candidate)
        points = Points.at_start(engine.example)
        if "states" in splitting.probability.arrays:
            points += Points.at_start(splitting.probability.arrays["states"].to(points.states))
        if not (guide := suitable_guide(sampler.options.problem, committor, points)):
            return None
        is_small = engine.shape.numel() <= policy.LARGEST_FOR_PATH_TRIES
        if guide.tries > 1 and not guide.jumps and is_small and engine.name == "fused":
            guide = replace(guide, tries=policy.PATH_TRIES)
        candidate = Guided(committor, guide)
        if splitting.has_hits:
            # Its paths are reactive ones, and each step takes the network forwards and back.
            steps = (
                splitting.probability.observables["duration"].value / sampler.process.dynamics.dt
            )
            price = steps * (1 + guide.tries) * sampler.step_price(splitting.candidate)
            if price * candidate.least > max(policy.CHEAP_SECONDS, policy.PILOT_SHARE * rival):
                return None
        try:
            sampler.engine(candidate, backend=engine.name)
            return self.first(candidate)
        except TorchrareError:  # It does not fuse; or its paths stray where true ones never go.
            return None

    def final_size(self, pilot: Sample) -> int:
        """One that should reach the target. An unsound pilot justifies only a bounded one."""
        growth = max(1.0, pilot.growth_for(self.rel_error)) if pilot.has_hits else 1.0
        growth = growth if pilot.is_sound else min(growth, policy.MOST_EXTRAPOLATION)
        size = self.affordable(pilot, math.ceil(growth * pilot.size), policy.SAMPLE_SHARE)
        return max(size, pilot.candidate.least)

    def affordable(self, sample: Sample, size: int, share: float) -> int:
        """`size`, or what `share` of the time that is left allows at the speed of `sample`."""
        if self.seconds is None:
            return size
        growth = share * self.time_left() / sample.result.seconds
        growth = max(growth, policy.INSTANT_SECONDS / sample.price)
        return int(min(size, growth * sample.size))

    def time_left(self) -> float:
        """Of the budget, the same on every rank."""
        if (seconds := self.seconds) is None:
            return math.inf
        job = self.sampler.job
        return job.remember("time left", lambda: max(seconds - time.perf_counter() + job.began, 0))

    def higher_than(self, sample: Sample) -> Estimate | None:
        """A pilot's probability whose whole interval lies above that of `sample`.

        A method that misses a channel errs low, with an error bar that looks small.
        """
        top = sample.probability.log_interval(policy.AGREEMENT)[1] + 1e-6
        found = (pilot.probability for pilot in self.samples)
        return next((p for p in found if top < p.log_interval(policy.AGREEMENT)[0]), None)

    def _can_plan(self, pilot: Sample) -> bool:
        is_near = pilot.growth_for(self.rel_error) < policy.MOST_EXTRAPOLATION
        if pilot.size >= self._usual(pilot):  # More runs would not lift a doubt about splitting.
            is_steady = (
                isinstance(pilot.candidate, Splitting) and pilot.result.rel_error < policy.NOISY
            )
            return is_near and (pilot.is_sound or is_steady)
        return is_near and pilot.is_sound

    def _usual(self, pilot: Sample) -> int:
        device = self.sampler.options.placement["device"]
        return to_fill(self.sampler.job, device, pilot.refined().usual, policy.PILOT_FILL)

    def _period(self, splitting: Splitting, found: Estimate) -> int:
        """For any ξ, whose levels a pilot of AMS has translated into probabilities."""
        engine, xi = self.sampler.engine(splitting), splitting.xi
        if (
            "levels" not in found.arrays
            or isinstance(xi, Every)
            or engine.process.dynamics.black_box
        ):
            return 1
        levels, depths = found.arrays["levels"].numpy(), -found.arrays["log_probabilities"].numpy()

        def log_q(states: Tensor, index: Tensor) -> Tensor:
            level = logit_at(xi, states, index).double().cpu().numpy()
            return torch.from_numpy(np.interp(level, levels, depths))

        index = engine.example.new_zeros(len(engine.example), dtype=torch.int64)
        reading = function_seconds(lambda x: logit_at(xi, x, index), engine.example, engine.name)
        dearness = reading / (self.sampler.step_price(splitting) - reading)
        points = Points.at_start(found.arrays["states"].to(engine.example))
        return reading_period(engine.process.dynamics, log_q, points, dearness)

    def _pilot(self, candidate: Candidate, size: int) -> Sample:
        sampler = self.sampler
        self.samples.append(pilot := sampler.draw(candidate, size, "pilot"))
        if pilot.has_hits and sampler.process.max_steps == DEFAULT_MAX_STEPS:
            # The default is there to catch a trap. Paths that do end, after a wait, are no fault.
            steps = pilot.probability.observables["duration"].value / sampler.process.dynamics.dt
            if policy.LONGEST_WAIT * steps > DEFAULT_MAX_STEPS:
                sampler.allow(int(min(policy.LONGEST_WAIT**2 * steps, NEVER - 1)))
        return pilot
