"""Symmetries are found by trial, never assumed, and their features are stored as plain data."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from committor_tools import well
from symmetric_problems import cluster, field, gyration, ising, walked

import torchrare as tr
from torchrare.committor import invariant_features
from torchrare.committor.invariants import Invariants
from torchrare.storage.codec import pack


def found(problem):
    return invariant_features(problem, walked(problem))


def springs(q):
    return 20 * (q.diff(dim=1).norm(dim=2) - 1).square().sum(1)


def impurity():
    bias = torch.full((12, 12), 0.12)
    bias[3, 4] = 3
    return ising(bias=bias)


def coupled(f):
    return f.roll(1, 1) + f.roll(-1, 1) - f - f**3


def hot_spot():
    """The drift is the same everywhere, but the noise, of another shape, is not."""
    plain, sigma = field(16), torch.eye(16, 17)
    sigma[5, 5] = 2
    return replace(plain, dynamics=tr.Diffusion(coupled, 0.5 * sigma, 0.05))


def mixed_noise():
    """White noise, drawn in a basis that no shift respects."""
    basis = torch.linalg.qr(torch.randn(16, 16, generator=torch.Generator().manual_seed(0))).Q
    return replace(field(16), dynamics=tr.Diffusion(coupled, 0.5 * basis, 0.05))


def own_noise():
    """Its steps never agree, which must not pass for rounding."""
    pinned = field(12, 12, extra=lambda f: f[:, 2, 3])
    step = tr.MarkovChain(lambda f, noise: pinned.dynamics.step(f, torch.randn_like(noise)))
    return replace(pinned, dynamics=step)


def queues():
    """Ten in tandem, which only a rare arrival and the last departure tell from a ring."""

    def step(x, noise):
        served = (torch.special.ndtr(noise) * 46 - 1).div(4.5).floor().clamp(max=9)
        leaves, joins = (1.0 * (torch.arange(10) == served + k) for k in (0, 1))
        return x + (x - leaves >= 0).all(1, keepdim=True) * (joins - leaves)

    chain = tr.MarkovChain(step, 1)
    return tr.Transition(chain, [1.0] * 10, lambda x: x.sum(1) <= 0, lambda x: x.sum(1) >= 50)


def fluid(edges=((4.0, 0.0), (0.0, 5.0))):
    """Soft discs in a box that the step wraps them into, by its own arithmetic."""
    edges, (first, second) = torch.tensor(edges), torch.triu_indices(16, 16, 1)

    def energy(q):
        apart = (q[:, first] - q[:, second]) @ edges.inverse()
        return (-((apart - apart.round()) @ edges).square().sum(2) * 3).exp().sum(1)

    def step(q, noise):
        return tr.Overdamped(energy, 20, 0.01).step(q, noise) @ edges.inverse() % 1 @ edges

    start = torch.cartesian_prod(*[torch.arange(4) / 4] * 2) @ edges
    return tr.Transition(tr.MarkovChain(step), start, None, lambda q: energy(q) > 9, horizon=99)


RIGID = "translation, rotation"
CASES = {
    "cluster": (cluster, f"8 particles in 3-D: exchange within 8, {RIGID}"),
    "flat, with momenta": (lambda: cluster(flat=True, inertia=True), f"within 8, {RIGID}"),
    "mixture": (lambda: cluster(sizes=[1, 1.1] * 4), f"exchange within 4 + 4, {RIGID}"),
    "tagged": (lambda: cluster(sizes=[1.01] + [1] * 7), f"exchange within 7, {RIGID}"),
    "named by a set": (
        lambda: cluster(read=lambda q: (q[:, 0] - q[:, 3]).norm(dim=1)),
        f"exchange within 2 + 6, {RIGID}",
    ),
    "chain": (lambda: cluster(27, extra=springs), f"27 particles in 3-D: {RIGID}"),
    "gravity": (
        lambda: cluster(extra=lambda q: 0.1 * q[..., 2].sum(1)),
        "within 8, translation, rotation in xy",
    ),
    "trap": (lambda: cluster(extra=lambda q: 0.1 * q.square().sum((1, 2))), "within 8, rotation"),
    "solvent": (
        lambda: tr.systems.wca_dimer(particles=16, dimension=2, density=0.64).problem,
        "exchange within 2 + 14, translation, a box of 5 × 5",
    ),
    "wrapped": (fluid, "exchange within 16, translation, a box of 4 × 5"),
    "ring": (lambda: field(32), "a field on 32 sites: translation along axis 0"),
    "flat square": (lambda: field(12, 12, flat=True), "12 × 12 sites: translation along axes 0, 1"),
    "cube": (lambda: field(7, 7, 7), "7 × 7 × 7 sites: translation along axes 0, 1, 2"),
    "waves": (lambda: field(12, 12, inertia=True), "12 × 12 sites: translation along axes 1, 2"),
    "channel": (lambda: field(12, 12, walls=[0]), "12 × 12 sites: translation along axis 1"),
    "spins": (ising, "12 × 12 sites: translation along axes 0, 1"),
    "single flips": (lambda: ising(single=True), "12 × 12 sites: translation along axes 0, 1"),
    "mixed noise": (mixed_noise, "16 sites: translation along axis 0"),
}


@pytest.mark.parametrize("name", CASES)
def test_exactly_the_true_symmetries_are_found(name):
    make, expected = CASES[name]
    problem = make()
    features = invariant_features(problem, states := walked(problem))
    assert features.description.endswith(expected)
    values = features(states.requires_grad_())
    assert values.shape == (len(states), len(set(features.names)))
    assert 4 <= len(features.names) <= 24
    assert values.isfinite().all() and (values.std(0) > 0).all()
    assert torch.autograd.grad(values.sum(), states)[0].isfinite().all()


@pytest.mark.parametrize(
    "make",
    [
        well,
        impurity,
        hot_spot,
        own_noise,
        queues,
        lambda: fluid(((4.0, 0.0), (1.0, 5.0))),
        lambda: field(12, 12, walls=[0, 1]),
        lambda: field(12, 12, read=lambda f: f[:, 2, 3]),
        lambda: field(12, 12, read=lambda f: f.flatten(1).mean(1) + 1e-3 * f[:, 2, 3]),
        lambda: field(12, 12, extra=lambda f: 0.02 * f[:, 2, 3]),
        lambda: replace(field(12, 12), in_b=lambda f: torch.from_numpy(f.numpy()[:, 2, 3] > 0.9)),
    ],
)
def test_small_states_and_broken_symmetries_get_no_features(make):
    assert found(make()) is None


def test_features_do_not_change_under_the_symmetries():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(3, 3, generator=generator)).Q
    x = walked(problem := cluster(inertia=True))
    moved = (x @ turn)[:, :, torch.randperm(8, generator=generator)]
    moved[:, 0] += 2
    y = walked(solvent := CASES["solvent"][0]())
    hopped = y[:, :, [1, 0, *range(15, 1, -1)]]
    hopped[:, 0, 2:] += 5 * torch.randint(-2, 3, (14, 2), generator=generator)
    f = walked(lattice := field(12, 16))
    for one, here, there in ((problem, x, moved), (solvent, y, hopped), (lattice, f, f.roll(5, 2))):
        features = invariant_features(one, here)
        assert ((features(there) - features(here)).abs() < 0.01 * features(here).std(0)).all()


def test_features_tell_a_droplet_from_scattered_sites():
    features = found(field(16, 16))
    states = -torch.ones(2, 16, 16)
    states[0, :4, :4] = states[1, ::4, ::4] = 1
    values = dict(zip(features.names, features(states).T, strict=True))
    assert values["mean of f"].diff().abs() < 1e-5
    assert values["peak of f over 3 sites"].diff() < -1


def test_bond_order_is_added_where_a_set_needs_it():
    def order(q, radius=1.2):
        """(Q₆ × the bonds of a particle)², by the addition theorem."""
        first, second = torch.triu_indices(8, 8, 1)
        bonds = q[:, first] - q[:, second]
        lengths = bonds.norm(dim=2, keepdim=True)
        units, weights = bonds / lengths, (1 + (lengths / radius) ** 8) ** -2
        c = (units @ units.mT).square()
        legendre = (((231 * c - 315) * c + 105) * c - 5) / 16
        return (weights * weights.mT * legendre).sum((1, 2)) * (2 / 8) ** 2

    problem = cluster(read=order)
    generator = torch.Generator().manual_seed(0)
    states = problem.start + 0.15 * torch.randn(300, 8, 3, generator=generator)
    features = invariant_features(problem, states)
    column = next(k for k, name in enumerate(features.names) if name.startswith("order 6"))
    radius = features.recipe["shells"][0] * features.recipe["spacing"]
    assert torch.allclose(features(states)[:, column], order(states, radius).sqrt(), atol=1e-3)
    assert not any("order" in name for name in invariant_features(cluster(), states).names)


def test_two_equal_starts_do_not_hide_a_broken_symmetry():
    whole, named = field(12, 12), field(12, 12, read=lambda f: f[:, 2, 3])
    assert invariant_features(whole, torch.stack([whole.start] * 2)).names
    assert invariant_features(named, torch.stack([named.start] * 2)) is None


def test_a_black_box_takes_few_steps():
    class Dear(tr.Dynamics):
        black_box, steps = True, 0

        def step(self, state, noise):
            self.steps += len(state)
            return plain.dynamics.step(state, noise)

    plain = cluster(27, sizes=[1.1] + [1] * 26)
    features = invariant_features(problem := replace(plain, dynamics=Dear()), walked(plain))
    assert features.description.endswith(f"exchange within 26, {RIGID}")
    assert problem.dynamics.steps < 100


def test_the_choice_is_the_same_each_time_and_leaves_the_generator_alone():
    before = torch.get_rng_state()
    assert found(cluster()).recipe == found(cluster()).recipe
    assert torch.equal(before, torch.get_rng_state())


@cache
def committor(name):
    problem = CASES[name][0]()
    states = walked(problem)
    return problem, states, tr.Committor(states, features=invariant_features(problem, states))


@pytest.mark.parametrize("name", ["solvent", "channel"])
def test_a_committor_is_stored_without_code(name, tmp_path):
    problem, states, made = committor(name)
    made.save(path := tmp_path / "q.safetensors")
    copies = [tr.Committor.load(path), tr.Committor.load(path, problem, features=made.features)]
    for copy in [*copies, pack({"committor": made}).unpack()["committor"]]:
        assert torch.equal(copy(states), made(states))
        assert copy.features.names == made.features.names
    with pytest.raises(tr.TorchrareError, match="Leave features= out"):
        tr.Committor.load(path, features=gyration)


def test_a_committor_is_exported(tmp_path):
    problem, states, made = committor("channel")
    program = torch.export.load(made.export(tmp_path / "q.pt2", problem)[0]).module()
    assert torch.allclose(program(states), made(states), atol=1e-3)


@pytest.mark.parametrize("name", ["cluster", "cube"])
def test_a_committor_fuses_with_its_gradient(name):
    problem, _, made = committor(name)
    brief = replace(problem, horizon=3)
    assert tr.guided(brief, made, paths=64, backend="fused").backend == "fused"


def test_bad_input_is_refused():
    problem, states, made = committor("cluster")
    with pytest.raises(tr.TorchrareError, match=r"own shape is \(8, 3\)"):
        invariant_features(problem, states[0])
    with pytest.raises(tr.TorchrareError, match="not finite"):
        invariant_features(problem, states / 0)
    with pytest.raises(tr.TorchrareError, match="made for states of shape"):
        made.features(states[:, :7])
    with pytest.raises(tr.TorchrareError, match="Upgrade"):
        Invariants(made.features.recipe | {"version": 99})


def test_idle_coordinates_are_not_taken_for_a_solvent():
    study = tr.systems.muller_brown()
    states = tr.ams(study.problem, study.xi, replicas=32, runs=4).arrays["states"]
    assert invariant_features(study.problem, states) is None
