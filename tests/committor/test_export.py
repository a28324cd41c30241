"""Exported committors give the same logit where torchrare is not, by PLUMED's own calls."""

import json
import re
import subprocess
import sys
from functools import cache

import mdtraj
import numpy as np
import openmm
import pytest
import torch

import torchrare as tr
from torchrare import molecules as md
from torchrare.committor.positions import PositionInputs

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

# The calls of PLUMED's src/pytorch/PytorchModel.cpp, which reads results as contiguous floats.
ELSEWHERE = """
import sys
sys.modules["torchrare"] = sys.modules["openmm"] = None
import torch

states, values = torch.load("inputs.pt")
model = torch.jit.optimize_for_inference(torch.jit.freeze(torch.jit.load("committor.ptc").eval()))
assert model(torch.zeros(1, values.shape[1])).shape == (1, 1)
logits, slopes = [], []
for row in values:
    given = row.view(1, -1).clone().requires_grad_()
    logits.append(model(given))
    slopes += torch.autograd.grad(logits[-1][:, 0:1], given, torch.ones(1, 1))
    assert all(x.dtype == torch.float32 and x.is_contiguous() for x in (logits[-1], slopes[-1]))
program = torch.export.load("committor.pt2").module()
torch.save((program(states), torch.cat(logits).detach(), torch.cat(slopes)), "outputs.pt")
"""


@cache
def peptide():
    dynamics = md.Langevin(md.polyalanine(1).minimized())
    states = dynamics.sampler()(9, generator := torch.Generator().manual_seed(1))
    return dynamics, states + 0.03 * torch.randn(states.shape, generator=generator)


def as_plumed_would(lines, molecule, states):
    """The arguments of PYTORCH_MODEL, measured by MDTraj from the text alone."""
    frames, values = md.to_mdtraj(molecule, states), {}
    measures = {"TORSION": "dihedrals", "ANGLE": "angles", "DISTANCE": "distances"}
    for label, action, numbers in re.findall(r"^(\w+): (\w+) ATOMS?=([\d,]+)", lines, re.M):
        atoms = [int(number) - 1 for number in numbers.split(",")]
        if action == "POSITION":
            values |= {f"{label}.{a}": frames.xyz[:, atoms[0], i] for i, a in enumerate("xyz")}
        else:
            values[label] = getattr(mdtraj, f"compute_{measures[action]}")(frames, [atoms])[:, 0]
    if "cell: CELL" in lines:
        box = states[:, 0, -3:].flatten(1).numpy().T
        values |= dict(zip((f"cell.{e}{a}" for e in "abc" for a in "xyz"), box, strict=True))
    names = re.search(r"PYTORCH_MODEL FILE=\S+ ARG=(\S+)", lines)[1].split(",")
    return torch.from_numpy(np.stack([values[name] for name in names], 1)).float()


def test_the_files_run_where_torchrare_cannot_be_imported(tmp_path):
    dynamics, states = peptide()
    committor = tr.Committor(states, features=PositionInputs.of(dynamics, None))
    files = committor.export(tmp_path)
    assert [file.name for file in files] == ["committor.pt2", "committor.ptc", "plumed.dat"]
    values = as_plumed_would(files[2].read_text(), dynamics.molecule, states)
    torch.save((states, values), tmp_path / "inputs.pt")
    subprocess.run([sys.executable, "-W", "ignore", "-c", ELSEWHERE], cwd=tmp_path, check=True)
    program, script, slopes = torch.load(tmp_path / "outputs.pt")
    truth = committor(states).detach()
    assert truth.std() > 0.05 and all(p.requires_grad for p in committor.network.parameters())
    torch.testing.assert_close(program, truth, atol=1e-5, rtol=0)
    torch.testing.assert_close(script, truth[:, None], atol=1e-4, rtol=0)
    described = {"torchrare.json": ""}
    model, nudge = torch.jit.load(files[1], _extra_files=described), 3e-3 * values.cos()
    change = (model(values + nudge) - model(values - nudge))[:, 0] / 2
    torch.testing.assert_close((slopes * nudge).sum(1), change, atol=1e-5, rtol=0.01)
    assert json.loads(described["torchrare.json"])["version"] == 1


@pytest.mark.parametrize("kind", ["variables", "distances", "function"])
def test_plumed_lines_define_the_inputs(kind, tmp_path):
    dynamics, states = peptide()
    molecule, rmsd = dynamics.molecule, md.rmsd(dynamics.molecule)
    phi = md.dihedral(molecule, "ACE:C", "ALA:N", "ALA:CA", "ALA:C")
    named = {"bend": md.angle(molecule, 1, 6, 14), "span": md.distance(molecule, 0, 16)}
    features, actions = {
        "variables": (
            PositionInputs.of(dynamics, named).with_guide("xi", phi, phi.period),
            {"ANGLE", "DISTANCE", "TORSION"},
        ),
        "distances": (
            md.InternalCoordinates(molecule, distances=True, rates=False),
            {"DISTANCE", "TORSION"},
        ),
        "function": (lambda x: torch.stack([rmsd(x), phi(x).cos()], 1), {"POSITION"}),
    }[kind]
    committor = tr.Committor(states, features=features)
    script, lines = committor.export(tmp_path / "q.ptc")
    assert set(re.findall(r": (\w+) ATOM", lines.read_text())) == actions
    found = torch.jit.load(script)(as_plumed_would(lines.read_text(), molecule, states))
    torch.testing.assert_close(found[:, 0], committor(states), atol=2e-4, rtol=0)


def test_the_box_of_a_state_is_plumeds_cell(tmp_path):
    system, force = openmm.System(), openmm.NonbondedForce()
    for _ in range(2):
        system.addParticle(40), force.addParticle(0, 0.3, 1)
    force.setNonbondedMethod(force.CutoffPeriodic), system.addForce(force)
    molecule = md.Molecule(system, [[0.1, 0, 0], [1.7, 0.2, 0]])
    dynamics, apart = md.OpenMMDynamics(molecule), md.distance(molecule, 0, 1)
    problem = tr.Transition(dynamics, dynamics.sampler(), *[lambda x: apart(x) < 0] * 2)
    states = dynamics.sampler()(4, torch.Generator().manual_seed(0))
    states[:, 0, 2, 0] += torch.arange(4) / 10
    committor = tr.Committor(states, features=lambda x: apart(x)[:, None])
    script, lines = committor.export(tmp_path / "q.pt", problem)
    found = torch.jit.load(script)(as_plumed_would(lines.read_text(), molecule, states))
    torch.testing.assert_close(found[:, 0], committor(states), atol=1e-4, rtol=0)


def test_a_program_reads_momenta_and_time_which_plumed_cannot(tmp_path):
    dynamics, states = peptide()
    index = torch.arange(len(states))
    rates = md.InternalCoordinates(dynamics.molecule)
    timed = tr.Committor(states, features=rates, index=index, horizon=20)
    program = torch.export.load(timed.export(tmp_path / "q.pt2")[0]).module()
    torch.testing.assert_close(program(states, index), timed(states, index), atol=1e-4, rtol=0)
    with pytest.raises(tr.TorchrareError, match="depends on time"):
        timed.export(tmp_path / "timed")
    with pytest.raises(tr.TorchrareError, match="reads momenta"):
        tr.Committor(states, features=dynamics.features).export(tmp_path / "fast")
    assert [file.name for file in tmp_path.iterdir()] == ["q.pt2"]


def test_a_model_system_is_a_function_of_its_flattened_state(tmp_path):
    states = torch.randn(6, 2, 2, generator=torch.Generator().manual_seed(0))
    network = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    committor = tr.Committor(states, network=network)
    script, lines = committor.export(tmp_path / "q.ptc")
    assert "FILE=q.ptc ARG=x0,x1,x2,x3" in lines.read_text()
    torch.testing.assert_close(torch.jit.load(script)(states.flatten(1))[:, 0], committor(states))
    with pytest.raises(tr.TorchrareError, match="exists already"):
        committor.export(tmp_path / "q.ptc")
    assert committor.export(tmp_path / "q.ptc", overwrite=True) == [script, lines]
    with pytest.raises(tr.TorchrareError, match="Cannot tell a format"):
        committor.export(tmp_path / "q.onnx")


@pytest.mark.parametrize(
    "features",
    [
        lambda x: torch.from_numpy(np.tanh(x.numpy())),
        lambda x: x if x.sum() > 0 else -x,
        lambda x: torch.stack([row * row for row in x]),
    ],
    ids=["numpy", "branch", "loop"],
)
def test_what_cannot_be_recorded_is_refused(features, tmp_path):
    committor = tr.Committor(torch.linspace(-1, 1, 8)[:, None], features=features)
    with pytest.raises(tr.TorchrareError, match="with torch operations on the whole batch"):
        committor.export(tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_program_biases_openmm(tmp_path):
    """A restraint on the logit moves the atoms as OpenMM's own force of that formula does."""
    dynamics, states = peptide()
    molecule, spring = dynamics.molecule, 4000.0
    phi = md.dihedral(molecule, "ACE:C", "ALA:N", "ALA:CA", "ALA:C")
    network = torch.nn.Linear(2, 1)
    network.weight.data, network.bias.data = torch.tensor([[0.0, 1.0]]), torch.zeros(1)
    committor = tr.Committor(
        states, features=PositionInputs.of(dynamics, {"φ": phi}), network=network
    )
    committor.center.zero_(), committor.scale.fill_(1)  # The logit is now sin φ.
    program = torch.export.load(committor.export(tmp_path / "q.pt2")[0]).module()

    def restraint(state):
        q = torch.tensor(state.getPositions(asNumpy=True)._value).float().requires_grad_()
        energy = spring / 2 * program(torch.stack([q, 0 * q])[None])[0] ** 2
        return energy.item(), -torch.autograd.grad(energy, q)[0].numpy()

    native = openmm.CustomTorsionForce(f"{spring} / 2 * sin(theta)^2")
    native.addTorsion(*phi.atoms)
    ends = []
    for force in (openmm.PythonForce(restraint), native):
        system = openmm.XmlSerializer.clone(molecule.system)
        system.addForce(force)
        reference = openmm.Platform.getPlatformByName("Reference")
        context = openmm.Context(system, openmm.VerletIntegrator(0.0005), reference)
        context.setPositions(molecule.positions.numpy())
        context.getIntegrator().step(40)
        ends.append(context.getState(getPositions=True).getPositions(asNumpy=True)._value)
    assert np.abs(ends[1] - molecule.positions.numpy()).max() > 0.01
    np.testing.assert_allclose(*ends, atol=1e-5)
