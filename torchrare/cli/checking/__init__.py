"""`torchrare check`: what will run, how fast, and whether it gets known answers right."""
