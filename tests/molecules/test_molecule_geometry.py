"""Collective variables against MDTraj, and the invariance of the features."""

import math

import mdtraj
import numpy as np
import pytest
import torch
from molecule_fixtures import PHI, PSI, dipeptide, normal, shaken, waters
from openmm import unit
from scipy.spatial.transform import Rotation

import torchrare as tr
from torchrare import molecules
from torchrare.compiler import compile_graph, trace


def variables(molecule):
    return [
        molecules.distance(molecule, 0, 4),
        molecules.angle(molecule, 0, 4, 7),
        molecules.dihedral(molecule, 0, 4, 7, 10),
    ]


def assert_as_in_mdtraj(molecule, states):
    frames = molecules.to_mdtraj(molecule, states)
    truths = [
        mdtraj.compute_distances(frames, [[0, 4]]),
        mdtraj.compute_angles(frames, [[0, 4, 7]]),
        mdtraj.compute_dihedrals(frames, [[0, 4, 7, 10]]),
    ]
    for variable, truth in zip(variables(molecule), truths, strict=True):
        np.testing.assert_allclose(variable(states), truth[:, 0], atol=1e-4)


def test_variables_match_mdtraj():
    molecule, positions = dipeptide(), shaken(dipeptide(), 20, 0.1)
    assert_as_in_mdtraj(molecule, positions)
    frames = molecules.to_mdtraj(molecule, positions)
    for atoms, compute in ((PHI, mdtraj.compute_phi), (PSI, mdtraj.compute_psi)):
        ours = molecules.dihedral(molecule, *atoms)(positions)
        np.testing.assert_allclose(ours, compute(frames)[1][:, 0], atol=1e-4)


def test_variables_take_the_nearest_image_in_the_box_of_each_state():
    molecule = waters(4, box=3.0)
    box = torch.tensor([[3.0, 0, 0], [0.5, 2.8, 0], [-0.4, 0.6, 3.1]], dtype=torch.float64)
    boxes = box * torch.linspace(1, 1.2, 10)[:, None, None]
    positions = shaken(molecule, 10, 0.1) + (2 * normal(10, 12, 3, seed=1)).round() @ boxes
    rows = torch.cat([positions, boxes], 1)
    assert_as_in_mdtraj(molecule, torch.stack([rows, torch.zeros_like(rows)], 1))


def test_rmsd_and_its_gradient():
    molecule = dipeptide()
    atoms = molecule.select("not element H")
    rmsd = molecules.rmsd(molecule, "not element H")
    # A mirror image must not count as a rotation.
    positions = torch.cat([shaken(molecule, 4, 0.05) + 3, -molecule.positions[None]])
    target = molecule.positions[atoms] - molecule.positions[atoms].mean(0)
    for q, value in zip(positions[:, atoms], rmsd(positions), strict=True):
        residual = Rotation.align_vectors(target.numpy(), (q - q.mean(0)).numpy())[1]
        assert value.item() == pytest.approx(residual / math.sqrt(len(atoms)), rel=1e-8)
    assert torch.autograd.gradcheck(rmsd, positions[:1].clone().requires_grad_(), fast_mode=True)
    torch.testing.assert_close(rmsd(positions.float()), rmsd(positions).float(), rtol=0, atol=2e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_geometries_have_finite_gradients(dtype):
    molecule = dipeptide()
    line = torch.arange(22.0)[:, None] * torch.tensor([0.1, 0, 0])
    positions = torch.stack([torch.zeros(22, 3), line, -line.abs().cos(), molecule.positions])
    states = torch.stack([positions, torch.zeros_like(positions)], 1).to(dtype).requires_grad_()
    functions = [
        *variables(molecule),
        molecules.rmsd(molecule),
        molecules.rmsd(molecule, reference=line),
        molecules.rmsd(molecule, "CA"),
        molecules.InternalCoordinates(molecule, distances=True),
    ]
    for function in functions:
        values = function(states)
        assert values.isfinite().all()
        assert torch.autograd.grad(values.sum(), states)[0].isfinite().all()


def test_features_are_invariant_and_hold_true_rates():
    molecule = dipeptide()
    features = molecules.InternalCoordinates(molecule, distances=True)
    states = molecules.Langevin(molecule).sampler(dtype=torch.float64)(8, torch.Generator())
    moved = states @ torch.from_numpy(Rotation.random(random_state=0).as_matrix())
    moved[:, 0] += 5
    values = features(states)
    assert values.shape == (8, len(features.names))
    torch.testing.assert_close(features(moved), values)

    q = states[:, 0].clone().requires_grad_()
    phi = molecules.dihedral(molecule, *PHI)(q)
    slope = torch.autograd.grad(phi.sum(), q)[0]
    rate = (slope * states[:, 1] / molecule.masses[:, None]).sum((1, 2))
    column = dict(zip(features.names, values.T, strict=True))
    torch.testing.assert_close(column["sin ACE1:C-ALA2:N-ALA2:CA-ALA2:C"], phi.sin())
    torch.testing.assert_close(
        column["rate ACE1:C-ALA2:N-ALA2:CA-ALA2:C"], rate, rtol=0.02, atol=0.1
    )


def test_variables_and_features_compile():
    molecule = dipeptide()
    functions = [
        *variables(molecule),
        molecules.rmsd(molecule),
        molecules.Langevin(molecule).features,
    ]
    states = torch.stack([shaken(molecule, 6, 0.03), normal(6, 22, 3)], 1)
    kernel = compile_graph(trace(lambda x: [f(x) for f in functions], states))
    for compiled, function in zip(kernel(states), functions, strict=True):
        torch.testing.assert_close(compiled, function(states))


def test_regions_wrap_and_take_quantities():
    molecule = dipeptide()
    phi, psi = molecules.dihedral(molecule, *PHI), molecules.dihedral(molecule, *PSI)
    angles = [(-1.4, 3.0), (-1.4, -3.0), (-1.4, 1.0), (1.0, 3.0)]
    positions = torch.stack([molecules.polyalanine(phi=a, psi=b).positions for a, b in angles])
    inside = molecules.region((phi, -2.0, -1.0), (psi, 150 * unit.degrees, -150 * unit.degrees))
    assert inside(positions).tolist() == [True, True, False, False]
    bond = molecules.distance(molecule, "CA", "CB")
    assert molecules.region((bond, None, 1.6 * unit.angstrom))(positions).all()
    with pytest.raises(tr.TorchrareError, match="look like degrees"):
        molecules.region((phi, -160, -60))


def test_atoms_by_name_selection_and_index():
    molecule = dipeptide()
    names = ("CA", "ALA:CA", "2:CA", "ALA2:CA", "resname ALA and name CA", np.int64(8))
    assert [molecule.atom(name) for name in names] == [8] * 6
    bad = {"C": "selects 3: ACE1:C", "GLY:CA": "no atom", "name (": "no atom", 22: "0 to 21"}
    for selection, message in (bad | {"CX": "no atom", "": "no atom"}).items():
        with pytest.raises(tr.TorchrareError, match=message):
            molecule.atom(selection)
    with pytest.raises(tr.TorchrareError, match="an atom twice"):
        molecules.distance(molecule, "CA", 8)


def test_the_built_peptide_is_an_l_amino_acid_in_c7eq():
    molecule = dipeptide()
    q = molecule.positions
    n, c, side = (q[molecule.atom(name)] - q[8] for name in ("ALA:N", "ALA:C", "CB"))
    assert torch.linalg.cross(n, c) @ side > 0  # The chiral volume of L amino acids.
    assert molecules.distance(molecule, "ACE:O", "NME:H")(q[None]) < 0.21  # Its hydrogen bond.
