import numpy as np
import pytest
import torch
from chains import brownian, position
from support import BACKENDS, assert_agrees, assert_close

import torchrare as tr

METHODS = {
    "ams": lambda p, **k: tr.ams(p, position, replicas=100, runs=5, **k),
    "monte_carlo": lambda p, **k: tr.monte_carlo(p, paths=50_000, **k),
    "fixed_effort": lambda p, **k: tr.fixed_effort(
        p, position, [1.3, 1.6], replicas=300, runs=5, **k
    ),
    "fixed_splitting": lambda p, **k: tr.fixed_splitting(p, position, [1.3, 1.6], 9.5, runs=5, **k),
}
DURATIONS = {1: 0.53175, 5: 1.27971, 10: 1.56209}


@BACKENDS
@pytest.mark.parametrize("method", METHODS)
def test_paths_are_whole_and_match_the_observables(backend, method):
    observables = {
        "end": position,
        "area": tr.PathSum(position),
        "squares": tr.PathSum(lambda previous, x: (x - previous)[:, 0] ** 2),
    }
    run = METHODS[method]
    result = run(brownian(8), keep_paths=True, observables=observables, backend=backend)
    paths, lines = result.paths, [path[:, 0].double() for path in result.paths]
    assert len(lines) > 5
    for line in lines:
        assert line[0] == 1
        assert line[-1] > 1.9
        assert ((line[:-1] >= 0.1) & (line[:-1] <= 1.9)).all()
    from_paths = {
        "duration": paths.durations,
        "end": torch.stack([line[-1] for line in lines]),
        "area": torch.stack([line[1:].sum() for line in lines]),
        "squares": torch.stack([(line.diff() ** 2).sum() for line in lines]),
    }
    for name, values in from_paths.items():
        assert result.observables[name].value == pytest.approx(
            float(paths.weights @ values), rel=1e-5
        )
    by_run = torch.zeros_like(result.per_run).index_add_(0, paths.runs, paths.log_weights.exp())
    assert torch.allclose(by_run, result.per_run, rtol=1e-10, atol=0)

    thinned = run(brownian(8), keep_paths=True, thin=3, backend=backend)
    assert torch.equal(thinned.per_run, run(brownian(8), backend=backend).per_run)
    for index in range(5):
        steps = (thinned.paths.times(index) / 0.1).round().long()
        assert steps[:-1].tolist() == list(range(0, len(lines[index]) - 1, 3))
        assert torch.equal(thinned.paths[index], paths[index][steps])


def test_long_paths_survive_the_collection_of_dead_frames():
    study = tr.systems.double_well(beta=10)
    result = tr.ams(study.problem, study.xi, replicas=200, runs=4, keep_paths=True)
    assert result.steps > 3 * len(result.paths.states)
    for path in result.paths:  # A wrong link would show as a jump of many standard deviations.
        assert path.diff(dim=0).abs().max() < 7 * (2 * 0.001 / 10) ** 0.5


@pytest.mark.parametrize("beta", DURATIONS)
def test_double_well_durations_and_their_distribution(beta):
    study = tr.systems.double_well(beta=beta)
    times, shares = (np.asarray(a) for a in tr.exact.solve(study.problem).duration_distribution())
    results = [tr.ams(study.problem, study.xi, replicas=500, runs=64)]
    if beta < 10:
        results.append(tr.monte_carlo(study.problem, paths=100_000 * beta))
    for result in results:
        assert_agrees(result.observables["duration"], DURATIONS[beta], precision=0.015)
        durations, weights = result.arrays["durations"], result.arrays["duration_weights"]
        assert float(weights.sum()) == pytest.approx(1)
        # The relative error of the mean gives the number of independent paths.
        spread = np.sqrt(shares @ (times - DURATIONS[beta]) ** 2)
        independent = (spread / result.observables["duration"].std_error) ** 2
        for share in (0.1, 0.5, 0.9):
            index = np.searchsorted(shares.cumsum(), share)
            observed = float(weights[durations <= times[index] + 1e-9].sum())
            error = np.sqrt(share * (1 - share) / independent)
            assert_close(observed, error, shares[: index + 1].sum(), precision=0.15)


@pytest.mark.parametrize(("beta", "truth"), [(1.67, 0.295), (6.67, 0.509)])
def test_three_hole_switches_channel(beta, truth):
    """The truths are `exact.solve(problem).channel_share`, from the built-in start."""

    def net_upper_crossings(previous, x):
        crossing = (x[:, 0] > 0).float() - (previous[:, 0] > 0).float()
        return crossing * (x[:, 1] > 0.75)

    def xi(x):  # It must reward the climb towards either channel.
        return torch.hypot(x[:, 0] + 1, x[:, 1])

    problem = tr.systems.three_hole(beta=beta).problem
    observables = {"upper": tr.PathSum(net_upper_crossings)}
    result = tr.ams(problem, xi, runs=128, observables=observables)
    assert_agrees(result.observables["upper"], truth, precision=0.06)
