"""Elements from names and masses, for topologies that have no atomic numbers."""

from typing import Any

from torchrare.molecules.openmm_access import need

# In daltons. Repartitioning gives a hydrogen up to 4, which a methyl's carbon loses three times.
_HEAVIEST_HYDROGEN, _MOST_MASS_MOVED = 6.1, 9.5
_SAME_MASS = 0.02  # Tables of atomic weights differ by less.


def fits(element: Any, mass: float) -> bool:
    """Whether an atom of this element may have this mass, perhaps united or repartitioned."""
    if element.atomic_number == 1:
        return mass < _HEAVIEST_HYDROGEN
    return bool(abs(mass - element.mass._value) < _MOST_MASS_MOVED)


def correct_element(atom: Any, mass: float) -> None:
    """Replace OpenMM's guess, which takes Br for boron and Hg for hydrogen.

    The mass alone will not do, since a united CH2 weighs as much as nitrogen. So it chooses among
    the elements that the name may spell, and decides alone only if none of them fits.
    """
    if not mass:
        return
    table, name = need("openmm.app").Element._elements_by_symbol, atom.name.lstrip("0123456789")
    symbols = {name[:1].upper(), name[:2].upper()}
    if len(atom.residue) > 1:
        symbols -= {"HE", "NE"}  # In a molecule these are the hydrogen and nitrogen at epsilon.
    spelt = [table[s] for s in sorted(symbols) if s in table and fits(table[s], mass)]
    found = spelt or [e for e in table.values() if abs(e.mass._value - mass) < _SAME_MASS]
    nearest = min(found, key=lambda element: abs(element.mass._value - mass), default=None)
    # OpenMM constrains and repartitions hydrogen, but not the element that it has for deuterium.
    atom.element = table["H"] if nearest is table["D"] else nearest
