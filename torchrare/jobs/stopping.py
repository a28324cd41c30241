"""Requests to stop: SIGTERM, Ctrl-C and a limit on the wall time."""

import math
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from pathlib import Path
from typing import Any

from torchrare import checks as check
from torchrare.errors import Interrupted, TorchrareError
from torchrare.storage.results import CHECKPOINT_FILE

# Exit statuses. 75 is EX_TEMPFAIL, "try again"; the others are 128 plus the signal.
OUT_OF_TIME, CANCELLED, TERMINATED = 75, 130, 143
_CAUSES = {OUT_OF_TIME: "its time limit", CANCELLED: "Ctrl-C", TERMINATED: "SIGTERM"}
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class _Exit(Interrupted, SystemExit):
    """Ends a script with the right status and no traceback."""


class _Cancel(Interrupted, KeyboardInterrupt):
    """Is handled wherever Ctrl-C is."""


class Signalled(BaseException):
    """Unwinds work that has nothing to save, up to the job."""


@contextmanager
def time_limit(limit: float | str | timedelta | None) -> Iterator[None]:
    """Stop the jobs in this block once `limit` has passed: they save, and raise `Interrupted`.

    Args:
        limit: Seconds; text such as "90m", "12h", "MM:SS", "HH:MM:SS" or "D-HH:MM:SS"; or None
            for no limit. Leave a minute or so below the scheduler's own.
    """
    seconds = math.inf if limit is None else check.positive("The time limit", as_seconds(limit))
    token = _deadline.set(min(_deadline.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _deadline.reset(token)


def as_seconds(limit: Any) -> Any:
    """The seconds in a duration given as text or a timedelta. Anything else is left as it is."""
    if isinstance(limit, timedelta):
        return limit.total_seconds()
    if not isinstance(limit, str):
        return limit
    text = limit.strip().lower()
    if match := re.fullmatch(r"(\d*\.?\d+(?:e-?\d+)?) *([smhd]?)", text):
        return float(match[1]) * _UNITS[match[2] or "s"]
    if match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text):
        return sum(int(n or 0) * _UNITS[u] for n, u in zip(match.groups(), "dhms", strict=True))
    raise TorchrareError(
        f"The time limit {limit!r} is not a duration. Give seconds, or text such as '90m', '12h' "
        "or '11:30:00'."
    )


class Watch:
    """Notes signals, and acts on them at once unless there is work in hand to save first.

    Attributes:
        signalled: The exit status of the signal that has come, or 0.
    """

    def __init__(self, always_defer: bool) -> None:
        self.signalled = 0
        self._deferring = always_defer
        self._signalled_at = math.inf
        self._deadline = _deadline.get()

    def status(self) -> int:
        """The exit status with which the job should stop now, or 0."""
        return self.signalled or (OUT_OF_TIME if time.monotonic() >= self._deadline else 0)

    @contextmanager
    def handling_signals(self) -> Iterator[None]:
        """Only the main thread can handle signals. Elsewhere, they keep their usual effect."""
        on_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
        previous = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self.signalled:  # It came as the job ended, and is for what follows.
            signal.raise_signal(self.signalled - 128)

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """In this block a signal waits, until the block next asks for the `status`."""
        before, self._deferring = self._deferring, True
        token = _deadline.set(math.inf)  # A job that the user's functions start must not leave.
        try:
            yield
        finally:
            _deadline.reset(token)
            self._deferring = before

    def _handle(self, number: int, frame: Any) -> None:
        # Launchers often deliver one signal twice within a moment. A person who insists is slower.
        insists = number == signal.SIGINT and time.monotonic() > self._signalled_at + 0.5
        first = not self.signalled
        if first:
            self.signalled, self._signalled_at = 128 + number, time.monotonic()
        if insists or (first and not self._deferring):
            raise Signalled


def interruption(status: int, folder: Path | None, announce: bool) -> Interrupted:
    """What a stopped job raises. With `announce`, the message also goes to standard error."""
    message = f"The job was stopped by {_CAUSES[status]}, so there is no estimate yet. "
    if folder is None:
        message += "Nothing was saved: give checkpoint= or --out, so that a stopped job can resume."
    else:
        saved = (folder / CHECKPOINT_FILE).exists()
        message += "Its checkpoint is saved" if saved else "It had nothing to save yet"
        message += f" in {folder}. Run the same command again to resume."
    if announce:
        print(f"torchrare: {message}", file=sys.stderr, flush=True)
    if status == CANCELLED:
        return _Cancel(message, status, folder)
    at_prompt = hasattr(sys, "ps1") and status == OUT_OF_TIME
    return (Interrupted if at_prompt else _Exit)(message, status, folder)
