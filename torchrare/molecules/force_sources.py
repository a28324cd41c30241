"""Makes a potential of what `Langevin` was given as its `calculator`."""

from typing import Any

from torch import nn

from torchrare import checks as check
from torchrare.errors import TorchrareError
from torchrare.molecules.ase_atoms import AseMolecule, structure_of
from torchrare.molecules.calculators import Calculation, CalculatorPotential
from torchrare.molecules.external import ExternalPotential
from torchrare.molecules.learned import LearnedPotential
from torchrare.molecules.molecule import Molecule
from torchrare.problems import StateFunction


def chosen_potential(
    molecule: Molecule, potential: StateFunction | None, calculator: Any, workers: Any, batch: Any
) -> StateFunction | None:
    """What stands in for the molecule's force field, if anything does."""
    workers = check.count("workers", workers)
    batch = None if batch is None else check.count("batch", batch)
    if potential is not None and calculator is not None:
        raise TorchrareError("Give potential= or calculator=, not both: each is the whole energy.")
    if hasattr(potential, "get_forces"):
        raise TorchrareError(f"{type(potential).__name__} is an ASE calculator. Use calculator=.")
    if isinstance(molecule, AseMolecule) and potential is None:
        calculator = molecule.calculator if calculator is None else calculator
        _check_no_forces(molecule, calculator)
    is_model = isinstance(calculator, nn.Module) and not hasattr(calculator, "get_forces")
    if workers > 1 and (calculator is None or is_model):
        raise TorchrareError("workers= is for an ASE calculator. Torch code takes a whole batch.")
    if batch is not None and not is_model:
        raise TorchrareError("batch= is for a torch model that is given as calculator=.")
    if calculator is None:
        return potential
    if not (callable(calculator) or hasattr(calculator, "get_forces")):
        raise TorchrareError(
            "calculator must be an ASE calculator, a function that makes one, or a torch model in "
            f"the style of torch-sim, but it is a {type(calculator).__name__}."
        )
    structure = structure_of(molecule)
    if not (isinstance(molecule, AseMolecule) or structure.numbers.all()):
        raise TorchrareError("A calculator needs elements. Give the Molecule a topology with them.")
    external: ExternalPotential
    if is_model:
        external, name = LearnedPotential(structure, calculator, batch), type(calculator).__name__
    else:
        calculation = Calculation(structure, calculator)
        external, name = CalculatorPotential(calculation, workers), calculation.name
    external.check_gradient(molecule, name)
    return external


def _check_no_forces(molecule: AseMolecule, calculator: Any) -> None:
    """A force in this System was added by the user, who expects it to act."""
    kinds = {type(force).__name__ for force in molecule.system.getForces()} - {"CMMotionRemover"}
    if calculator is None and not kinds:
        raise TorchrareError("A molecule from ASE has no force field. Give calculator=.")
    if calculator is not None and kinds:
        raise TorchrareError(
            f"The calculator is the whole energy, so the System's {min(kinds)} would not act. Add "
            "it to the calculator, with ase.calculators.mixing.SumCalculator."
        )
