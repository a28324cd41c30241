"""Times are held in the unit of dt, and printed in one that suits them."""

import io
import sys

import pytest
from chains import brownian, position

import torchrare as tr


@pytest.mark.parametrize(
    ("quantity", "value", "unit", "shown"),
    [
        ("time", 1.4e6, "ps", "1.4 µs ± 0.07 µs"),
        ("time", 8e12, "ps", "8 s ± 0.4 s"),
        ("time", 4e21, "ps", "4e+09 s ± 2e+08 s"),
        ("duration", 0.4, "ps", "400 fs ± 20 fs"),
        ("rate", 2e-7, "ps", "200 /ms ± 10 /ms"),
        ("time", 4000.0, "days", "4000 days ± 200 days"),
        ("time", 4000.0, "", "4000 ± 2e+02"),
        ("probability", 0.5, "ps", "0.5 ± 0.025"),
    ],
)
def test_figures_are_printed_in_a_readable_unit(quantity, value, unit, shown):
    result = tr.Estimate(
        method="m", quantity=quantity, value=value, std_error=value / 20, time_unit=unit
    )
    assert result.summary().startswith(f"{quantity}: {shown} (5%)")
    assert shown in result._repr_html_()
    assert result.value == value


def test_a_terminal_without_the_signs_gets_plain_ones(monkeypatch):
    result = tr.Estimate(method="m", quantity="time", value=2e6, std_error=1e5, time_unit="ps")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert str(result).startswith("time: 2 us +/- 0.1 us (5%)\n95% interval: [1.804, 2.196] us")


def test_the_unit_of_the_dynamics_reaches_times_but_not_the_users_observables(
    monkeypatch, tmp_path
):
    problem = brownian()
    monkeypatch.setattr(type(problem.dynamics), "time_unit", "ps", raising=False)
    sizes = {"replicas": 30, "runs": 3, "observables": {"rate": position}}
    parts = [tr.ams(problem, position, **sizes, seed=seed) for seed in (1, 2)]
    for result in (tr.load(parts[0].save(tmp_path)), tr.merge(parts)):
        assert result.time_unit == result.observables["duration"].time_unit == "ps"
        assert result.observables["rate"].time_unit == ""
