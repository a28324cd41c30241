"""What the dynamics accept, and what they refuse."""

import math

import pytest
import torch

import torchrare as tr

SHAPES = pytest.mark.parametrize("shape", [(), (1,), (3,), (2, 3), (2, 2, 2)])


def draw(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def quartic(x):
    return (x**4).unsqueeze(-1).flatten(1).sum(1)


@SHAPES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [0, 1, 3])
def test_three_ways_to_write_one_chain_agree_on_any_shape(shape, dtype, batch):
    x, noise = draw(batch, *shape, dtype=dtype), draw(batch, *shape, seed=1, dtype=dtype)
    before, expected = x.clone(), x - 0.04 * x**3 + 0.1 * noise
    for dynamics in (
        tr.Overdamped(quartic, beta=2, dt=0.01),
        tr.Diffusion(lambda y: -4 * y**3, 1.0, dt=0.01),
        tr.MarkovChain(lambda y, g: y.sub_(0.04 * y**3).add_(0.1 * g)),
    ):
        assert dynamics.noise_shape_for(shape) == shape
        torch.testing.assert_close(dynamics.step(x, noise), expected)
        assert torch.equal(x, before)


@SHAPES
def test_underdamped_coordinates_of_any_shape_move_as_if_alone(shape):
    dynamics = tr.Underdamped(quartic, beta=2, dt=0.1, friction=1)
    x, noise = draw(4, 2, *shape), draw(4, *shape, seed=1)
    assert dynamics.noise_shape_for((2, *shape)) == shape
    alone = dynamics.step(x.movedim(1, -1).reshape(-1, 2), noise.flatten())
    torch.testing.assert_close(dynamics.step(x, noise).movedim(1, -1).reshape(-1, 2), alone)


class Spring(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, x):
        return self.stiffness * (x**2).sum(1) / 2


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_module_gives_forces_in_any_grad_mode_and_gathers_no_gradient(mode):
    spring = Spring()
    with mode():
        x = draw(4, 2)
        moved = tr.Overdamped(spring, beta=1, dt=0.1).step(x, 0 * x)
        torch.testing.assert_close(moved, 0.7 * x)
    assert not moved.requires_grad and spring.stiffness.grad is None


@pytest.mark.parametrize("potential", [None, lambda x: 1 / 0])
def test_a_given_force_replaces_autograd(potential):
    x, noise = draw(4, 2, 3), draw(4, 3, seed=1)
    for make, state in [
        (lambda v, **force: tr.Overdamped(v, 2, 0.1, **force), x[:, 0]),
        (lambda v, **force: tr.Underdamped(v, 2, 0.1, 1, **force), x),
    ]:
        given = make(potential, force=lambda q: -4 * q**3)
        torch.testing.assert_close(given.step(state, noise), make(quartic).step(state, noise))


SQUARE, WIDE, STACK = draw(3, 3, seed=2), draw(3, 5, seed=3), draw(2, 3, 4, seed=4)


@pytest.mark.parametrize(
    ("shape", "sigma", "motions", "kick"),
    [
        ((3,), 0.5, None, lambda x, g: 0.5 * g),
        ((3,), [1, 2, 0], None, lambda x, g: g * torch.tensor([1, 2, 0])),
        ((2, 3), [1, 2, 0], None, lambda x, g: g * torch.tensor([1, 2, 0])),
        ((3, 3), SQUARE, None, lambda x, g: g * SQUARE),
        ((3,), SQUARE, None, lambda x, g: g @ SQUARE.T),
        ((3,), WIDE.numpy(), None, lambda x, g: g @ WIDE.T),
        ((), [1.0, 2.0], None, lambda x, g: g[:, 0] + 2 * g[:, 1]),
        ((2, 3), STACK, None, lambda x, g: torch.einsum("abm,nm->nab", STACK, g)),
        ((3,), lambda x: 0.5, None, lambda x, g: 0.5 * g),
        ((), lambda x: x, None, lambda x, g: x * g),
        ((3,), lambda x: x[:, 0], None, lambda x, g: x[:, :1] * g),
        ((3,), lambda x: x.cos(), None, lambda x, g: x.cos() * g),
        ((3,), lambda x: x[:, :, None] * SQUARE, None, lambda x, g: x * (g @ SQUARE.T)),
        ((3,), lambda x: x[:, :, None] * WIDE, 5, lambda x, g: x * (g @ WIDE.T)),
    ],
)
@pytest.mark.parametrize("batch", [1, 3, 4])  # A batch of 3 could be mistaken for a state's axis.
def test_every_form_of_sigma(shape, sigma, motions, kick, batch):
    dynamics = tr.Diffusion(torch.zeros_like, sigma, dt=0.25, brownian_motions=motions)
    x, noise = draw(batch, *shape), draw(batch, *dynamics.noise_shape_for(shape), seed=1)
    torch.testing.assert_close(dynamics.step(x, noise), x + 0.5 * kick(x, noise))


def test_functions_that_ask_for_the_step_index_get_it():
    x, noise, index = draw(3), draw(3, seed=1), torch.tensor([0, 2, 5])
    for dynamics in (
        tr.Diffusion(lambda y, i: i * y, lambda y, i: i + 1, dt=1),
        tr.MarkovChain(lambda y, g, i: y + i * y + (i + 1) * g),
    ):
        torch.testing.assert_close(dynamics.step_at(x, noise, index), (index + 1) * (x + noise))
        torch.testing.assert_close(dynamics.step(x, noise), x + noise)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tr.Overdamped(quartic, beta=0, dt=0.1), "beta must be a positive"),
        (lambda: tr.Overdamped(quartic, beta=1, dt=-1), "dt must be a positive"),
        (lambda: tr.Overdamped(quartic, beta=math.nan, dt=1), "beta must be a number"),
        (lambda: tr.Overdamped(None, beta=1, dt=1), "potential must be a function"),
        (lambda: tr.Overdamped(quartic, 1, 1, force=2.0), "force must be a function"),
        (lambda: tr.Underdamped(quartic, 1, 1, friction=0), "friction must be a positive"),
        (lambda: tr.Underdamped(quartic, 1, 1, 1, mass=[1, -1]), "mass must be positive"),
        (lambda: tr.Underdamped(quartic, 1, 1, 1).noise_shape_for((3,)), "stacks q and p"),
        (lambda: tr.Underdamped(quartic, 1, 1, 1, [1, 2]).noise_shape_for((2, 2, 3)), "broadcast"),
        (lambda: tr.Diffusion(1.0, 1.0, dt=1), "drift must be a function"),
        (lambda: tr.Diffusion(torch.neg, "wide", dt=1), "sigma must be a number"),
        (lambda: tr.Diffusion(torch.neg, math.inf, dt=1), "sigma holds a NaN or an infinity"),
        (lambda: tr.MarkovChain(torch.add, noise_shape=(0,)), "noise_shape must be a whole"),
    ],
)
def test_bad_arguments_name_their_cause(make, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        make()


@pytest.mark.parametrize(
    ("dynamics", "cause"),
    [
        (tr.Overdamped(lambda x: x**2, 1, 1), "potential must return one value per state"),
        (tr.Overdamped(lambda x: 1.0, 1, 1), "potential must return a torch tensor"),
        (tr.Overdamped(lambda x: quartic(x.detach()), 1, 1), "not linked to its input"),
        (tr.Overdamped(lambda x: Spring()(x.detach()), 1, 1), "not linked to its input"),
        (tr.Overdamped(None, 1, 1, force=quartic), "force must return one force per position"),
        (tr.Diffusion(quartic, 1.0, dt=1), "drift must return one drift per state"),
        (tr.Diffusion(torch.neg, [1.0, 2.0], dt=1), r"sigma has shape \(2,\)"),
        (tr.Diffusion(torch.neg, lambda x: SQUARE, dt=1), "sigma must return one value, vector"),
        (tr.Diffusion(torch.neg, lambda x: None, dt=1), "What sigma returns"),
        (tr.Diffusion(torch.neg, lambda x: x[:, :, None] * WIDE, dt=1), "brownian_motions=m"),
        (tr.MarkovChain(lambda x, g: x[:, 0]), "step must return the next states"),
    ],
)
def test_bad_functions_name_their_cause(dynamics, cause):
    with pytest.raises(tr.TorchrareError, match=cause):
        dynamics.step(draw(4, 3), draw(4, 3))
