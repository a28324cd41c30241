"""From pilots to the answer: what to learn, which method to take, and the final sample."""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrare import policy
from torchrare.auto.candidates import Splitting
from torchrare.auto.pilots import Pilots
from torchrare.auto.samples import Sample
from torchrare.committor.learning.design import Design
from torchrare.committor.learning.learn import learn, sketch
from torchrare.committor.learning.scales import Scales, depends_on_time
from torchrare.committor.learning.sizes import learning_seconds
from torchrare.committor.network import Committor
from torchrare.engine import memory
from torchrare.methods.options import Options
from torchrare.results.caveats import Caveat
from torchrare.results.estimates import Estimate, with_warnings

_SPLITTING_ARRAYS = ("levels", "log_probabilities", "states", "state_log_weights")
_BRIEF = {
    "most_states": policy.BRIEF_STATES,
    "rounds": policy.BRIEF_ROUNDS,
    "tolerance": policy.BRIEF_TOLERANCE,
}


@dataclass(eq=False)
class Choice:
    """Tries what is cheap first, and goes on only while that is cheap beside the best so far.

    Attributes:
        xi: The user's rough one, if any.
        rough: AMS on that, or else on the closeness to B.
        committor: The user's, or else the one that `best` learns.
        design: That of a committor to learn. Its problem starts outside A.
        brute_force: The price of an answer by brute force, if the answer is about that given.
    """

    pilots: Pilots
    xi: Callable[..., Tensor] | None
    rough: Splitting
    committor: Callable[..., Tensor] | None
    design: Design
    brute_force: Callable[[Estimate], float]
    training_steps: int = 0
    notes: list[str] = field(default_factory=list)
    _rivals: list[Sample] = field(default_factory=list)  # Pilots from before learning.
    _advice: list[str] = field(default_factory=list)

    def best(self) -> Sample | None:
        """The last pilot of the method to take; None if that is brute force."""
        pilots = self.pilots
        if self.committor is None:
            rough, found = self._learn_while_worthwhile()
        else:
            rough, found = None, self._with_committor(self.committor)
        if not any(map(self._is_trusted, found)):
            rough = rough or pilots.first(self.rough)
            if not rough.is_hopeless or all(pilot.is_hopeless for pilot in found):
                rough = self._settled(rough, self._bar(found))
        best = self.cheapest([*found, rough] if rough else found)
        if self._brute_price() <= min(self._handicapped(best), sys.float_info.max):
            return None
        return pilots.grown(best, policy.PILOT_SHARE * self._brute_price())

    def cheapest(self, found: list[Sample]) -> Sample:
        """The pilot that plans the cheapest sample, with its doubts counted."""
        return min(found, key=lambda p: (self._handicapped(p), -p.probability.log_value))

    def answer(self, pilot: Sample) -> Estimate:
        """The final sample, drawn once and kept whatever it shows.

        Its error is largest when it has met the rare, large values that make up the mean. So to
        draw again after a poor error bar, or poor weights, would bias it downwards.
        """
        sampler, options = self.pilots.sampler, self.pilots.sampler.options
        splitting, committor = self._last_ams().probability, self.committor
        if committor is None:  # Before the sample is sized, so that the budget pays for it.
            committor = sketch(sampler.job, self.design, splitting, self._device)
        size = most_paths = self.pilots.final_size(pilot)
        if options.keep_paths and pilot.has_hits:
            steps = pilot.probability.observables["duration"].value / options.problem.dynamics.dt
            frame_bytes = 16 + memory.row_bytes(sampler.engine(pilot.candidate).example)
            most_paths = policy.PATH_BYTES // frame_bytes // int(steps / options.thin + 2)
            hits = pilot.probability.diagnostics.get("hits", pilot.size)
            most_paths = max(policy.FEWEST_PATHS, most_paths) * pilot.size // int(hits)
        is_kept = options.keep_paths and size <= most_paths
        final = sampler.draw(pilot.candidate, size, "sampling", is_kept)
        result = final.result
        if options.keep_paths and not is_kept:
            kept = sampler.draw(pilot.candidate, most_paths, "paths", keep_paths=True)
            result = replace(result, paths=kept.result.paths)

        arrays = {n: x for n in _SPLITTING_ARRAYS if (x := splitting.arrays.get(n)) is not None}
        if isinstance(committor, Committor):
            arrays |= {f"history/{name}": column for name, column in committor.history.items()}
        costs = {"training_steps": self.training_steps, "pilot_steps": sampler.steps - result.steps}
        result = replace(
            result,
            steps=self.training_steps + sampler.steps,
            diagnostics=result.diagnostics | costs,
            arrays=arrays | result.arrays,
            settings=result.settings | {"thin": options.reactive(1).thin},
            committor=committor if isinstance(committor, Committor) else None,
            notes=[*self.notes, *result.notes],
        )
        result = with_warnings(result, *self._doubts(final))
        # A poor committor is no ground to doubt an answer, but may be the cause of a doubt.
        return with_warnings(result, *self._advice) if result.warnings else result

    def _learn_while_worthwhile(self) -> tuple[Sample, list[Sample]]:
        """Learn briefly and then in full, if each may pay. The rough ξ's pilot, and the others."""
        pilots, problem = self.pilots, self.design.problem
        rough = pilots.first(self.rough, policy.FEWEST_RUNS / policy.PILOT_RUNS)
        least, brief = 0.0, 0.0
        if scales := self._scales():
            price = partial(learning_seconds, scales, pilots.sampler.step_price(self.rough))
            least, brief = price(None), price(policy.BRIEF_STATES)
        # Pilots that cost less than learning may make it needless.
        if brief > policy.FEW_SECONDS and not rough.is_hopeless:
            intended = min(brief, self._allowance([rough], least))
            rough = self._settled(rough, self._brute_price(), most=intended / 2)
        # Where learning is cheap, its hot runs are worth having: they find what ξ hides.
        due = 0.0 if self._is_trusted(rough) else least if rough.has_hits else math.inf
        allowance = self._allowance([rough], max(due, policy.FEW_SECONDS))
        # A sketch cannot be timed, as a pilot does not record when it saw its states.
        is_due = depends_on_time(problem, self._device) or pilots.sampler.job.has_network(problem)
        if allowance < least and not is_due:
            self.notes.append("No committor was learned, as that would have cost too much.")
            return rough, []
        self._rivals = [rough]
        found = self._learn(self.design.narrowed(), _BRIEF, self.xi, allowance)
        more = policy.GROWTH * min(allowance, max(brief, policy.FEW_SECONDS))
        due = 0.0 if any(map(self._is_trusted, [rough, *found])) else more
        if (allowance := self._allowance([rough, *found], due)) >= more:
            found += self._learn(self.design, {}, self.committor, allowance)
        return rough, found

    def _allowance(self, found: list[Sample], due: float) -> float:
        """What learning may cost: `due` or a share of the answer, within brute force and time."""
        pilots = self.pilots
        credible = (p for p in found if not (p.is_hopeless or pilots.higher_than(p)))
        worth = min(map(pilots.finishing, credible), default=0.0)
        allowance = max(due, policy.LEARNING_WORTH * worth)
        # A black box has a price that is not on the scale of time.
        is_opaque = self.design.problem.dynamics.black_box
        speed = found[0].price / found[0].result.seconds if is_opaque else 1.0
        in_time = speed * policy.LEARNING_SHARE * pilots.time_left()
        most = max(policy.LEARNING_WORTH * self._brute_price(), policy.MOMENT)
        return min(allowance, most, in_time)

    def _learn(
        self,
        design: Design,
        settings: dict[str, Any],
        xi: Callable[..., Tensor] | None,
        allowance: float,
    ) -> list[Sample]:
        """Set `committor`, and return the pilots that use it, if there is time for any."""
        pilots, sampler, is_first = self.pilots, self.pilots.sampler, self.committor is None
        seed = sampler.job.seed_for("learn", len(pilots.samples))
        placement, max_steps = sampler.options.placement, sampler.process.max_steps
        shared = Options(design.problem, seed, progress=False, max_steps=max_steps, **placement)
        if pilots.seconds is not None:
            settings = settings | {"seconds": max(policy.LEARNING_SHARE * pilots.time_left(), 1e-3)}
        self.committor = learned = learn(shared, xi, design, settings, self._scales(), allowance)
        self.training_steps, self._advice = self.training_steps + learned.steps, learned.warnings
        is_late = pilots.time_left() < (1 - policy.SAMPLE_SHARE) * (pilots.seconds or 0)
        if is_late and self._last_ams().has_hits:
            return []
        # With nothing to beat, pilots would grow without bound where more learning is the remedy.
        is_stopgap = is_first and self._rivals[0].is_hopeless
        most = policy.PILOT_SHARE * allowance if is_stopgap and learned.warnings else math.inf
        return self._with_committor(learned, most)

    @property
    def _device(self) -> torch.device:
        return self.pilots.sampler.options.placement["device"]

    def _with_committor(
        self, committor: Callable[..., Tensor], most: float = math.inf
    ) -> list[Sample]:
        pilots = self.pilots
        splitting = pilots.first(Splitting(committor))
        found = []
        bar = self._bar([*self._rivals, splitting])
        if guided := pilots.guided(committor, splitting, bar):
            found.append(pilots.grown(guided, min(most, policy.PILOT_SHARE * bar), rival=bar))
        if (
            not found
            or self._handicapped(found[0]) > pilots.finishing(splitting) / policy.STAGING_GAIN
        ):
            splitting = self._settled(splitting, self._bar([*self._rivals, *found]), most)
        return [*found, splitting]

    def _settled(self, pilot: Sample, bar: float, most: float = math.inf) -> Sample:
        """A pilot of splitting, tuned and grown while it may beat a final sample at `bar`."""
        most = min(most, policy.PILOT_SHARE * bar)
        return self.pilots.grown(self.pilots.tuned(pilot, most), most, rival=bar)

    def _bar(self, found: list[Sample]) -> float:
        """The price that another method has to beat."""
        return min([self._brute_price(), *map(self._handicapped, found)])

    def _is_trusted(self, pilot: Sample) -> bool:
        return pilot.is_sound and not self.pilots.higher_than(pilot)

    def _handicapped(self, pilot: Sample) -> float:
        if self.pilots.higher_than(pilot) or pilot.is_hopeless:
            return math.inf
        # A rough ξ may hide a channel that learning has found.
        is_rough = isinstance(pilot.candidate, Splitting) and pilot.candidate.xi is self.rough.xi
        doubts = (not pilot.is_sound) + (is_rough and self.committor is not None)
        doubts += pilot.may_miss_waits
        return self.pilots.finishing(pilot) * policy.HANDICAP**doubts

    def _brute_price(self) -> float:
        def doubt(pilot: Sample) -> tuple[float, float]:  # Hopeless pilots err low.
            return min(pilot.probability.rel_error, policy.HOPELESS), -pilot.probability.log_value

        best = min((p for p in self.pilots.samples if p.has_hits), key=doubt, default=None)
        return math.inf if best is None else self.brute_force(best.result)

    def _last_ams(self) -> Sample:
        found = [pilot for pilot in self.pilots.samples if type(pilot.candidate) is Splitting]
        return max(reversed(found), key=lambda pilot: (not pilot.is_hopeless, pilot.has_hits))

    def _scales(self) -> Scales | None:
        pilot, dt = self._last_ams(), self.design.problem.dynamics.dt
        return Scales.of(pilot.probability, pilot.size, dt) if pilot.has_hits else None

    def _doubts(self, final: Sample) -> Iterator[Caveat]:
        pilots, error = self.pilots, final.result.rel_error
        reached = f"a relative error of {error:.2%}, where {pilots.rel_error:.2%} was asked for"
        if error > pilots.rel_error and pilots.seconds is not None:
            yield Caveat(
                "time-budget",
                f"It stopped short to keep to the time budget of {pilots.seconds:.3g} s, at "
                f"{reached}. Allow more seconds, or ask for less precision.",
            )
        elif error > pilots.rel_error:
            yield Caveat(
                "precision-missed",
                f"It stopped short at {reached}, because the variance exceeds what the pilots "
                "foretold. Keep this result, since discarding it would bias the answer, and merge "
                "it with those of other seeds. Better features=, or a better xi, lower the "
                "variance.",
            )
        if (higher := pilots.higher_than(final)) is not None:
            yield Caveat(
                "pilot-disagrees",
                f"A pilot by {higher.method} gave p = {higher.value:.3g} ± {higher.std_error:.2g}, "
                "well above this estimate's, which may be missing a channel. Do not trust the "
                "interval: try other seeds, a better xi, or better features=.",
            )
