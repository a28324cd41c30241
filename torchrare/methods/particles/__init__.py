"""Interacting particles, for events at a final time or within a horizon."""
