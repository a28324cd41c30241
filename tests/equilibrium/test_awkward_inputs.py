"""Starts that relax slowly, variables that fold, and jobs with no error to give."""

import math
from dataclasses import replace

import pytest
import torch
from landscapes import assert_profile, quartic, sluggish, well, x
from support import assert_close

import torchrare as tr


def assert_is_the_plain_time(result, problem, paths, precision):
    plain = tr.monte_carlo(replace(problem, in_a=None, horizon=10**8), paths=paths, seed=1)
    truth = plain.observables["duration"]
    assert result.warnings == []
    error = math.hypot(result.std_error, truth.std_error)
    assert_close(result.value, error, truth.value, precision=precision)


def test_arrivals_are_followed_until_they_have_forgotten_how_they_came():
    result = tr.reactive_flux(sluggish(100.0), x, learn=False, rel_error=0.02)
    assert_is_the_plain_time(result, sluggish(100.0), paths=10_000, precision=0.025)


def test_brute_force_takes_over_when_it_costs_less_or_the_flux_is_in_doubt():
    result = tr.estimate_time(sluggish(1000.0), x, rel_error=0.014)
    assert result.method == "brute_force" and "pilots of the flux" in result.notes[0]
    assert_is_the_plain_time(result, sluggish(1000.0), paths=5000, precision=0.02)


def test_a_flux_in_doubt_is_not_made_precise_and_names_the_cheaper_route():
    result = tr.reactive_flux(sluggish(1000.0), x, learn=False, rel_error=0.02)
    assert "basin-not-at-equilibrium" in result.warning_codes and "not rare" in result.notes[0]
    assert result.steps < 6 * result.diagnostics["pilot_steps"]


def test_a_variable_that_folds_one_well_onto_the_other_shows_both():
    def truth(square):
        both = torch.stack([-8 * quartic(square.sqrt()) + s * square.sqrt() for s in (-1, 1)])
        return square.log() / 2 - both.logsumexp(0)

    result = tr.free_energy(well(tilt=1.0), lambda s: x(s) ** 2)
    assert result.arrays["points"][0] < 0.1 and result.arrays["points"][-1] > 1.5
    assert_profile(result, truth, precision=0.06)


@pytest.mark.parametrize(
    ("problem", "runs", "code"),
    [(well(), 1, "no-error-bar"), (well(start=1.0), None, "no-step-taken")],
)
def test_a_missing_error_bar_is_explained(problem, runs, code):
    assert code in tr.reactive_flux(problem, x, learn=False, runs=runs).warning_codes
