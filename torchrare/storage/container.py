"""One safetensors file, with a kind, a version, JSON content and a checksum in its header."""

import json
import zlib
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError

from torchrare.errors import TorchrareError
from torchrare.storage.codec import Packed, pack
from torchrare.storage.files import write_atomically


def write(path: Path, kind: str, version: int, content: Any, *, overwrite: bool = False) -> None:
    """Store `content`, which is anything that `pack` takes, atomically."""
    write_atomically(path, to_bytes(content, kind, version), overwrite=overwrite)


def read(path: Path, kind: str, version: int) -> Any:
    """The content of a file of this `kind`, in a format up to `version`, on the CPU."""
    return from_bytes(read_bytes(path), kind, version, str(path))


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise TorchrareError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def to_bytes(content: Any, kind: str = "message", version: int = 1) -> bytes:
    packed = pack(content)
    metadata = {"format": f"torchrare.{kind}", "version": str(version), "content": packed.text}
    return safetensors.torch.save(packed.tensors, metadata | {"crc32": _checksum(packed)})


def from_bytes(data: bytes, kind: str = "message", version: int = 1, source: str = "Data") -> Any:
    metadata = metadata_of(data, source)
    found = str(metadata.get("format", ""))
    if not found.startswith("torchrare."):
        raise TorchrareError(
            f"{source} is a safetensors file, but torchrare did not write it. Give a {kind} that "
            "torchrare saved."
        )
    if found != f"torchrare.{kind}":
        raise TorchrareError(f"{source} holds a {found.removeprefix('torchrare.')}, not a {kind}.")
    try:
        if int(metadata["version"]) > version:
            raise TorchrareError(
                f"{source} is in version {metadata['version']} of the {kind} format, which is "
                f"newer than this torchrare (it reads up to version {version}). Upgrade torchrare."
            )
        packed = Packed(metadata["content"], safetensors.torch.load(data))
        if _checksum(packed) != metadata["crc32"]:
            raise ValueError("its checksum is wrong")
        return packed.unpack()
    except (SafetensorError, ValueError, LookupError, TypeError) as error:
        raise _damaged(source, str(error)) from error


def metadata_of(data: bytes, source: str) -> dict[str, str]:
    """The text entries of the header, which safetensors itself reads only from a named file."""
    size = int.from_bytes(data[:8], "little")
    if len(data) <= 8:
        raise _damaged(source, f"it has only {len(data)} bytes")
    if data[8:9] != b"{" or size >= 2**32:
        raise TorchrareError(
            f"{source} is not a torchrare file: those are safetensors files, and nothing is ever "
            "unpickled. Give a file or folder that torchrare saved."
        )
    try:
        return dict(json.loads(data[8 : 8 + size]).get("__metadata__") or {})
    except (ValueError, TypeError) as error:
        raise _damaged(source, "its header is incomplete") from error


def _damaged(source: str, cause: str) -> TorchrareError:
    return TorchrareError(
        f"{source} is truncated or damaged ({cause}). Copy it again from where it was written, "
        "or delete it and run its job again."
    )


def _checksum(packed: Packed) -> str:
    total = zlib.crc32(packed.text.encode())
    for _, tensor in sorted(packed.tensors.items()):
        if tensor.numel():
            flat = tensor.as_strided((tensor.numel(),), (1,))
            total = zlib.crc32(flat.view(torch.uint8).numpy().data, total)
    return f"{total:08x}"
