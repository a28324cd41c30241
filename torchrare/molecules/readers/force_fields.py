"""OpenMM's force-field files: loading them, and why they do not fit a structure."""

import os
import random
from typing import Any

from torchrare.errors import TorchrareError
from torchrare.molecules.openmm_access import need
from torchrare.molecules.readers.text import some_of


def force_field_of(files: Any) -> Any:
    """A `ForceField` from one or several files, or the `ForceField` itself."""
    app = need("openmm.app")
    if isinstance(files, app.ForceField):
        return files
    try:
        names = [files] if isinstance(files, str | os.PathLike) else files
        return app.ForceField(*(os.path.expanduser(name) for name in names))
    except Exception as error:
        raise TorchrareError(
            f"Cannot load the force field {files!r} ({error}). Give the path of an OpenMM XML "
            "file, or the name of one that OpenMM ships, such as 'amber14-all.xml'."
        ) from error


def has_implicit_solvent(field: Any) -> bool:
    """Whether one of its forces, or of its scripts, is generalised Born."""
    parts = [type(generator).__name__ for generator in field.getGenerators()] + field._scripts
    return any(word in part for part in parts for word in ("GBSA", "CustomGB", "Kirkwood"))


def masses_only(topology: Any) -> Any:
    """A System with no forces."""
    system = need("openmm").System()
    for atom in topology.atoms():
        if atom.element is None:
            raise TorchrareError(
                f"Atom {atom.name} of residue {atom.residue.name} {atom.residue.id} has no "
                "element, so its mass is unknown. Fill in columns 77 and 78 of the PDB file."
            )
        system.addParticle(atom.element.mass)
    return system


def with_hydrogens(topology: Any, positions: Any) -> tuple[Any, Any]:
    """The topology and positions, with the hydrogens that standard residues have at pH 7."""
    modeller = need("openmm.app").Modeller(topology, positions)
    # OpenMM places new atoms with Python's global generator, so seed it and then put it back.
    users_state = random.getstate()
    random.seed(0)
    try:
        modeller.addHydrogens()
    finally:
        random.setstate(users_state)
    return modeller.topology, modeller.positions


def diagnosis(field: Any, topology: Any) -> str:
    """Why residues match no template of the force field, and the remedy for each cause."""
    try:
        unmatched = field.getUnmatchedResidues(topology)
    except Exception:  # The caller reports OpenMM's own message.
        return ""
    causes: dict[str, list[str]] = {}
    for residue in unmatched:
        causes.setdefault(_cause(field, residue), []).append(f"{residue.name} {residue.id}")
    return "".join(cause.format(some_of(names)) + " " for cause, names in causes.items())


def _cause(field: Any, residue: Any) -> str:
    standard = {*need("openmm.app").PDBFile._standardResidues, "ACE", "NME", "NH2"}
    if residue.name not in standard and residue.name not in field._templates:
        return (
            "Unknown residues: {}. Remove them from the file, add a force-field file that "
            "describes them, or prepare Amber files and use load_amber."
        )
    elements = _elements(residue.atoms())
    if residue.name == "HOH":
        models = [t.atoms for t in field._templates.values() if _elements(t.atoms) == "HHO"]
        if not models:
            return "The force field lacks this water: {}. Add a model such as 'amber14/tip3p.xml'."
        if elements == "HHO" and len(residue) != len(models[0]):
            return (
                f"The force field's water has {len(models[0])} sites, but the file's has "
                f"{len(residue)}: {{}}. Choose a model with {len(residue)}, or change the sites "
                "with OpenMM's Modeller.addExtraParticles."
            )
    elif all("N" not in _elements(t.atoms) for t in field._templates.values()):
        return "The force field has no proteins or nucleic acids, such as {}. Add their file."
    if "H" not in elements:
        return "Hydrogens are missing from {}. Add them, or give add_hydrogens=True."
    return (
        "Atoms are missing or extra in {}. If hydrogens are missing, give add_hydrogens=True. "
        "Heavy atoms and chain ends need a tool such as PDBFixer."
    )


def _elements(atoms: Any) -> str:
    return "".join(sorted(atom.element.symbol for atom in atoms if atom.element is not None))
