"""Warnings that a program can tell apart without reading them."""


class Caveat(str):
    """The text of a warning, with a `code` that never changes between releases."""

    code: str

    def __new__(cls, code: str, text: str) -> "Caveat":
        caveat = super().__new__(cls, text)
        caveat.code = code
        return caveat

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)
