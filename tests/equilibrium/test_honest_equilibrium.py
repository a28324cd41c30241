"""Walkers that are not at equilibrium must not give a small error bar without a warning."""

import pytest
import torch
from landscapes import disguised_well, exact_time, inertial, mostly_x, quartic, two_valleys, well, x

import torchrare as tr
from torchrare.methods.equilibrium.census import Size, equilibrium_doubts


def as_given(problem, coordinate=x, **arguments):
    return tr.reactive_flux(problem, coordinate, learn=False, **arguments)


def test_a_hidden_barrier():
    assert "hidden-barrier" in as_given(disguised_well(), mostly_x, runs=8).warning_codes


def test_windows_that_do_not_overlap():
    """The barrier is a spike, far narrower than a cell of the bias."""

    def potential(q):
        return 3 * quartic(q[:, 0]) + 16 * torch.exp(-((q[:, 0] / 0.015) ** 2))

    assert (
        "no-overlap" in tr.free_energy(inertial(potential, [-1], dt=0.002), x, runs=8).warning_codes
    )


def test_a_basin_that_no_cold_walker_visits():
    assert as_given(two_valleys(lambda q: 12), runs=8).warning_codes[0] == "hidden-basin"


def test_a_basin_whose_parts_mix_only_through_b():
    result = as_given(two_valleys(lambda q: 0.5 + 20 * torch.sigmoid(-6 * (q - 0.3))))
    assert result.warning_codes == ["basin-not-at-equilibrium"]
    assert result.interval(0.999)[1] < exact_time(barrier=9.0)


def test_a_basin_whose_parts_mix_in_time_is_sound():
    assert as_given(two_valleys(lambda q: 2)).warnings == []


def test_a_bias_that_is_too_sharp_for_the_time_step():
    result = as_given(well(dt=0.04), lambda s: x(s) + 0.018 * torch.sin(50 * x(s)), runs=8)
    assert "bias-too-sharp" in result.warning_codes


def test_shots_that_are_cut_short():
    assert "trapped-shots" in as_given(well(), max_steps=25, runs=8).warning_codes


def test_too_few_shots():
    result = as_given(well(friction=300.0), runs=1)
    assert "few-reactive-shots" in result.warning_codes


def test_a_short_time_budget():
    result = as_given(well(), rel_error=0.001, seconds=0.01)
    assert result.warning_codes == ["time-budget"] and "tests of the equil" in result.warnings[0]
    assert result.diagnostics["pilot_steps"] < 5e6  # With no budget, they take 9e6 or more.


@pytest.mark.parametrize(
    ("offsets", "codes"),
    [
        ([[0, 0], [0, 0]], []),
        ([[0.2, 0.2], [0, 0]], ["not-at-equilibrium"]),
        ([[0.2, 0], [0.2, 0]], ["not-at-equilibrium"]),
    ],
)
def test_the_final_walkers_are_compared_by_origin_and_by_half(offsets, codes):
    draws = 1 + 0.1 * torch.randn(64, 2, 2, 3, generator=torch.manual_seed(0))
    flux = (draws[..., 0] + torch.tensor(offsets)).flatten(0, 1)
    mass, signs = draws[..., 1].flatten(0, 1), draws[..., 2:].flatten(0, 1)
    assert [d.code for d in equilibrium_doubts(Size(64, 2, 0, 0), signs, mass, flux)] == codes
