"""What an object is made of, as short texts by path, found without calling it.

This stands in for a trace when a function is costly, or is not torch code. Names of files and of
the user's modules are left out, so that a study can be moved.
"""

import dataclasses
import functools
import inspect
import io
import logging
import os
import re
import sys
import sysconfig
import types
import weakref
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from torchrare.storage.traces import array_digest, digest, number_text

Entries = dict[str, str]

BYTECODE = "Python {}.{} code ".format(*sys.version_info)  # Comparable only with its like.
_NAMED_DEPTH, _NAMED_PARTS = 6, 24  # Beyond these, parts are summed up in one digest.
_DEEPEST, _MOST_OBJECTS = 24, 5000
_INCIDENTAL = (io.IOBase, logging.Logger, torch.device, types.ModuleType, weakref.ref)
_LIBRARIES = (*{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")}, "<frozen")
_MODULE_BOOKKEEPING = frozenset(vars(torch.nn.Module())) - {"training"}


def describe(path: str, value: Any) -> Entries:
    """The entries of `value` and of its parts, whose paths begin with `path`."""
    return _Walk().visit(path, value, 0)


def parts_of(value: Any, depth: int = 3) -> Iterator[Any]:
    """`value`, and what it holds, captures or refers to, down to `depth` references away."""
    yield value
    if depth and plain_text(value) is None and not isinstance(value, _INCIDENTAL):
        for part in list(_open(value)[1].values())[:_MOST_OBJECTS]:
            yield from parts_of(part, depth - 1)


def plain_text(value: Any) -> str | None:
    """The text of a value that has no parts, or None."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return number_text(value)
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isabs(value)):
        return repr(os.path.basename(value))
    if isinstance(value, str | bytes):
        return repr(value) if len(value) <= 40 else f"text {digest(value)}"
    if value is None or isinstance(value, int | complex | range | slice | torch.dtype | np.dtype):
        return repr(value)
    if isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype != object):
        kind = str(value.dtype).removeprefix("torch.")
        if len(value.shape) <= 2 and np.prod(value.shape) <= 6 and kind.startswith("float"):
            digits = 7 if kind != "float64" else 12
            rounded = [float(f"{number:.{digits}g}") for number in value.reshape(-1).tolist()]
            return f"{np.reshape(rounded, tuple(value.shape)).tolist()} {kind}"
        return f"{kind} array {array_digest(value)}"
    return None


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, str]] = {}

    def visit(self, path: str, value: Any, depth: int) -> Entries:
        if (text := plain_text(value)) is not None:
            return {path: text}
        if id(value) in self._seen and not isinstance(value, tuple):
            return {path: f"as {self._seen[id(value)][1]}"}
        if isinstance(value, _INCIDENTAL) or depth > _DEEPEST or len(self._seen) > _MOST_OBJECTS:
            return {path: type(value).__name__}
        self._seen[id(value)] = (value, path)
        label, parts = _open(value)
        entries = {path: label}
        for name, part in parts.items():
            entries |= self.visit(f"{path}.{name}", part, depth + 1)
        listed = isinstance(value, list | tuple | set | frozenset | deque | np.ndarray)
        if not (listed or depth >= _NAMED_DEPTH or len(parts) > _NAMED_PARTS):
            return entries
        texts = list(entries.values())
        if listed and len(texts) == len(parts) + 1 and sum(map(len, texts)) < 60:
            return {path: f"[{', '.join(texts[1:])}]"}
        portable = digest(*(text for text in texts if not text.startswith(BYTECODE)))
        code = [text for text in texts if text.startswith(BYTECODE)]
        return {path: f"{label} {portable}"} | (
            {f"{path}.code": BYTECODE + digest(*code)} if code else {}
        )


def _open(value: Any) -> tuple[str, dict[Any, Any]]:
    """A label for `value`, and its parts by name."""
    if isinstance(value, types.CodeType):
        codes = list(_nested(value))
        constants = [_constant(item) for code in codes for item in code.co_consts]
        names = [name for code in codes for name in code.co_names]
        return BYTECODE + digest(*(code.co_code for code in codes), *constants, *names), {}
    if isinstance(value, set | frozenset):
        return "set", dict(enumerate(sorted(plain_text(v) or type(v).__name__ for v in value)))
    if isinstance(value, list | tuple | deque | np.ndarray):
        return "list", dict(enumerate(value.flat if isinstance(value, np.ndarray) else value))
    if isinstance(value, Mapping):
        names = [key if isinstance(key, str) else plain_text(key) or "key" for key in value]
        unique = names if len(set(names)) == len(names) else map(str, range(len(names)))
        parts = dict(zip(unique, value.values(), strict=True))
        return f"dict {digest(*sorted(names))}", {name: parts[name] for name in sorted(parts)}
    if isinstance(value, torch.jit.ScriptFunction | torch.jit.ScriptModule):
        return "script", _script_parts(value)
    if isinstance(value, functools.partial):
        return "partial", {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType):
        return "method", {"func": value.__func__, "self": value.__self__}
    if isinstance(value, types.FunctionType):
        return _open_function(value)
    if isinstance(value, property):
        return "property", {"get": value.fget}
    if isinstance(value, type):
        return value.__name__, _class_members(value)
    if hasattr(type(value), "__get__") or isinstance(value, types.BuiltinFunctionType | np.ufunc):
        wrapped = getattr(value, "__wrapped__", None) or getattr(value, "func", None)
        return str(getattr(value, "__name__", "")), {"wrapped": wrapped} if wrapped else {}
    return type(value).__name__, _class_members(type(value)) | _attributes(value)


def _open_function(function: types.FunctionType) -> tuple[str, dict[str, Any]]:
    code, parts = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            parts[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    if _in_library(code.co_filename):
        return function.__name__, parts
    codes = list(_nested(code))
    names = sorted({name for inner in codes for name in inner.co_names})
    scope = function.__globals__
    parts |= {name: scope[name] for name in names if name in scope and name != "__name__"}
    for name, part in list(parts.items()):
        if isinstance(part, types.ModuleType):
            del parts[name]
            if not _in_library(getattr(part, "__file__", None)):
                parts |= {f"{name}.{n}": vars(part)[n] for n in names if n in vars(part)}
    floats = {item for inner in codes for item in inner.co_consts if isinstance(item, float)}
    parts |= {"code": code, "constants": sorted(floats)}
    if function.__defaults__ or function.__kwdefaults__:
        parts["defaults"] = [function.__defaults__, function.__kwdefaults__]
    return "function", parts


def _script_parts(script: Any) -> dict[str, Any]:
    """The source of TorchScript, and the constants, attributes and submodules that it names."""
    source = getattr(script, "code", "")
    parts = {name: getattr(script, name, None) for name in re.findall(r"= \w+\.(\w+)\n", source)}
    if hasattr(script, "named_children"):  # A module, not a function.
        parts |= dict([*script.named_children(), *script.named_parameters(recurse=False)])
        parts |= script.code_with_constants[1].const_mapping if source else {}
    return parts | {"source": source}


def _class_members(kind: type) -> dict[str, Any]:
    """The methods and constants that the user wrote."""
    members = {}
    for base in reversed(kind.__mro__):
        module = sys.modules.get(base.__module__)
        file = getattr(module, "__file__", None)
        if base.__module__ == "__main__" or module is None or not _in_library(file):
            for name, member in vars(base).items():
                bookkeeping = name.startswith(("__", "_abc")) and name != "__call__"
                if not (bookkeeping or isinstance(member, types.MemberDescriptorType)):
                    members[name] = member
    return members


def _attributes(value: Any) -> dict[str, Any]:
    """The attributes that define `value`, without those that are filled in as it is used."""
    kind = type(value)
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
    state = dict(getattr(value, "__dict__", {}))
    for name, member in inspect.getmembers(kind) if hasattr(kind, "__slots__") else ():
        if isinstance(member, types.MemberDescriptorType) and not name.startswith("__"):
            state[name] = getattr(value, name, None)
    if kind.__module__.startswith("openmm."):
        return _openmm_attributes(value, state)
    if kind.__module__.startswith("scipy.stats") and {"dist", "args", "kwds"} <= state.keys():
        tables = [part for part in vars(value.dist).values() if isinstance(part, np.ndarray)]
        return {"law": type(value.dist), "args": value.args, "kwds": value.kwds, "tables": tables}
    if isinstance(value, torch.nn.Module):
        state = {name: part for name, part in state.items() if name not in _MODULE_BOOKKEEPING}
        state |= {**value._parameters, **value._buffers, **value._modules}
    elif kind.__module__.startswith("torchrare."):
        state = {name: part for name, part in state.items() if name[0] != "_" or callable(part)}
    return {
        name: part
        for name, part in state.items()
        if not (name.startswith("__") or "cache" in name or name == "_inv")  # A torch transform's.
        and not isinstance(
            inspect.getattr_static(kind, name, None), lazy_property | functools.cached_property
        )
    }


def _openmm_attributes(value: Any, state: dict[str, Any]) -> dict[str, Any]:
    """Systems, forces and integrators give their XML. Topologies and contexts add nothing."""
    if "this" in state and hasattr(value, "__setstate__"):
        return {"xml": re.sub(r'openmmVersion="[^"]*"', "", value.__getstate__())}
    return {"value": state["_value"], "unit": str(state["unit"])} if "_value" in state else {}


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for item in code.co_consts:
        if isinstance(item, types.CodeType):
            yield from _nested(item)


def _constant(item: Any) -> str:
    if isinstance(item, frozenset):  # Its order changes from one process to the next.
        return repr(sorted(map(repr, item)))
    return "code" if isinstance(item, types.CodeType) else plain_text(item) or repr(item)


def _in_library(file: str | None) -> bool:
    own = os.path.dirname(os.path.dirname(__file__)) + os.sep
    return file is None or file.startswith((own, *_LIBRARIES)) or "site-packages" in file
