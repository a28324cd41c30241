"""The plots draw the numbers that the result holds."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchrare as tr
from torchrare import report
from torchrare.report.scenes import make_scene, resampled
from torchrare.results.estimates import from_log_runs


@pytest.fixture(scope="module")
def system():
    return tr.systems.three_hole(beta=1.67)


@pytest.fixture(scope="module")
def result(system):
    return tr.ams(system.problem, system.xi, replicas=40, runs=6, keep_paths=True, thin=4)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def with_paths(tracks, weights):
    paths = tr.Paths(
        torch.cat(tracks),
        torch.cat([torch.arange(len(track)) for track in tracks]),
        torch.tensor([len(track) for track in tracks]),
        torch.tensor(weights, dtype=torch.float64).log(),
        torch.zeros(len(tracks), dtype=torch.int64),
        dt=0.5,
    )
    return tr.Estimate(method="ams", value=0.1, std_error=0.01, paths=paths)


def test_levels_are_drawn_on_an_ordinary_log_axis(result, ax):
    assert report.plot_levels(result, ax=ax) is ax and ax.get_yscale() == "log"
    assert ax.lines[0].get_ydata() == pytest.approx(result.arrays["log_probabilities"].exp())


def test_the_running_estimate_ends_at_the_result(result, ax):
    values = report.plot_running(result, ax=ax).lines[0].get_ydata()
    assert values[[0, -1]] == pytest.approx([float(result.per_run[:2].mean()), result.value])
    band = ax.collections[0].get_paths()[0].vertices
    assert np.unique(band[band[:, 0] == 6, 1]) == pytest.approx(result.interval())


def test_runs_below_the_smallest_float_are_drawn_by_their_logarithms(ax):
    logs = torch.tensor([-1000.0, -1001.0, -math.inf, -999.0])
    report.plot_runs(from_log_runs(logs, method="ams"), ax=ax)
    zeros, runs = ax.lines[:2]
    assert list(zeros.get_xdata()) == [2]
    assert runs.get_ydata()[0] == pytest.approx(-1000 / math.log(10))


def test_the_duration_histogram_is_weighted(ax):
    arrays = {"durations": torch.tensor([1.0, 2.0]), "duration_weights": torch.tensor([0.9, 0.1])}
    result = tr.Estimate(method="ams", value=0.1, std_error=0.01, arrays=arrays)
    heights, edges, _ = report.plot_durations(result, ax=ax).patches[0].get_data()
    assert heights * np.diff(edges) == pytest.approx([0.9, 0.1])


def test_the_density_of_paths_is_weighted():
    density = make_scene(with_paths([torch.zeros(5, 1), torch.ones(5, 1)], [3, 1])).arrays[
        "density"
    ]
    assert density[density > 0] == pytest.approx([0.75, 0.25])


def test_resampling_keeps_the_weights_of_paths():
    paths = with_paths([torch.full((2, 1), float(i)) for i in range(40)], [61] + [1] * 39).paths
    few = resampled(paths, 10)
    assert len(few) == 5 and few[0][0] == 0 and few.weights[0] == pytest.approx(0.6)
    assert few.log_weights.exp().sum() == pytest.approx(100)


def test_a_bare_problem_gives_its_potential_and_sets(result, system, ax):
    scene = make_scene(result, system.problem)
    points = torch.from_numpy(np.stack(np.meshgrid(*scene.grid(), indexing="ij"), -1))
    energy = system.problem.dynamics.potential(points.flatten(0, 1))
    assert np.allclose(scene.arrays["energy"].ravel(), energy, atol=1e-4)
    report.plot_paths(result, system.problem, ax=ax)
    labels = {text.get_text(): text.xy for text in ax.texts}
    assert labels["A"] == pytest.approx((-1, 0), abs=0.05)
    assert labels["B"] == pytest.approx((1, 0), abs=0.05)


def test_angles_fill_one_turn_and_are_not_joined_across_it(ax):
    def angle(index):
        def variable(x):
            return x[:, index]

        variable.period, variable.unit = 2 * math.pi, "rad"
        return variable

    track = torch.stack([torch.linspace(2, 4, 21), torch.zeros(21)], 1)
    report.plot_paths(with_paths([track], [1]), view={"φ": angle(0), "ψ": angle(1)}, ax=ax)
    assert ax.get_xlim() == ax.get_ylim() == (-math.pi, math.pi) and ax.get_xlabel() == "φ (rad)"
    assert np.nanmax(np.abs(np.diff(ax.lines[0].get_xdata()))) < 0.2


def test_a_field_is_drawn_in_space_and_time(ax):
    track = torch.arange(12.0).view(3, 4)
    image = report.plot_field(with_paths([track], [1]), ax=ax).images[0]
    assert np.array_equal(image.get_array(), track.T) and image.get_extent()[:2] == [0, 1]


def test_committor_contours_lie_where_the_committor_has_that_value(result, system, ax):
    class Logistic:
        def log_q(self, x):
            return torch.nn.functional.logsigmoid(9 * (x[:, 0] - 0.25))

        def log_1mq(self, x):
            return torch.nn.functional.logsigmoid(-9 * (x[:, 0] - 0.25))

    report.plot_committor(result, system, committor=Logistic(), ax=ax)
    where = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert where["0.5"] == pytest.approx(0.25, abs=0.01)
    assert where["0.01"] == pytest.approx(0.25 - math.log(99) / 9, abs=0.01)
    curved = {"r": lambda x: x.norm(dim=1), "x": lambda x: x[:, 0]}
    cloud = report.plot_committor(result, committor=Logistic(), view=curved, ax=Figure().gca())
    dots = cloud.collections[0]
    assert np.allclose(dots.get_array(), 9 * (dots.get_offsets()[:, 1] - 0.25), atol=1e-4)


def test_shooting_and_training_are_drawn_from_their_records(system, ax):
    states = torch.tensor([[-0.5, 0.0], [0.0, 0.0], [0.5, 0.0]])
    committor = tr.Committor(states)
    shots = tr.committor.validate_by_shooting(system.problem, committor, states=states, shots=20)
    dots = report.plot_shooting(shots, ax=ax).lines[-1]
    assert np.allclose(dots.get_data(), (shots.predicted, shots.observed))
    assert np.allclose(np.array(ax.collections[0].get_segments())[..., 1].T, shots.interval())

    committor.history = {"steps": torch.tensor([5.0, 9.0]), "residual": torch.tensor([4.0, 0.0])}
    curve = report.plot_training(committor, ax=Figure().gca()).lines[0]
    assert curve.get_xydata().tolist() == [[5, 4], [9, 0]]


def test_an_arrhenius_plot_fits_the_barrier(ax):
    base = tr.Estimate(method="transition_time", quantity="time", value=1.0, std_error=0.1)
    base = replace(base, time_unit="ps")
    results = [
        replace(base, value=math.exp(2 * beta), log_value=2 * beta, settings={"beta": beta})
        for beta in (3, 4, 6)
    ]
    assert report.plot_arrhenius(results, ax=ax).lines[-1].get_label() == "slope 2"
    assert ax.get_ylabel() == "time (ps)"
    with pytest.raises(tr.TorchrareError, match="a beta for each"):
        report.plot_arrhenius([base], ax=ax)


@pytest.mark.parametrize("name", sorted(set(report.__all__) - {"write_report", "plot_arrhenius"}))
def test_a_plot_says_what_the_result_lacks(name, ax):
    with pytest.raises(tr.TorchrareError):
        getattr(report, name)(tr.Estimate(method="ams", value=0.1, std_error=0.01), ax=ax)


def test_a_molecule_is_seen_through_the_variables_of_its_sets():
    md = tr.molecules
    molecule = md.polyalanine(1)
    dynamics, span = md.Langevin(molecule), md.distance(molecule, 0, 20)
    phi = md.dihedral(molecule, "ACE:C", "ALA:N", "ALA:CA", "ALA:C")
    result = with_paths([torch.stack([dynamics.state()] * 2)], [1])

    def scene(in_a, in_b):
        return make_scene(result, tr.Transition(dynamics, dynamics.sampler(), in_a, in_b))

    both = scene(lambda x: span(x) < 0.1, md.region((phi, 0.8, 1.4)))
    assert both.labels == [phi.name, span.name] and both.periods == [2 * math.pi, 0]
    bare = scene(lambda x: x[:, 0, 3, 0] < -1, lambda x: x[:, 0, 3, 0] > 5)
    assert bare.labels == ["closeness to B"]
    shortfall = float(molecule.positions[3, 0]) - 5
    assert bare.arrays["traces"][0, 2] == pytest.approx(shortfall, abs=0.01)


def test_only_a_declared_energy_is_drawn():
    def bowl(q):
        return (q**2).sum(1)

    class Costly(tr.Underdamped):
        def plotted_energy(self):
            return None

    result = with_paths([torch.arange(12.0).view(3, 2, 2) ** 2], [1])
    for kind in (Costly, tr.Underdamped):
        problem = tr.FinalTime(kind(bowl, 1, 0.1, 1), torch.zeros(2, 2), 2, lambda x: x[:, 0, 0], 1)
        scene = make_scene(result, problem)
        assert ("energy" in scene.arrays) == (kind is tr.Underdamped)
    x, y = scene.grid()
    assert np.allclose(scene.arrays["energy"], x[:, None] ** 2 + y**2, rtol=1e-4)
