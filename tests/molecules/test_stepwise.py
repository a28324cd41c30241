"""What the equilibrium route steps for `OpenMMDynamics` is OpenMM's own chain, and reversible."""

import copy

import openmm
import pytest
import torch
from molecule_fixtures import waters

import torchrare as tr
from torchrare import molecules as md
from torchrare.jobs import open_job
from torchrare.methods.equilibrium.shots import EITHER, Shots
from torchrare.methods.equilibrium.variables import check_problem
from torchrare.methods.equilibrium.walkers import WalkerContext, Walkers
from torchrare.methods.equilibrium.walks import Itinerary


def first_x(states):
    return states[:, 0, 0, 0]


def problem_of(dynamics, start=None):
    start = dynamics.state() if start is None else start
    return tr.Transition(dynamics, start, lambda x: first_x(x) < 0, lambda x: first_x(x) > 1)


@pytest.mark.parametrize("model", ["tip3p.xml", "tip4pew.xml"])
def test_without_friction_it_follows_openmm_through_pme_and_comes_back(model):
    dynamics = md.OpenMMDynamics(waters(4, model, box=1.2), friction=1e-12, stride=8)
    stepwise = dynamics.reversible_form()
    assert stepwise.dt == pytest.approx(0.002)
    states = start = dynamics.state(dtype=torch.float64)[None]
    noise = torch.zeros(1, *stepwise.noise_shape_for(dynamics.state_shape)).double()
    for _ in range(8):
        states = stepwise.step(states, noise)
    theirs = dynamics.step(start, torch.zeros(1, 2))
    assert (theirs - start)[:, 0].abs().max() > 0.01
    torch.testing.assert_close(states[:, 0], theirs[:, 0], atol=1e-5, rtol=0)
    torch.testing.assert_close(states[:, 1], theirs[:, 1], atol=5e-3, rtol=0)
    states = stepwise.reverse(states)
    for _ in range(8):
        states = stepwise.step(states, noise)
    assert (states - start)[:, 0].abs().max() < 0.01 * (theirs - start)[:, 0].abs().max()


def test_walkers_and_shots_through_openmm_are_those_of_langevin():
    """The same noise gives the same paths, so all that is tested of the route holds for both."""
    molecule = waters(4, box=1.2, nonbondedMethod=openmm.app.CutoffPeriodic)
    apart, found = md.distance(molecule, 0, 3), []
    sets = md.region((apart, None, 0.305)), md.region((apart, 0.315, None))
    start = md.OpenMMDynamics(molecule).state(dtype=torch.float64)
    for kind, state in ((md.OpenMMDynamics, start), (md.Langevin, start[:, :-3])):
        problem = tr.Transition(kind(molecule, friction=20), state, *sets)
        check_problem(problem, "free_energy")
        with open_job("walk", None, {}, {}, seed=0, progress=False) as job:
            context = WalkerContext(job, problem, {"device": None, "backend": "tensor"}, 100)
            walkers, starts = Walkers(context, [apart], [0.0]), context.starts(4)
            pull = {"spring": 0.5, "centre": 60.0, "heat": 2.0}
            frames = walkers.sample(walkers.no_bias, starts, Itinerary(5, 0, 2), **pull)
            shots = Shots(context, lambda _, after, __: apart(after), None).fire(starts, EITHER, 30)
        found.append((frames.states[..., :12, :], frames.readings, shots.steps, shots.total))
    assert found[0][1][..., -1].std() > 0 and frames["slope"].abs().min() > 100
    assert 1 < shots.steps.min() <= shots.steps.max() < 30
    torch.testing.assert_close(*found, atol=1e-6, rtol=1e-6)


def test_what_the_route_cannot_follow_is_refused():
    molecule = waters(4, "tip4pew.xml", box=1.2)
    dynamics = md.OpenMMDynamics(molecule, stride=25)
    kicked = dynamics.state()[None]
    kicked[0, 1, 3] = 1.0
    with pytest.raises(tr.TorchrareError, match="reads a virtual site"):
        dynamics.reversible_form().step(kicked, torch.zeros(1, 16, 3))
    wider = dynamics.state()
    wider[0, -3:] *= 1.1
    with pytest.raises(tr.TorchrareError, match="box of the start"):
        dynamics.reversible_form().check_equilibrium(wider[None])
    system = copy.deepcopy(molecule.system)
    system.addForce(openmm.MonteCarloBarostat(1.0, 300.0))
    squeezed = md.OpenMMDynamics(md.Molecule(system, molecule.positions), stride=25)
    with pytest.raises(tr.TorchrareError, match="MonteCarloBarostat makes moves"):
        tr.reactive_flux(problem_of(squeezed), first_x)
