"""Who may write where: the answer goes to standard output, and the rest to standard error."""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass, field
from typing import Any, TextIO

from torchrare.errors import Caveat, TorchrareWarning
from torchrare.results.units import legible


@dataclass(eq=False)
class Screen:
    """The command's own output.

    Attributes:
        out: The real standard output.
        silent: True on every rank of a distributed job but the first.
        notes: What the user was told about the options.
        warnings: The library's warnings, held back because most come again with the result.
    """

    out: TextIO
    json: bool
    silent: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def shows_progress(self) -> bool:
        return not self.silent and sys.stderr.isatty()

    def answer(self, text: str) -> None:
        if not self.silent:
            print(legible(text, self.out), file=self.out, flush=True)

    def say(self, text: str) -> None:
        if not self.silent:
            print(legible(text, sys.stderr), file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        self.notes.append(text)
        self.say(f"note: {text}")


def tolerate_any_encoding() -> None:
    """A character that the terminal lacks should become "?", rather than lose the answer."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")


@contextmanager
def attach(json: bool, *, for_good: bool) -> Iterator[Screen]:
    """With `json`, whatever else is written to standard output goes to standard error.

    Args:
        for_good: The process ends with the command, so the diversion is never undone. It then
            also catches what exit handlers and C buffers write last.
    """
    with ExitStack() as stack:
        screen = Screen(sys.stdout, json)
        if json and for_good:
            sys.stdout.flush()
            screen.out = stack.enter_context(os.fdopen(os.dup(1), "w", encoding="ascii"))
            os.dup2(2, 1)
        if json:
            stack.enter_context(redirect_stdout(sys.stderr))

        def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            if isinstance(message, TorchrareWarning):
                screen.warnings.append(Caveat(message.code, str(message)))
            else:
                screen.say(f"{category.__name__}: {message}")

        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", TorchrareWarning)
        warnings.showwarning = show
        try:
            yield screen
        finally:
            for text in dict.fromkeys(screen.warnings):
                screen.say(f"warning: {text}")
