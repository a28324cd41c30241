"""Errors and warnings that a user can act on."""

from pathlib import Path


class TorchrareError(Exception):
    """Something that the user can mend. The message names the cause and the remedy."""


class TorchrareWarning(UserWarning):
    """A result should be read with care. The same text is in `result.warnings`."""


class Interrupted(BaseException):
    """SIGTERM, Ctrl-C or a time limit stopped a job, after it had saved its checkpoint.

    Like `KeyboardInterrupt` it passes through `except Exception`, so a script ends as it was
    asked to. The message has already been printed on standard error.

    Attributes:
        exit_status: 143 for SIGTERM, 130 for Ctrl-C, and 75 for a time limit.
        checkpoint: The folder from which the job resumes, or None if it had none.
    """

    def __init__(self, message: str, exit_status: int = 1, checkpoint: Path | None = None) -> None:
        super().__init__(message)
        self.exit_status, self.checkpoint = exit_status, checkpoint
        self.code: int | str | None = exit_status  # Python exits with this, if it is a SystemExit.
