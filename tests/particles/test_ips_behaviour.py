import math
import signal

import numpy as np
import pytest
import torch
from support import BACKENDS, assert_agrees
from walks import SCHEMES, increment, position, tail, walk

import torchrare as tr


@BACKENDS
@pytest.mark.parametrize("potential", [increment(), None], ids=["given", "tuned"])
def test_a_run_depends_only_on_the_seed_and_its_number(backend, potential):
    def runs(count, seed=3):
        settings = {"replicas": 301, "runs": count, "seed": seed, "backend": backend}
        return tr.ips(walk(6, 6.0), potential, **settings).per_run

    state = torch.get_rng_state()
    assert torch.equal(runs(1), runs(7)[:1]) and torch.equal(runs(3), runs(7)[:3])
    assert not torch.equal(runs(3), runs(3, seed=4))
    assert torch.equal(state, torch.get_rng_state())


def test_threads_and_stored_paths_change_nothing():
    def runs(count, **settings):
        return tr.ips(walk(), increment(), replicas=5001, runs=count, every=2, **settings).per_run

    threads, alone = torch.get_num_threads(), runs(6)
    assert torch.equal(alone, runs(6, keep_paths=True))
    torch.set_num_threads(3)
    try:
        assert torch.equal(alone, runs(6)) and torch.equal(alone[:1], runs(1))
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_back_ends_agree_run_by_run(scheme):
    final = walk(6, 6.0, start=torch.zeros(5).double(), score=lambda x: x.sum(1))
    fused, tensor = (
        tr.ips(final, lambda x: x.mean(1), replicas=70, resampling=scheme, backend=backend)
        for backend in ("fused", "tensor")
    )
    assert fused.diagnostics["selections"] > 0
    assert torch.allclose(fused.per_run, tensor.per_run, rtol=1e-9, atol=0)


@BACKENDS
def test_the_number_of_selections(backend):
    def selections(**settings):
        result = tr.ips(walk(), increment(0.3), replicas=500, runs=4, backend=backend, **settings)
        return result.diagnostics["selections"]

    assert selections(ess_threshold=1) == 14
    assert selections(ess_threshold=1, every=4) == selections(ess_threshold=1, every=5) + 1 == 3
    assert selections(ess_threshold=0) == selections(every=15) == 0
    assert 1 <= selections() <= 2  # The effective size halves in log(2) / 0.3² = 7.7 steps.


@BACKENDS
@pytest.mark.parametrize("ess_threshold", [0, 1])
def test_a_potential_of_zero_discards_paths(backend, ess_threshold):
    def positive(x):
        return torch.where(x[:, 0] > 0, 0.0, -math.inf)

    settings = {"ess_threshold": ess_threshold, "keep_paths": True, "backend": backend}
    result = tr.ips(walk(5, 0.0), positive, replicas=3, runs=20_000, **settings)
    assert_agrees(result, math.comb(10, 5) / 4**5, precision=0.01)  # Sparre Andersen's theorem.
    assert (result.paths.states.view(-1, 6)[:, 1:] >= 0).all()
    assert "discarded" in result.warnings[0]


@BACKENDS
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("every", [1, 100])
def test_a_weight_that_is_not_a_number_is_an_error(backend, bad, every):
    with pytest.raises(tr.TorchrareError, match=r"NaN or infinite by step \d+.*log_potential"):
        tr.ips(walk(), lambda x: torch.where(x[:, 0] > 6, bad, 0), every=every, backend=backend)


@BACKENDS
def test_a_state_that_is_not_finite_is_an_error_that_names_its_step(backend):
    chain = tr.MarkovChain(lambda x, g, i: x + g / ((i[:, None] != 5) | (g < 2)))
    final = tr.FinalTime(chain, [0.0], 15, position, 15.0)
    with pytest.raises(tr.TorchrareError, match=r"not finite .* at step 6: \[inf\]"):
        tr.ips(final, increment(), replicas=500, backend=backend)


def test_scores_may_be_infinite_or_whole_but_not_nan():
    def result(score, above=3.0):
        return tr.ips(walk(4, above, score=score), increment(0.5), replicas=400, runs=4)

    plain = result(position)
    for other in (
        result(lambda x: torch.where(x[:, 0] >= 3, math.inf, -math.inf)),
        result(lambda x: x[:, 0].floor().long()),
    ):
        assert other.value == plain.value
        at = other.arrays["levels"] == 3
        assert float(other.arrays["log_probabilities"][at]) == pytest.approx(plain.log_value)
    with pytest.raises(tr.TorchrareError, match="score is NaN at step 4"):
        result(lambda x: (x[:, 0] + 1).sqrt())


MAXIMUM = tr.PathStatistic(lambda s, x: torch.maximum(s, x[:, 0]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"replicas": 1}, "replicas"),
        ({"runs": 0}, "runs"),
        ({"every": 0}, "every"),
        ({"resampling": "best"}, "'systematic'"),
        ({"ess_threshold": 500}, "share"),
        ({"log_potential": 1.0}, "log_potential must be a function"),
        ({"log_potential": lambda previous, x: x - previous}, "log_potential must return one"),
        ({"log_potential": lambda x: x[:, 3]}, "log_potential raised IndexError"),
        ({"log_potential": lambda x: x[:, 0] - x.mean()}, "log_potential mixes"),
        ({"log_potential": lambda a, b, c, d: d}, "statistic="),
        ({"statistic": MAXIMUM}, "statistic="),
        ({"statistic": max}, "PathStatistic"),
        ({"problem": walk(score=lambda x: x)}, "score must return one"),
        ({"problem": tr.systems.drifted_brownian().problem}, "needs a FinalTime"),
        ({"replicas": 10**12, "log_potential": increment()}, "memory"),
    ],
)
def test_bad_arguments(settings, message):
    with pytest.raises(tr.TorchrareError, match=message):
        tr.ips(**{"problem": walk()} | settings)


def test_a_black_box_takes_no_spare_step():
    class Outside(tr.Dynamics):
        black_box, steps = True, 0

        def step(self, state, noise):
            Outside.steps += len(state)
            return torch.from_numpy(np.add(state.numpy(), noise.numpy()))

    result = tr.ips(tr.FinalTime(Outside(), [0.0], 6, position, 6.0), increment(), replicas=500)
    assert_agrees(result, tail(6, 6.0), precision=0.06)
    assert Outside.steps == result.steps


@BACKENDS
def test_no_tensor_is_made_on_the_default_device(backend):
    final, settings = walk(5, 5.0), {"replicas": 300, "runs": 3, "keep_paths": True}
    for arguments in (
        {"resampling": "residual"},
        {"log_potential": lambda previous, x, index, top: 0.2 * top, "statistic": MAXIMUM},
    ):
        expected = tr.ips(final, backend=backend, **settings, **arguments)
        with torch.device("meta"):
            assert tr.ips(final, backend=backend, **settings, **arguments).value == expected.value


@BACKENDS
def test_an_interrupted_job_resumes_to_the_same_result(backend, tmp_path):
    settings = {"replicas": 400, "runs": 5, "keep_paths": True, "backend": backend}
    whole = tr.ips(walk(), **settings)

    def interrupt(description, fraction):
        if description == "ips" and fraction > 0.3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(tr.Interrupted):
        tr.ips(walk(), checkpoint=tmp_path, progress=interrupt, **settings)
    stages = []
    resumed = tr.ips(walk(), checkpoint=tmp_path, progress=lambda *s: stages.append(s), **settings)
    assert all(description == "ips" and fraction > 0.3 for description, fraction in stages)
    assert torch.equal(resumed.per_run, whole.per_run)
    assert torch.equal(resumed.paths.states, whole.paths.states)
