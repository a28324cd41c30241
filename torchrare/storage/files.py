"""Writes after which a file is either whole or as it was before."""

import glob
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchrare.errors import TorchrareError


def as_path(name: str, value: Any) -> Path:
    """The path that the user's argument `name` gives."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise TorchrareError(f"{name} must be a path, as text or a Path, but it is {value!r}.")
    return Path(value).expanduser()


def write_atomically(path: Path, data: bytes | str, *, overwrite: bool = True) -> None:
    """Write `data` beside `path`, flush it to the disk, and rename it. Folders are made."""
    draft = path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            draft.replace(path)
        else:
            _rename_if_new(draft, path)
        _flush_folder(path.parent)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def cannot_write(path: Path, error: OSError) -> TorchrareError:
    """The error for a full disk or a forbidden place."""
    return TorchrareError(
        f"Cannot write {path}: {error.strerror or error}. What was saved before is whole. Free "
        "some disk space or choose a place that can be written, and run again."
    )


def remove_drafts(path: Path) -> None:
    """Delete what writers of `path` left when they were killed. None may be writing now."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        with suppress(OSError):
            draft.unlink()


def _rename_if_new(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # Unlike a rename, this fails if the name is taken.
    except OSError:
        if os.path.lexists(path):
            raise TorchrareError(
                f"{path} exists already. Choose another name, or pass overwrite=True."
            ) from None
        draft.replace(path)  # A file system without hard links.


def _flush_folder(folder: Path) -> None:
    with suppress(OSError):  # Not every system can open or flush a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
