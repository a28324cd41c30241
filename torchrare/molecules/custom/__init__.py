"""OpenMM's custom forces, whose energies are algebraic expressions."""
