"""Nearest images in any cell, and molecules that the faces of a box have cut."""

import numpy as np
import pytest
import torch
from molecule_fixtures import SKEWED, bare, normal, waters

import torchrare as tr
from torchrare import molecules

CELLS = {
    "dodecahedron": [[2, 0, 0], [0, 2, 0], [1, 1, 2**0.5]],
    "octahedron": [[3, 0, 0], [1, 8**0.5, 0], [-1, 2**0.5, 6**0.5]],
    "flat": [[3, 0, 0], [1.4, 0.5, 0], [-1.3, 0.2, 0.4]],
    "not reduced": [[1, 0, 0], [3.3, 1, 0], [-2.4, 2.3, 1.5]],
    "turned": [[0, 1, 1], [1, 0, 1], [1, 1, 0]],
}


def pair(cell):
    return molecules.Molecule(bare(2).system, np.zeros((2, 3)), box=cell)


@pytest.mark.parametrize("name", CELLS)
def test_distances_are_those_of_the_nearest_image(name):
    cell = torch.tensor(CELLS[name], dtype=torch.float64)
    x = (0.7 * normal(100, 2, 3)).requires_grad_()
    lattice = torch.cartesian_prod(*(torch.arange(-n, n + 1).double() for n in (50, 15, 12))) @ cell
    truth = torch.cdist(x[:, 1] - x[:, 0], lattice[lattice.norm(dim=1) < 6]).amin(1)
    found = molecules.distance(pair(cell), 0, 1)(x)
    torch.testing.assert_close(found, truth)
    torch.testing.assert_close(*(torch.autograd.grad(d.sum(), x)[0] for d in (found, truth)))


def test_the_nearest_image_fuses():
    distance = molecules.distance(pair(CELLS["dodecahedron"]), 0, 1)
    walk = tr.MarkovChain(lambda x, noise: x + noise)
    problem = tr.FinalTime(walk, torch.zeros(2, 3, dtype=torch.float64), 2, distance, 1.1)
    fused, tensor = (tr.monte_carlo(problem, paths=500, backend=b) for b in ("fused", "tensor"))
    assert 0 < fused.value == tensor.value < 0.2


@pytest.mark.parametrize("model", ["tip3p.xml", "tip4pew.xml"])
def test_a_molecule_is_made_whole(model):
    whole = waters(27, model, box=2.0)
    cut = whole.positions + normal(whole.atoms, 3).round() @ torch.from_numpy(SKEWED)
    mended = molecules.Molecule(whole.system, cut, box=SKEWED)
    moved = (mended.positions - whole.positions).view(27, -1, 3)
    torch.testing.assert_close(moved, moved[:, :1].expand_as(moved))
    torch.testing.assert_close(mended.as_positions(cut), mended.positions)


@pytest.mark.parametrize(
    ("box", "cause"),
    [(1.0, "less than twice as wide"), (1000, "too large"), ([2, 2, 0], "no volume")],
)
def test_a_bad_box_never_reaches_openmm(box, cause):
    water = waters(1, box=2.0)
    with pytest.raises(tr.TorchrareError, match=cause):
        molecules.Molecule(water.system, water.positions, box=box).minimized()


def test_a_box_is_reduced_for_openmm():
    water = waters(1, box=2.0)
    leaning = molecules.Molecule(
        water.system, water.positions, box=[[2, 0, 0], [3.5, 2, 0], [0, 0, 2]]
    )
    assert leaning.minimized().box[1].tolist() == [-0.5, 2, 0]
