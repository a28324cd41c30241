"""Any ASE calculator as a potential, in this process or in a pool of others."""

import copy
import os
import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import TorchrareError
from torchrare.molecules.ase_atoms import ANGSTROM, ELECTRON_VOLT
from torchrare.molecules.external import ExternalPotential
from torchrare.molecules.openmm_access import need
from torchrare.storage.structure import parts_of

_IDLE_SECONDS = 60  # A worker then ends, so that none outlives a job that was killed.
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Calculation:
    """Evaluates structures in ASE's units, each with a calculator that has seen no other.

    A neighbour list, a wave function or a restart file that one replica left would reach whichever
    came next in its process, and so tie the result to the number of processes.

    Args:
        calculator: One to copy, or a function that makes one.
    """

    def __init__(self, structure: Any, calculator: Any) -> None:
        self.structure, self.calculator = structure.copy(), calculator
        self.structure.constraints = []
        self.is_factory = isinstance(calculator, type) or not hasattr(calculator, "get_forces")
        self._networks = [
            part for part in parts_of(calculator, 2) if isinstance(part, torch.nn.Module)
        ]
        self.name = type(fresh := self._fresh()).__name__
        if not hasattr(fresh, "get_forces"):
            raise TorchrareError(f"calculator() gave a {self.name}, which is no ASE calculator.")
        if not self.is_factory:  # Its owner may go on using the original.
            self.calculator = fresh
            getattr(fresh, "reset", dict)()

    def __call__(self, positions: np.ndarray, energy: bool) -> np.ndarray:
        return np.stack([self._one(q, energy) for q in positions])

    def _one(self, positions: np.ndarray, energy: bool) -> np.ndarray:
        atoms, folder = self.structure.copy(), None
        atoms.positions, atoms.calc = positions, self._fresh()
        try:
            with (
                _own_folder(atoms.calc) as folder,
                torch.inference_mode(False),
                torch.enable_grad(),
            ):
                return np.asarray(_energy(atoms) if energy else atoms.get_forces(), np.float64)
        except Exception as error:
            files = f" Its files are in {folder}." if folder else ""
            raise TorchrareError(
                f"The calculator {self.name} raised {type(error).__name__}: {error}\nCheck that it "
                f"gives forces for these atoms, and that dt is short enough.{files}"
            ) from error

    def _fresh(self) -> Any:
        if self.is_factory:
            return self.calculator()
        try:  # Networks are large, and keep nothing from one structure to the next.
            return copy.deepcopy(self.calculator, {id(part): part for part in self._networks})
        except Exception as error:
            raise TorchrareError(
                f"The calculator {type(self.calculator).__name__} cannot be copied ({error}). "
                "Give a function that makes one, such as calculator=lambda: LAMMPSlib(...)."
            ) from error


def _energy(atoms: Any) -> float:
    """The one whose gradient the forces are, which under smearing is the free energy."""
    known = getattr(atoms.calc, "implemented_properties", ["energy"])
    if "free_energy" in known:
        return atoms.get_potential_energy(force_consistent=True)
    return atoms.get_potential_energy() if "energy" in known else np.nan


@contextmanager
def _own_folder(calculator: Any) -> Iterator[str | None]:
    """Give a calculator that works through files an empty folder, which is kept if it fails."""
    if not any(hasattr(calculator, name) for name in ("write_input", "write_inputfiles")):
        yield None
        return
    before, folder = calculator.directory, tempfile.mkdtemp(prefix="torchrare-")
    calculator.directory = type(before)(folder)
    try:
        yield folder
    finally:
        calculator.directory = before
    shutil.rmtree(folder, ignore_errors=True)


class CalculatorPotential(ExternalPotential):
    """Shares the replicas among `workers` processes, which start when they are first needed."""

    def __init__(self, calculation: Calculation, workers: int) -> None:
        self.calculation, self._workers = calculation, workers
        self._pool: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pool": None}

    def evaluate(self, positions: Tensor, energy: bool) -> Tensor:
        given = positions.to("cpu", torch.float64).numpy() / ANGSTROM
        found = self.calculation(given, energy) if self._workers == 1 else self._map(given, energy)
        return torch.from_numpy(found) * (ELECTRON_VOLT if energy else ELECTRON_VOLT / ANGSTROM)

    def _map(self, positions: np.ndarray, energy: bool) -> np.ndarray:
        # Loky needs no `if __name__ == "__main__"`, and sends classes that a notebook defined.
        loky = need("loky")
        # Several parts for each worker, since one structure may take much longer than another.
        parts = np.array_split(positions, min(len(positions), 4 * self._workers))
        try:
            self._pool = self._pool or loky.ProcessPoolExecutor(
                self._workers,
                timeout=_IDLE_SECONDS,
                initializer=_start_worker,
                initargs=(self.calculation,),
                env={name: os.environ.get(name, "1") for name in _THREADS},
            )
            return np.concatenate(list(self._pool.map(partial(_in_worker, energy=energy), parts)))
        except TorchrareError:
            raise
        except Exception as error:
            self._pool = None
            raise TorchrareError(
                f"A process with the calculator {self.calculation.name} failed or could not start "
                f"({type(error).__name__}: {error}). Try workers=1; or, if it cannot be pickled, "
                "give a function that makes one."
            ) from error


_IN_THIS_WORKER: list[Calculation] = []


def _start_worker(calculation: Calculation) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # The job needs its step to end, to save it.
        signal.signal(number, signal.SIG_IGN)
    _IN_THIS_WORKER.append(calculation)


def _in_worker(positions: np.ndarray, energy: bool) -> np.ndarray:
    return _IN_THIS_WORKER[0](positions, energy)
