"""Files as people save them, and errors that name the file."""

import codecs
import gzip
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchrare.errors import TorchrareError

File = str | os.PathLike[str]


@contextmanager
def reading(path: File, kind: str) -> Iterator[None]:
    """Turn any failure into an error that says which file was read, and as what."""
    if not isinstance(path, str | os.PathLike):
        raise TorchrareError(f"Expected the path of {kind}, but got a {type(path).__name__}.")
    try:
        yield
    except TorchrareError:
        raise
    except Exception as error:  # OpenMM's parsers fail on a bad file with any type of exception.
        reason = getattr(error, "strerror", None) or str(error).strip().rstrip(".")
        if isinstance(error, LookupError | AttributeError | NameError):
            reason = f"a part of it is missing or malformed: OpenMM's reader raised {error!r}"
        raise TorchrareError(f"Cannot read {path} as {kind} ({reason}).") from error


def data_of(path: File) -> bytes:
    """The bytes of a file, which may be gzipped."""
    data = Path(path).expanduser().read_bytes()
    return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data


def text_of(path: File) -> str:
    """The file as ASCII. Other characters become "?", to keep the columns."""
    if not (text := decoded(path)):
        raise ValueError("it is empty")
    return text.encode("ascii", "replace").decode() + "\n"


def decoded(path: File) -> str:
    """The text of a file in any common encoding, with Unix line ends and no blank end."""
    data = data_of(path)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:  # A legacy code page. Only remarks can tell which.
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is binary, or is UTF-16 without a byte-order mark; save it as text")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    return text.replace("\u2212", "-").rstrip("\0\x1a \t\n")


@contextmanager
def as_file(content: str | bytes) -> Iterator[str]:
    """Some of OpenMM's readers take only a file name, and open it in the locale's encoding."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        copy.write_bytes(content.encode() if isinstance(content, str) else content)
        yield str(copy)


def some_of(names: Sequence[str]) -> str:
    """The first few of `names`, and how many more there are."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" * (len(names) > 5))
