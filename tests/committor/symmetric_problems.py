"""Particles and fields whose symmetries are known, and each of which can be broken."""

import torch

import torchrare as tr


def walked(problem, steps=30, rows=40, every=6):
    """States of a few short paths, which ignore the sets."""
    generator = torch.Generator().manual_seed(1)
    start = problem.start
    x = start(rows, generator) if callable(start) else start.expand(rows, *start.shape)
    shape, kept = problem.dynamics.noise_shape_for(tuple(x.shape[1:])), []
    for step in range(1, steps + 1):
        x = problem.dynamics.step(x, torch.randn(rows, *shape, generator=generator, dtype=x.dtype))
        kept += [x] * (step % every == 0)
    return torch.cat(kept)


def gyration(q):
    return (q - q.mean(1, keepdim=True)).square().sum(2).mean(1)


def cluster(count=8, *, extra=None, sizes=None, read=gyration, flat=False, inertia=False):
    """Morse spheres that leave a cube's corners, with an `extra` energy, or unequal `sizes`."""
    first, second = torch.triu_indices(count, count, 1)
    sizes = torch.ones(count) if sizes is None else torch.tensor(sizes)
    lengths = (sizes[first] + sizes[second]) / 2

    def energy(x):
        q = x.reshape(len(x), count, 3)
        r = (q[:, first] - q[:, second]).norm(dim=2)
        pairs = (1 - torch.exp(4 * (lengths - r))).square().sum(1)
        return pairs if extra is None else pairs + extra(q)

    def value(x):
        return read((x[:, 0] if inertia else x).reshape(len(x), count, 3))

    start = torch.cartesian_prod(*[torch.arange(float(round(count ** (1 / 3))))] * 3)[:count]
    start = start.flatten() if flat else start
    dynamics = tr.Overdamped(energy, beta=5, dt=1e-3)
    if inertia:
        dynamics = tr.Underdamped(energy, beta=5, dt=0.01, friction=1.0)
        start = torch.stack([start, 0 * start])
    return tr.Transition(dynamics, start, lambda x: value(x) < 0.1, lambda x: value(x) > 9)


def mean(f):
    return f.flatten(1).mean(1)


def field(*shape, extra=None, read=mean, walls=(), flat=False, inertia=False, beta=4.0):
    """A tilted double well at each site, on a lattice that is periodic but for `walls`."""

    def energy(x):
        f = x.reshape(len(x), *shape)
        total = ((f * f - 1) ** 2 / 4 - 0.15 * f).flatten(1).sum(1)
        for axis in range(len(shape)):
            slope = f.diff(dim=axis + 1) if axis in walls else f.roll(1, axis + 1) - f
            total = total + slope.square().flatten(1).sum(1) / 2
        return total if extra is None else total + extra(f)

    def value(x):
        return read((x[:, 0] if inertia else x).reshape(len(x), *shape))

    start = torch.full(shape, -0.75)
    start = start.flatten() if flat else start
    dynamics = tr.Overdamped(energy, beta=beta, dt=0.05)
    if inertia:
        dynamics = tr.Underdamped(energy, beta=beta, dt=0.1, friction=0.5)
        start = torch.stack([start, 0 * start])
    return tr.Transition(dynamics, start, lambda x: value(x) < -0.85, lambda x: value(x) > 0.5)


def ising(size=12, *, beta=0.55, bias=0.12, single=False):
    """Glauber's spins in the field `bias`, by sublattices, or a `single` one at a random site."""
    black = (torch.arange(size)[:, None] + torch.arange(size)) % 2 == 0
    sites = torch.arange(size * size).view(size, size)

    def update(s, chosen, uniform):
        around = s.roll(1, 1) + s.roll(-1, 1) + s.roll(1, 2) + s.roll(-1, 2)
        is_up = uniform < torch.sigmoid(2 * beta * (around + bias))
        return torch.where(chosen, 2.0 * is_up - 1, s)

    def sweep(s, noise):
        uniform = torch.special.ndtr(noise)
        return update(update(s, black, uniform), ~black, uniform)

    def flip(s, noise):
        where, uniform = torch.special.ndtr(noise)[:, :, None, None].unbind(1)
        return update(s, sites == (where * size * size).long(), uniform)

    start = -torch.ones(size, size)
    start[:3, :3] = 1
    dynamics = tr.MarkovChain(flip, 2) if single else tr.MarkovChain(sweep)
    return tr.Transition(dynamics, start, lambda s: mean(s) < -0.95, lambda s: mean(s) > 0.5)
