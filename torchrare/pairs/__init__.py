"""Sums over the pairs of particles within a cut-off, in a time that grows with the particles."""
