"""The rounds of splitting and training in which a committor is learned."""
