"""Where results are kept, in files and in the folders of jobs."""

import os
import re
import time
from pathlib import Path
from typing import Any

from torchrare.errors import TorchrareError
from torchrare.launch import own_rank
from torchrare.storage import container
from torchrare.storage.files import as_path, write_atomically

RESULT_FILE, CHECKPOINT_FILE = "result.safetensors", "checkpoint.safetensors"
_VERSION = 1
_RANK_ZERO_SECONDS = 30


def save(result: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """See `Estimate.save`."""
    target = as_path("path", path)
    names_file = re.fullmatch(r"\.[A-Za-z]\w*", target.suffix) and os.fspath(path)[-1] not in "/\\"
    if target.is_dir() or not (names_file or target.exists()):
        target /= RESULT_FILE
    if own_rank() and _appears(target):
        return target
    data = container.to_bytes(result, "result", _VERSION)
    if not _holds(target, data):
        write_atomically(target, data, overwrite=overwrite)
    return target


def read(path: str | os.PathLike[str]) -> Any:
    """The content of the result at `path`, which is a file or its folder."""
    source = as_path("path", path)
    if source.is_dir():
        if not (source / RESULT_FILE).exists():
            raise _no_result(source)
        source /= RESULT_FILE
    return container.read(source, "result", _VERSION)


def _no_result(folder: Path) -> TorchrareError:
    if (folder / CHECKPOINT_FILE).exists():
        return TorchrareError(
            f"{folder} holds a checkpoint but no result. An unfinished job has no estimate, since "
            "the runs that end first are not a fair sample. Run the same command again to finish."
        )
    return TorchrareError(
        f"{folder} holds no result: it has no {RESULT_FILE}. Give the folder of a finished job, "
        "or a path that result.save wrote."
    )


def _appears(path: Path) -> bool:
    """Wait for rank 0 to write `path`. If it never does, the path was meant for this rank."""
    deadline = time.monotonic() + _RANK_ZERO_SECONDS
    while not path.exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    return path.exists()


def _holds(path: Path, data: bytes) -> bool:
    """Whether `path` is this very result already. Header entries come in any order."""
    try:
        stored = container.read_bytes(path)
        same_header = container.metadata_of(stored, "") == container.metadata_of(data, "")
    except TorchrareError:
        return False
    body = 8 + int.from_bytes(data[:8], "little")
    return same_header and stored[body:] == data[body:]
