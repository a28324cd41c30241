"""What comes back: estimates, intervals, paths and warnings, and how they are pooled."""
