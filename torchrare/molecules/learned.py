"""A learned potential in the style of torch-sim, which takes many systems as one flat batch."""

import sys
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrare.errors import TorchrareError
from torchrare.molecules.ase_atoms import ANGSTROM, ELECTRON_VOLT
from torchrare.molecules.external import ExternalPotential

# Atoms in one call. A GPU says when it is full, where a CPU's process would be killed.
_ATOMS_ON_CPU, _ATOMS_ON_GPU = 1024, 2**15
_FEWEST_ROWS = 256


@dataclass(frozen=True, eq=False)
class Systems:
    """What torch-sim's `SimState` holds, in Å and daltons, for a model that does not import it.

    Attributes:
        positions: Those of all systems in turn, (all atoms, 3), wrapped into the cell.
        masses, atomic_numbers, system_idx: (all atoms,).
        cell: The vectors as columns, (systems, 3, 3).
        pbc: Which of them are periodic, (3,).
    """

    positions: Tensor
    masses: Tensor
    cell: Tensor
    pbc: Tensor
    atomic_numbers: Tensor
    system_idx: Tensor

    def __getitem__(self, name: str) -> Tensor:
        return getattr(self, name)

    @property
    def row_vector_cell(self) -> Tensor:
        return self.cell.mT

    @property
    def n_systems(self) -> int:
        return len(self.cell)

    @property
    def n_atoms(self) -> int:
        return len(self.positions)

    @property
    def device(self) -> torch.device:
        return self.positions.device

    @property
    def dtype(self) -> torch.dtype:
        return self.positions.dtype


class LearnedPotential(ExternalPotential):
    """Calls `model` on its own device and in its own precision, on `batch` systems at most.

    It halves that number whenever the device runs out of memory.
    """

    def __init__(self, structure: Any, model: nn.Module, batch: int | None) -> None:
        self.structure, self.model = structure, model
        floats = (x for x in chain(model.parameters(), model.buffers()) if x.is_floating_point())
        like = next(floats, torch.empty(0, dtype=torch.float64, device="cpu"))
        self._device = torch.device(getattr(model, "device", None) or like.device)
        self._dtype = getattr(model, "dtype", None) or like.dtype
        atoms = _ATOMS_ON_CPU if self._device.type == "cpu" else _ATOMS_ON_GPU
        self._batch = batch or max(1, atoms // len(structure))
        self._gives_forces = True
        self.rows = max(_FEWEST_ROWS, self._batch)

    def evaluate(self, positions: Tensor, energy: bool) -> Tensor:
        parts, first = [], 0
        while first < len(positions):
            chunk = positions[first : first + self._batch]
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    parts.append(self._chunk(chunk, energy).detach().to("cpu", torch.float64))
                first += len(chunk)
            except torch.OutOfMemoryError as error:
                if len(chunk) == 1:
                    raise TorchrareError(
                        f"One system does not fit on {self._device} with this model. Use a smaller "
                        "model or system, or another device."
                    ) from error
                self._batch = len(chunk) // 2
        return torch.cat(parts) * (ELECTRON_VOLT if energy else ELECTRON_VOLT / ANGSTROM)

    def _chunk(self, positions: Tensor, energy: bool) -> Tensor:
        systems = self._systems(positions)
        systems.positions.requires_grad_(not self._gives_forces)
        output = self._call(systems)
        if energy:
            return _entry(output, "energy", (len(positions),))
        if self._gives_forces and "forces" not in output:
            self._gives_forces = False
            return self._chunk(positions, energy)
        if self._gives_forces:
            return _entry(output, "forces", systems.positions.shape).reshape(positions.shape)
        total = _entry(output, "energy", (len(positions),)).sum()
        if not total.requires_grad:
            raise TorchrareError('The model gives no "forces", and its "energy" has no gradient.')
        return -torch.autograd.grad(total, systems.positions)[0].reshape(positions.shape)

    def _call(self, systems: Systems) -> dict[str, Tensor]:
        given: Any = systems
        interface = sys.modules.get("torch_sim.models.interface")
        try:
            if interface and isinstance(self.model, interface.ModelInterface):
                pbc = self.structure.pbc  # Its older releases take only one flag.
                flags = {"pbc": bool(pbc[0])} if len(set(pbc)) == 1 else {}
                given = sys.modules["torch_sim"].SimState(**vars(systems) | flags)
            output = self.model(given)
        except (TorchrareError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            raise TorchrareError(
                f"The model {type(self.model).__name__} raised {type(error).__name__}: {error}\n"
                "As in torch-sim, it is called on one object with positions, atomic_numbers, "
                "system_idx, cell and pbc. A function of (n, atoms, 3) in nm goes in potential=."
            ) from error
        if not isinstance(output, dict):
            raise TorchrareError(
                'The model must return a dict with "energy" in eV, and perhaps "forces" in eV/Å, '
                f"but it returned a {type(output).__name__}."
            )
        return output

    def _systems(self, positions: Tensor) -> Systems:
        atoms, count = self.structure, len(positions)

        def placed(values: Any, dtype: torch.dtype = self._dtype) -> Tensor:
            return torch.tensor(values, dtype=dtype, device=self._device)

        q = positions.to("cpu", torch.float64).numpy().reshape(-1, 3) / ANGSTROM
        cell = atoms.cell.complete().array
        q = q - (np.floor(q @ np.linalg.inv(cell)) * atoms.pbc) @ cell
        return Systems(
            placed(q),
            placed(atoms.get_masses()).repeat(count),
            placed(atoms.cell.array.T).repeat(count, 1, 1),
            placed(atoms.pbc, torch.bool),
            placed(atoms.numbers, torch.int64).repeat(count),
            placed(np.arange(count).repeat(len(atoms)), torch.int64),
        )


def _entry(output: dict[str, Tensor], name: str, shape: tuple[int, ...]) -> Tensor:
    value = output.get(name)
    if not isinstance(value, Tensor) or value.shape not in (shape, (*shape, 1)):
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise TorchrareError(
            f'The model\'s "{name}" must be a tensor of shape {tuple(shape)}, but it gave {found}. '
            "There is one energy for each system, and one force for each atom."
        )
    return value.reshape(shape)
