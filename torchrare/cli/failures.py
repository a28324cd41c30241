"""Turns an exception into a short message and an exit status."""

import os
import site
import sys
import sysconfig
import traceback
from pathlib import Path

from torchrare.errors import Interrupted, TorchrareError


def explain(error: BaseException, in_full: bool) -> int:
    """Print what went wrong, and return the exit status. Only our own bugs get a traceback."""
    if isinstance(error, Interrupted):
        return error.exit_status  # The job has saved itself, and said how to resume.
    if isinstance(error, KeyboardInterrupt):
        print("\ninterrupted", file=sys.stderr)
        return 130
    if isinstance(error, BrokenPipeError):
        # The reader has left. Keep the interpreter's last flush from complaining too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    mendable = isinstance(error, TorchrareError | OSError | MemoryError) or _place(error)
    if in_full or not mendable:
        traceback.print_exception(error)
    if mendable:
        print(f"error: {describe(error)}", file=sys.stderr)
    else:
        print("error: This looks like a bug in torchrare. Please report it.", file=sys.stderr)
    return 1


def describe(error: BaseException) -> str:
    """The message of `error`, and the line of the user's own code that led to it."""
    if isinstance(error, TorchrareError):
        text = str(error)
    elif isinstance(error, SystemExit):
        text = (
            f"The study called exit({error.code!r}). Put its script part under "
            '`if __name__ == "__main__":`, which this command does not run.'
        )
    else:
        detail = error.msg if isinstance(error, SyntaxError) else str(error)
        text = f"{type(error).__name__}: {detail}".removesuffix(": ")
    return text + _place(error)


def _place(error: BaseException | None) -> str:
    if error is None:
        return ""
    if deeper := _place(error.__cause__):
        return deeper
    frames = traceback.extract_tb(error.__traceback__)
    places = [(frame.filename, frame.lineno, frame.line) for frame in frames]
    if isinstance(error, SyntaxError):
        places.append((error.filename or "<>", error.lineno, error.text))
    for filename, number, line in reversed(places):
        if _is_the_users(filename):
            file = Path(filename)
            shown = file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file
            return f"\n  {shown}, line {number}: {(line or '').strip()}"
    return ""


def _is_the_users(filename: str) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders = [Path(__file__).parents[1], *map(Path, libraries)]
    file = Path(filename)
    installed = any(file.is_relative_to(folder) for folder in folders)
    return file.is_file() and not installed and "site-packages" not in file.parts
