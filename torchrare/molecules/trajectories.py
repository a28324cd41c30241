"""Reactive paths as trajectory files."""

import csv
import os
import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.molecules.ase_atoms import AseMolecule, to_ase
from torchrare.molecules.molecule import Molecule, check_molecule
from torchrare.molecules.openmm_access import need
from torchrare.results.estimates import Estimate
from torchrare.results.paths import Paths

_OURS = re.compile(r"topology\.pdb|weights\.csv|path_\d+\.(dcd|xtc|traj|extxyz)")
_ASE_FORMATS = ("traj", "extxyz")


def to_mdtraj(molecule: Molecule, states: Tensor, *, times: Tensor | None = None) -> Any:
    """An `mdtraj.Trajectory` of states or positions, with their boxes, and `times` in ps."""
    check_molecule(molecule)
    _check_upright(molecule)
    positions, boxes = molecule.split(states)
    trajectory = need("mdtraj").Trajectory(
        positions.detach().cpu().numpy(),
        molecule.mdtraj_topology,
        time=None if times is None else times.cpu().numpy(),
    )
    if boxes is not None:
        trajectory.unitcell_vectors = boxes.detach().float().cpu().numpy()
    return trajectory


def write_paths(
    molecule: Molecule,
    paths: Paths | Estimate,
    folder: str | os.PathLike[str],
    *,
    format: str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write one trajectory file per path, and weights.csv. Return the files.

    The table has a row per path: file, weight, log_weight, run, frames and duration_ps. The
    weights sum to 1, and belong in every average over paths.

    Args:
        molecule: The molecule that the paths describe.
        paths: Weighted paths, or a result that holds them.
        folder: Where to write. It is made if need be.
        format: "dcd", or "xtc", which is smaller, keeps times, and rounds to 0.001 nm; both come
            with topology.pdb. Or ASE's "traj" or "extxyz", which keep momenta and "time_ps". By
            default, "traj" for a molecule from ASE, and otherwise "dcd".
        overwrite: Whether to replace the paths that the folder already holds.
    """
    check_molecule(molecule)
    if format is None:
        format = "traj" if isinstance(molecule, AseMolecule) else "dcd"
    check.choice("format", format, ("dcd", "xtc", *_ASE_FORMATS))
    found = paths.paths if isinstance(paths, Estimate) else paths
    if not isinstance(found, Paths) or not len(found):
        raise TorchrareError(
            "There are no paths to write. Run the method with keep_paths=True, and check that some "
            "replica reached B."
        )
    target = Path(folder).expanduser()
    digits = max(4, len(str(len(found) - 1)))
    names = [f"path_{index:0{digits}}.{format}" for index in range(len(found))]
    try:
        earlier = [file for file in target.glob("*") if _OURS.fullmatch(file.name)]
        if earlier and not overwrite:
            raise TorchrareError(
                f"{target} already holds {earlier[0].name}. Choose another folder, or give "
                "overwrite=True."
            )
        # MDTraj's C writers take only ASCII names on some systems, and a failure loses nothing.
        with tempfile.TemporaryDirectory() as scratch:
            _write(molecule, found, names, Path(scratch))
            target.mkdir(parents=True, exist_ok=True)
            for file in earlier:
                file.unlink()
            for file in Path(scratch).iterdir():
                shutil.move(file, target / file.name)
    except OSError as error:
        raise TorchrareError(f"Cannot write paths to {target} ({error}).") from error
    return [target / name for name in names]


def _check_upright(molecule: Molecule) -> None:
    """MDTraj keeps a box as lengths and angles, and so would turn it without its atoms."""
    if molecule.box is not None and (molecule.box.triu(1).any() or molecule.box.diag().min() < 0):
        raise TorchrareError(
            "MDTraj and its formats cannot hold a cell in this orientation. Use to_ase, or "
            "format='traj' or 'extxyz'."
        )


def _write(molecule: Molecule, paths: Paths, names: list[str], folder: Path) -> None:
    for_ase = names[0].endswith(_ASE_FORMATS)
    if not for_ase:
        _check_upright(molecule)
        positions, boxes = molecule.split(paths.states[:1])
        first = replace(molecule, positions=positions[0], box=None if boxes is None else boxes[0])
        first.save_pdb(folder / "topology.pdb")
    times = torch.split(paths.steps.double() * paths.dt, paths.lengths.tolist())
    for name, states, when in zip(names, paths, times, strict=True):
        if for_ase:
            frames = to_ase(molecule, states)
            for atoms, time in zip(frames, when.tolist(), strict=True):
                atoms.info["time_ps"] = time
            need("ase.io").write(folder / name, frames, parallel=False)
        else:
            to_mdtraj(molecule, states, times=when).save(str(folder / name))
    columns = (paths.weights, paths.log_weights, paths.runs, paths.lengths, paths.durations)
    with (folder / "weights.csv").open("w", newline="", encoding="ascii") as file:
        table = csv.writer(file)
        table.writerow(["file", "weight", "log_weight", "run", "frames", "duration_ps"])
        table.writerows(zip(names, *(values.tolist() for values in columns), strict=True))
