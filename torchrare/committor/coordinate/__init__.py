"""A committor of the positions alone, learned from biased walkers and from shots."""
