"""Files of other programs, made fit for OpenMM's readers and checked against each other."""
