"""The `torchrare` command. Nothing here imports torch until a command needs it."""

import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from torchrare.cli import commands, failures, terminal
from torchrare.cli.options import parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, by default the process's own, and return its exit status."""
    terminal.tolerate_any_encoding()
    try:
        options = parser().parse_args(sys.argv[1:] or ["--help"] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with terminal.attach(options.json, for_good=argv is None) as screen:
            if argv is None:
                _load_library()
            return getattr(commands, options.command)(options, screen) or 0
    except BaseException as error:
        return failures.explain(error, options.traceback)


def _load_library() -> None:
    """Keep torch's many objects from the collector, which would delay the start and the exit."""
    gc.disable()
    try:
        import_module("torchrare.api")
        gc.freeze()
    finally:
        gc.enable()
