"""The tuned numbers of the methods that choose for themselves, each with its reason.

None of them can bias an estimate: they decide its cost, and when it warns.
"""

# The core of A, for dynamics with inertia.
CORE_WALKERS = 256  # They give the frequency of each mode to 5%.
CORE_WALKERS_IF_BLACK_BOX = 8
# In units of 1 / friction. Energy decays as exp(-friction t), so a start 100 kT up has cooled.
RELAXATION = 8
# The steps for which a walker is followed, in search of the core or of a way out of A. A job
# makes thousands of cycles, so it could not afford longer ones.
CORE_SEARCH, CORE_SEARCH_IF_BLACK_BOX = 2**16, 2**9
CORE_SEARCH_RELAXATIONS = 8  # At very low friction, the search lasts this many relaxations.
MOST_COUPLED = 16  # Normal modes cost the square of the dimension; larger systems use coordinates.
# The kinetic energy of more degrees of freedom fluctuates by over 20 kT, which hides any barrier.
MOST_FREEDOM_FOR_REST = 1000
