"""A progress bar on standard error, or the user's own callback."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# True shows a bar. A function is called with a description and the fraction done.
Progress = bool | Callable[[str, float], None] | None


@contextmanager
def reporting(progress: Progress) -> Iterator[Callable[[str, float], None]]:
    """Yield `report(description, fraction)`, which inner methods accept as their `progress`."""
    if callable(progress):
        yield progress
    elif not progress:
        yield lambda description, fraction: None
    else:
        from rich import progress as bars
        from rich.console import Console

        columns = (
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
        )
        console = Console(file=sys.stderr)
        with bars.Progress(
            *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4
        ) as bar:
            task = bar.add_task("starting", total=1.0)
            yield lambda text, fraction: bar.update(
                task, description=text, completed=min(fraction, 0.999)
            )
