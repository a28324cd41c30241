"""Molecules from PDB, Amber, GROMACS, CHARMM and serialised OpenMM files."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from torchrare.errors import TorchrareError
from torchrare.molecules.bonds import Bonds
from torchrare.molecules.cells import as_cell, as_vectors
from torchrare.molecules.molecule import Molecule
from torchrare.molecules.openmm_access import in_unit, need, quantity
from torchrare.molecules.readers import amber, charmm, force_fields, gromacs
from torchrare.molecules.readers.assembly import assembled, in_order_of
from torchrare.molecules.readers.coordinates import read_coordinates, read_structure
from torchrare.molecules.readers.options import LoaderOptions
from torchrare.molecules.readers.periodicity import cell_for_system, chosen_cell
from torchrare.molecules.readers.structure import Structure, real_cell
from torchrare.molecules.readers.text import File, reading, text_of


def load_pdb(
    path: File,
    force_field: File | Sequence[File] | Any,
    *,
    add_hydrogens: bool = False,
    periodic: bool | None = None,
    box: Any = None,
    **options: Any,
) -> Molecule:
    """A molecule from a PDB or PDBx/mmCIF file and a force field.

    Args:
        path: The structure. Its first frame is used, and the most occupied alternate locations.
        force_field: One or several OpenMM force-field files, such as "amber14-all.xml", or a
            `ForceField`. None gives masses alone, for use with a potential of your own.
        add_hydrogens: Whether to add missing hydrogens to standard residues, for pH 7.
        periodic: Whether the file's cell is a periodic box. By default the files and the options
            decide, with a warning if they leave a doubt.
        box: A box to use instead of the file's: three lengths or three vectors, in nm.
        options: For OpenMM's `createSystem`. Constants may be given by name, and quantities as
            numbers in nm, daltons, K and mol/L. The default is constraints="HBonds", with PME in
            a box and otherwise no cut-off. implicitSolvent="OBC2" adds implicit solvent.
    """
    chosen, structure = LoaderOptions(periodic, box, options), read_structure(path)
    structure = _with_disulfides(structure, structure.cell if box is None else chosen.box)
    topology = structure.topology
    if force_field is None:
        if options or add_hydrogens:
            raise TorchrareError("Options and add_hydrogens need a force field, but it is None.")
        cell = chosen_cell(structure, topology, chosen)
        return assembled(force_fields.masses_only(topology), topology, structure, cell)
    field = force_fields.force_field_of(force_field)
    if force_fields.has_implicit_solvent(field):
        chosen.note_implicit_solvent()
    cell = chosen_cell(structure, topology, chosen)
    try:
        if add_hydrogens:
            points = [need("openmm").Vec3(*row) for row in structure.positions.tolist()]
            topology, points = force_fields.with_hydrogens(topology, quantity(points, "nm"))
            structure = replace(structure, positions=np.array(in_unit("positions", points, "nm")))
        system = _system(partial(field.createSystem, topology), topology, cell, chosen)
    except TorchrareError:
        raise
    except Exception as error:  # OpenMM raises bare Exceptions too.
        cause = force_fields.diagnosis(field, topology)
        raise TorchrareError(
            f"The force field cannot be applied to {path}. {cause}OpenMM says: {error}"
        ) from error
    return assembled(system, topology, structure, cell)


def load_amber(
    prmtop: File, inpcrd: File, *, periodic: bool | None = None, box: Any = None, **options: Any
) -> Molecule:
    """A molecule from an Amber topology and its coordinates or restart file.

    The keywords are as for `load_pdb`.
    """
    chosen, parameters = LoaderOptions(periodic, box, options), amber.read_prmtop(prmtop)
    topology = parameters.topology
    structure = in_order_of(topology, read_coordinates(inpcrd, "Amber coordinates"))
    flagged = topology.getPeriodicBoxVectors()
    if structure.cell is None and flagged is not None:
        structure = replace(structure, cell=real_cell(as_cell(flagged)))
    cell = chosen_cell(structure, topology, chosen, flag=flagged is not None)
    with reading(prmtop, "an Amber topology with these options"):
        system = _system(parameters.createSystem, topology, cell, chosen)
    return assembled(system, topology, structure, cell)


def load_gromacs(
    top: File,
    gro: File,
    *,
    include_dir: File | None = None,
    defines: Mapping[str, Any] | Sequence[str] | None = None,
    periodic: bool | None = None,
    box: Any = None,
    **options: Any,
) -> Molecule:
    """A molecule from a GROMACS topology and its coordinates. An mdp file is not read.

    Args:
        top: The topology.
        gro: A gro file, or coordinates in another format, such as PDB.
        include_dir: Where included files are, if not beside the file that includes them. By
            default $GMXLIB, or the folder of an installed GROMACS.
        defines: Names for the preprocessor, a mapping of them to values, or an mdp file's
            "-DPOSRES -DK=500". False leaves a name undefined. FLEXIBLE and rigidWater=False
            imply each other.
        periodic, box, options: As for `load_pdb`.
    """
    chosen = LoaderOptions(periodic, box, options)
    rigid_water = chosen.given.get("rigidWater")
    parameters = gromacs.read_top(top, include_dir, defines, flexible=rigid_water is False)
    chosen.given["rigidWater"] = gromacs.has_rigid_water(parameters, rigid_water)
    topology, structure = parameters.topology, read_coordinates(gro, "GROMACS coordinates")
    if len(structure.positions) == topology.getNumAtoms():
        gromacs.number_residues(topology, structure)
    structure = in_order_of(topology, structure)
    cell = chosen_cell(structure, topology, chosen)
    with reading(top, "a GROMACS topology"):
        system = _system(parameters.createSystem, topology, cell, chosen)
    gromacs.check_exclusions(parameters, system)
    return assembled(system, topology, structure, cell)


def load_charmm(
    psf: File,
    coordinates: File,
    parameters: File | Sequence[File] | Any,
    *,
    periodic: bool | None = None,
    box: Any = None,
    **options: Any,
) -> Molecule:
    """A molecule from a CHARMM or NAMD structure file, its coordinates and its parameters.

    Args:
        psf: The protein structure file.
        coordinates: A crd or PDB file. A crd file has no box, so a liquid needs `box`.
        parameters: One or several rtf, prm and str files, or a `CharmmParameterSet`.
        periodic, box, options: As for `load_pdb`.
    """
    chosen, field = LoaderOptions(periodic, box, options), charmm.read_parameters(parameters)
    file = charmm.read_psf(psf, field)
    structure = in_order_of(file.topology, read_coordinates(coordinates, "CHARMM coordinates"))
    cell = chosen_cell(structure, file.topology, chosen)
    file.box_vectors = None if cell is None else as_vectors(cell)
    with reading(psf, "a CHARMM PSF file with these parameters and options"):
        system = _system(partial(file.createSystem, field), file.topology, cell, chosen)
    return assembled(system, file.topology, structure, cell)


def load_system(
    path: File, structure: File, *, periodic: bool | None = None, box: Any = None, **options: Any
) -> Molecule:
    """A molecule from a `System` written by OpenMM's `XmlSerializer`, and its PDB or mmCIF file.

    A periodic System takes `box`, or else the box of the structure, if that has one.
    """
    openmm, chosen = need("openmm"), LoaderOptions(periodic, box, {})
    if options:
        raise TorchrareError(
            f"A serialised System is already made, so {', '.join(options)} cannot be applied to "
            "it. Change molecule.system, or load the force field with another loader."
        )
    with reading(path, "a serialised OpenMM System"):
        system = openmm.XmlSerializer.deserialize(text_of(path).lstrip())
        if not isinstance(system, openmm.System):
            raise ValueError(f"it holds a {type(system).__name__}")
    found = read_structure(structure)
    return assembled(system, found.topology, found, cell_for_system(found, system, chosen))


def _system(
    create: Callable[..., Any], topology: Any, cell: np.ndarray | None, options: LoaderOptions
) -> Any:
    topology.setPeriodicBoxVectors(None if cell is None else as_vectors(cell))
    return options.system(create, topology, cell)


def _with_disulfides(structure: Structure, cell: np.ndarray | None) -> Structure:
    """The structure made whole. OpenMM finds disulfides by distance, so it must look again."""
    topology = structure.topology
    if cell is None:
        return structure
    positions = Bonds(topology).made_whole(structure.positions, cell)
    if positions is not structure.positions:
        known, points = len(topology._bonds), [need("openmm").Vec3(*p) for p in positions.tolist()]
        topology.createDisulfideBonds(quantity(points, "nm"))
        old = {frozenset(bond) for bond in topology._bonds[:known]}
        topology._bonds[known:] = [b for b in topology._bonds[known:] if frozenset(b) not in old]
    return replace(structure, positions=positions)
