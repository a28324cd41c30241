"""`result.save` and `load`."""

import os
import re
import time
from pathlib import Path

from torchrare.errors import TorchrareError
from torchrare.launch import own_rank
from torchrare.results.estimates import Estimate
from torchrare.storage import container
from torchrare.storage.files import as_path, write_atomically

RESULT_FILE, CHECKPOINT_FILE = "result.safetensors", "checkpoint.safetensors"
_VERSION = 1
_RANK_ZERO_SECONDS = 30


def save(result: Estimate, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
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


def load(path: str | os.PathLike[str]) -> Estimate:
    """Read a result: a file or folder that `Estimate.save` wrote, or a finished job's folder.

    Its tensors are on the CPU, wherever it was computed. Nothing is unpickled.
    """
    source = as_path("path", path)
    if source.is_dir():
        if not (source / RESULT_FILE).exists():
            raise _no_result(source)
        source /= RESULT_FILE
    result = container.read(source, "result", _VERSION)
    if not isinstance(result, Estimate):
        raise TorchrareError(f"{source} is damaged: it holds no estimate. Run its job again.")
    return result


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
