"""Values as files, and digests that say whether two functions or objects are the same."""
