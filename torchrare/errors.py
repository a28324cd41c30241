"""Errors and warnings that a user can act on."""


class TorchrareError(Exception):
    """Something that the user can mend. The message names the cause and the remedy."""


class TorchrareWarning(UserWarning):
    """A result should be read with care. The same text is in `result.warnings`."""
