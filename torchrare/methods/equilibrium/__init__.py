"""Boltzmann's law by biased sampling, and what follows from it: free energies and rates."""
