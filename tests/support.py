"""What the tests share."""

import pytest

BACKENDS = pytest.mark.parametrize("backend", ["fused", "tensor"])


def assert_close(value, std_error, truth, *, precision, sigmas=4.0):
    """`value` is within `sigmas` errors of `truth`, and the error is under `precision` of it."""
    assert std_error <= precision * abs(truth), (
        f"too noisy to fail: relative error {std_error / abs(truth):.3g} > {precision}"
    )
    assert abs(value - truth) <= sigmas * std_error, (
        f"{value:.6g} ± {std_error:.2g} against {truth:.6g}"
    )


def assert_agrees(result, truth, *, precision, sigmas=4.0):
    """`assert_close` for an Estimate."""
    assert_close(result.value, result.std_error, truth, precision=precision, sigmas=sigmas)
