"""A light pulse in an optical fibre with random birefringence."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.constants import like
from torchrare.errors import TorchrareError
from torchrare.problems import Dynamics, FinalTime
from torchrare.systems.study import Study, View


def optical_fibre(
    *,
    above: float = 2.5,
    sigma: float = 0.2,
    length: float = 3.0,
    segments: int = 15,
    nonlinearity: float = 1.0,
    dispersion: float = 1.0,
    score: str = "width",
    points: int = 128,
    window: float = 40.0,
    substeps: int = 3,
) -> Study:
    """Is the pulse sech(t) at least `above` wide at the end of the fibre?

    The two polarisations u = (u1, u2) follow coupled nonlinear Schrödinger equations, in soliton
    units, with the Pauli matrices s:

        i u_z + i (b . s) u_t + (dispersion / 2) u_tt + nonlinearity |u|² u = 0.

    The birefringence b is constant on a segment of length dz, where it is sigma G / sqrt(dz), with
    G three standard normals. A step is a segment. A state, (2, points, 2), holds the real and
    imaginary parts of each polarisation on a periodic `window` of time.

    The score "width" is the RMS width about t = 0, sqrt(int t² |u|² / int |u|²), which starts at
    0.907. The score "delay" is 2 |int t u| / |int u|. In a linear fibre that is the differential
    group delay at the carrier, and delay² / (4 sigma² length) is chi-squared with 3 degrees.
    """
    segments, points = check.count("segments", segments), check.count("points", points, least=16)
    window, length = check.positive("window", window), check.positive("length", length)
    if not 0 <= check.real("sigma", sigma) < math.inf:
        raise TorchrareError(f"sigma must be zero or a positive number, but it is {sigma!r}.")
    times = torch.from_numpy((np.arange(points) + 0.5) * window / points - window / 2)
    segment = _Segment(
        frequencies=torch.from_numpy(2 * math.pi * np.fft.fftfreq(points, window / points)),
        sigma=float(sigma),
        nonlinearity=check.real("nonlinearity", nonlinearity),
        dispersion=check.real("dispersion", dispersion),
        substeps=check.count("substeps", substeps),
        dt=length / segments,
    )
    start = np.zeros((2, points, 2))
    start[0, :, 0] = 1 / times.cosh().numpy()

    def width(state: Tensor) -> Tensor:
        power = _power(state)
        return ((power * like(times, state) ** 2).sum(1) / power.sum(1)).sqrt()

    def delay(state: Tensor) -> Tensor:
        moment = (state * like(times, state)[:, None]).sum(2)
        return 2 * ((moment**2).sum((1, 2)) / (state.sum(2) ** 2).sum((1, 2))).sqrt()

    scores = {"width": width, "delay": delay}
    measure = scores[check.choice("score", score, scores)]
    return Study(
        FinalTime(segment, start=start, steps=segments, score=measure, above=above),
        view=View(variables={score: measure}, profile=_power, extent=(-window / 2, window / 2)),
        defaults={"replicas": 2000, "runs": 16, "backend": "tensor"},
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Segment(Dynamics):
    """One segment by the symmetric split-step Fourier method, which conserves the energy."""

    frequencies: Tensor
    sigma: float
    nonlinearity: float
    dispersion: float
    substeps: int
    dt: float = 1.0

    def noise_shape_for(self, state_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (3,)

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        substeps = self.substeps if self.nonlinearity else 1  # The linear part is exact.
        dz = self.dt / substeps
        from_first, from_second = self._transfer(self.sigma / math.sqrt(self.dt) * noise, dz)
        field = self._kerr(torch.view_as_complex(state.contiguous()), dz / 2)
        for left in reversed(range(substeps)):
            spectrum = torch.fft.fft(field)
            spectrum = torch.addcmul(from_first * spectrum[:, :1], from_second, spectrum[:, 1:])
            field = self._kerr(torch.fft.ifft(spectrum), dz if left else dz / 2)
        return torch.view_as_real(field)

    def _transfer(self, birefringence: Tensor, dz: float) -> tuple[Tensor, Tensor]:
        """The columns, each (n, 2, points), of exp(-i dz (w b . s + dispersion w² / 2))."""
        w = like(self.frequencies, birefringence)
        size = birefringence.norm(dim=1, keepdim=True)
        b1, b2, b3 = (birefringence / size.clamp_min(1e-30))[:, :, None].unbind(1)
        phase = _unit(-self.dispersion * dz / 2 * w**2)
        even, odd = torch.cos(dz * size * w) * phase, torch.sin(dz * size * w) * (-1j * phase)
        return (
            torch.stack([even + b3 * odd, torch.complex(b1, b2) * odd], 1),
            torch.stack([torch.complex(b1, -b2) * odd, even - b3 * odd], 1),
        )

    def _kerr(self, field: Tensor, dz: float) -> Tensor:
        if not self.nonlinearity:
            return field
        return field * _unit(self.nonlinearity * dz * _power(torch.view_as_real(field)))[:, None]


def _power(state: Tensor) -> Tensor:
    """|u1|² + |u2|² at each time, (n, points)."""
    squares = (state**2).sum(1)
    return squares[..., 0] + squares[..., 1]


def _unit(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())
