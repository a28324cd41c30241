"""Errors and warnings that a user can act on."""

from pathlib import Path

UNCLASSIFIED = "unclassified"  # The code of a warning that was stored without one.


class TorchrareError(Exception):
    """Something that the user can mend. The message names the cause and the remedy."""


class NoEquilibrium(TorchrareError):
    """The route through Boltzmann's law does not apply to this problem, though splitting may."""


class Unfusable(Exception):
    """Code cannot be compiled. The message names the operation that was the cause."""


class Caveat(str):
    """The text of a warning, with a `code` that never changes between releases."""

    code: str

    def __new__(cls, code: str, text: str) -> "Caveat":
        caveat = super().__new__(cls, text)
        caveat.code = code
        return caveat

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    @classmethod
    def of(cls, text: str) -> "Caveat":
        """`text` itself if it has a code, and otherwise an unclassified warning."""
        return text if isinstance(text, Caveat) else cls(UNCLASSIFIED, text)


class TorchrareWarning(UserWarning):
    """A result should be read with care. The same text is in `result.warnings`."""

    @property
    def code(self) -> str:
        """The stable name of this kind of warning."""
        return Caveat.of(self.args[0] if self.args else "").code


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
