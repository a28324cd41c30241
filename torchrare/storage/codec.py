"""Nested values as strict JSON and named tensors. docs/formats.md lists the tags."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrare.errors import Caveat, TorchrareError

# Classes in results go by a name that outlives a move to another module, and are rebuilt by their
# constructor, so that a later release can add fields. Other dataclasses go by their address.
_PUBLIC = {
    "Estimate": "torchrare.results.estimates",
    "Paths": "torchrare.results.paths",
    "ErrorLaw": "torchrare.results.uncertainty",
    "Committor": "torchrare.committor.network",
}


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
    """Encode numbers, text, tensors, arrays, containers and torchrare's dataclasses.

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
        if not (kind.__module__.startswith("torchrare.") and _is_storable(kind)):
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
        # A private subclass is a detail of its public base, whose `from_stored` picks it again.
        kind = kind.__mro__[1] if kind.__name__[0] == "_" and hasattr(kind, "from_stored") else kind
        public = kind.__module__.startswith(_PUBLIC.get(kind.__name__, "?"))
        tag = kind.__name__ if public else f"{kind.__module__}:{kind.__name__}"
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


def _is_storable(kind: Any) -> bool:
    storable = dataclasses.is_dataclass(kind) or hasattr(kind, "from_stored")
    return isinstance(kind, type) and storable


def _build(tag: str, fields: dict[str, Any]) -> Any:
    """A file can name only torchrare's own data classes, so reading one runs no other code."""
    module, name = (_PUBLIC[tag], tag) if tag in _PUBLIC else tag.split(":")
    own = module.startswith("torchrare.") and "__" not in module
    kind: Any = getattr(import_module(module), name, None) if own else None
    if not (_is_storable(kind) and kind.__module__.startswith("torchrare.")):
        raise ValueError(f"it names the unknown class {tag!r}")
    if hasattr(kind, "from_stored"):
        return kind.from_stored(fields)
    known = {f.name: fields[f.name] for f in dataclasses.fields(kind) if f.name in fields}
    if tag in _PUBLIC:
        return kind(**known | (_declared(fields) if tag == "Estimate" else {}))
    if len(known) < len(dataclasses.fields(kind)):
        raise TorchrareError(
            f"The stored {name} lacks fields that this torchrare needs. Use the version that "
            "stored it, or start again in another folder."
        )
    value = object.__new__(kind)
    for field, item in known.items():
        object.__setattr__(value, field, item)
    return value


def _declared(fields: dict[str, Any]) -> dict[str, str]:
    """How a result is pooled, if it is from the first release, which did not say."""
    if "pooling" in fields:
        return {}
    if "terms/log_probability" in fields["arrays"]:
        return {"pooling": "mean_time"}
    if fields["method"] == "static.subset":
        return {"pooling": "populations"}
    counted = fields["method"].endswith("monte_carlo") and fields["error_law"].trials
    return {"pooling": "hits" if counted else "runs"}
