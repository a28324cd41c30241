"""Nested values as strict JSON and named tensors. docs/formats.md lists the tags."""

import dataclasses
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import Caveat, TorchrareError

Kind = TypeVar("Kind", bound=type)

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
# Version 1 of checkpoints named these classes by their modules.
_FORMER_NAMES = {
    "torchrare.storage.codec:Packed": "Packed",
    "torchrare.jobs.plan:Share": "Share",
    "torchrare.methods.tuning:TunedPotential": "TunedPotential",
    "torchrare.static._particles:Run": "SubsetRun",
}


def stored_as(name: str) -> Callable[[Kind], Kind]:
    """Give a class the name by which files know it, wherever it moves and whatever it is called.

    It is a dataclass, or has `to_stored` and `from_stored`. Its subclasses share the name.
    """

    def register(kind: Kind) -> Kind:
        _CLASSES[name], _NAMES[kind] = kind, name
        return kind

    return register


@stored_as("Packed")
@dataclass(frozen=True, eq=False)
class Packed:
    """A value as JSON text and CPU tensors, which may share their memory with the original."""

    text: str
    tensors: dict[str, Tensor]

    def unpack(self, device: torch.device | None = None) -> Any:
        """A copy of the value. Tensors that were not on the CPU go to `device`, if it is given."""
        return _Decoder(self.tensors, device).decode(json.loads(self.text))

    def frozen(self) -> "Packed":
        """A copy that later changes to the original cannot reach."""
        return Packed(self.text, {name: tensor.clone() for name, tensor in self.tensors.items()})


def pack(value: Any) -> Packed:
    """Encode numbers, text, tensors, arrays, containers and classes that are `stored_as`.

    An object that appears twice comes back as one. Of the columns that a class lists in `POOLS`,
    only the first `used` rows are kept.
    """
    encoder = _Encoder()
    return Packed(json.dumps(encoder.encode(value, ""), allow_nan=False), encoder.tensors)


class _Encoder:
    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self._storages: set[int] = set()
        self._seen: dict[int, tuple[Any, Any]] = {}  # Holding an object keeps its id its own.

    def encode(self, value: Any, path: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Caveat):
            return {"$caveat": value.code, "text": str(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"$float": repr(value)}
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if isinstance(value, Tensor):
            node = {"$tensor": self._add(value, path)} | ({} if value.is_cpu else {"device": True})
            self._seen[id(value)] = (value, node)
            return node
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return {"$array": self._add(torch.from_numpy(value.copy()), path)}
        if isinstance(value, range):
            return {"$range": [value.start, value.stop, value.step]}
        if isinstance(value, list | tuple):
            items = [self.encode(item, f"{path}/{index}") for index, item in enumerate(value)]
            return items if isinstance(value, list) else {"$tuple": items}
        if isinstance(value, Mapping):
            return self._mapping(value, path)
        if isinstance(value, os.PathLike | torch.device | torch.dtype):
            return str(value)
        return self._object(value, path)

    def _mapping(self, value: Mapping[Any, Any], path: str) -> Any:
        notes = value.get("warnings")
        if isinstance(notes, list) and any(isinstance(note, Caveat) for note in notes):
            # In results and committors they stay plain text, which every reader expects.
            codes = [Caveat.of(note).code for note in notes]
            value = {**value, "warnings": list(map(str, notes)), "warning_codes": codes}
        pairs = [(key, self.encode(item, f"{path}/{key}")) for key, item in value.items()]
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return dict(pairs)
        return {"$dict": [[self.encode(key, path), item] for key, item in pairs]}

    def _object(self, value: Any, path: str) -> Any:
        kind = type(value)
        tag = next((_NAMES[base] for base in kind.__mro__ if base in _NAMES), None)
        if tag is None and _is_own_dataclass(kind):
            tag = f"{kind.__module__}:{kind.__name__}"  # Only this very code will read it back.
        if tag is None:
            raise TorchrareError(
                f"{path[1:] or 'The value'} is a {kind.__name__}, which cannot be stored. Files "
                "hold numbers, text, tensors, arrays, and lists and dicts of them."
            )
        if hasattr(value, "to_stored"):
            fields = value.to_stored()
        else:
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            fields |= {name: fields[name][: value.used] for name in getattr(kind, "POOLS", ())}
        number = len(self._seen)
        self._seen[id(value)] = (value, {"$same": number})
        return {"$object": tag, "id": number, "fields": self._mapping(fields, path)}

    def _add(self, tensor: Tensor, path: str) -> str:
        plain = tensor.detach().cpu().contiguous()
        if plain.untyped_storage().data_ptr() in self._storages:
            plain = plain.clone()  # safetensors refuses shared memory.
        self._storages.add(plain.untyped_storage().data_ptr())
        name = path[1:] or "value"
        while name in self.tensors or name == "__metadata__":
            name += "+"
        self.tensors[name] = plain
        return name


class _Decoder:
    def __init__(self, tensors: dict[str, Tensor], device: torch.device | None) -> None:
        self._stored, self._device = tensors, device
        self._tensors: dict[str, Tensor] = {}
        self._objects: dict[int, Any] = {}

    def decode(self, node: Any) -> Any:
        match node:
            case list():
                return [self.decode(item) for item in node]
            case {"$float": text}:
                return float(text)
            case {"$tensor": name}:
                if name not in self._tensors:
                    device = self._device if node.get("device") and self._device else "cpu"
                    self._tensors[name] = self._stored[name].to(device, copy=True)
                return self._tensors[name]
            case {"$array": name}:
                return self._stored[name].numpy().copy()
            case {"$range": ends}:
                return range(*ends)
            case {"$tuple": items}:
                return tuple(self.decode(items))
            case {"$dict": pairs}:
                return dict(self.decode(pairs))
            case {"$object": tag, "id": number, "fields": fields}:
                self._objects[number] = _build(tag, self.decode(fields))
                return self._objects[number]
            case {"$same": number}:
                return self._objects[number]
            case {"$caveat": code, "text": text}:
                return Caveat(code, text)
            case {"warnings": texts, "warning_codes": codes, **rest}:
                return self.decode(rest) | {"warnings": list(map(Caveat, codes, texts))}
            case dict():
                return {key: self.decode(item) for key, item in node.items()}
        return node


def _is_own_dataclass(kind: Any) -> bool:
    is_dataclass = isinstance(kind, type) and dataclasses.is_dataclass(kind)
    return is_dataclass and kind.__module__.startswith("torchrare.")


def _build(tag: str, fields: dict[str, Any]) -> Any:
    """A file can name only torchrare's own data classes, so reading one runs no other code."""
    kind: Any = _CLASSES.get(_FORMER_NAMES.get(tag, tag))
    if kind is None:
        module, _, name = tag.partition(":")
        kind = getattr(sys.modules.get(module), name, None)
        if not _is_own_dataclass(kind):
            raise ValueError(f"it names the unknown class {tag!r}")
    if hasattr(kind, "from_stored"):
        return kind.from_stored(fields)
    # A later release may add fields: unknown ones are ignored, and missing ones get defaults.
    value = object.__new__(kind)
    for field in dataclasses.fields(kind):
        if field.name in fields:
            item = fields[field.name]
        elif field.default_factory is not dataclasses.MISSING:
            item = field.default_factory()
        elif (item := field.default) is dataclasses.MISSING:
            raise ValueError(f"its {tag} lacks the field {field.name!r}")
        object.__setattr__(value, field.name, item)
    return value
