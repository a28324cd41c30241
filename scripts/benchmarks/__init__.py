"""One module for each benchmark. Each has `run() -> list[Row]`."""
