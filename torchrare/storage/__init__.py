"""Results and checkpoints as files, and the fingerprints that say which problem they belong to."""
