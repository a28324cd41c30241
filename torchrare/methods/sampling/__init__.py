"""Independent paths, naive or guided by a committor."""
