"""Files that evaluate a committor without torchrare."""
