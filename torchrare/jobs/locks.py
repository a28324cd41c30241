"""One job at a time in a folder."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path

from torchrare.errors import TorchrareError
from torchrare.jobs import ranks
from torchrare.storage.files import as_path, cannot_write

_LOCK_FILE = "job.lock"

_held: ContextVar[frozenset[Path]] = ContextVar("held", default=frozenset())


@contextmanager
def locked(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Make `folder`, and keep other jobs out of it. It may be entered again from inside.

    All ranks enter, and rank 0 holds the lock. The system frees it when the process dies.
    """
    path = as_path("checkpoint", folder).absolute()
    with ExitStack() as stack:
        if path.resolve() not in _held.get():
            ranks.current().lead(lambda: _acquire(path, stack))
            stack.callback(_held.reset, _held.set(_held.get() | {path.resolve()}))
        yield path


def _acquire(folder: Path, stack: ExitStack) -> None:
    import filelock

    if folder.exists() and not folder.is_dir():
        raise TorchrareError(
            f"{folder} is a file, but a job needs a folder for its checkpoint. Choose another "
            "name. If the file is a saved result, torchrare.load reads it."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stack.enter_context(filelock.FileLock(folder / _LOCK_FILE, timeout=0))
    except filelock.Timeout:
        raise TorchrareError(
            f"Another job is running in {folder}, and has locked it. Wait for it to end, or "
            "choose another folder."
        ) from None
    except NotImplementedError as error:
        raise TorchrareError(
            f"The file system of {folder} has no locks, which keep two jobs out of one folder. "
            "Choose a folder on another one, or have it mounted with flock."
        ) from error
    except OSError as error:
        raise cannot_write(folder, error) from error
