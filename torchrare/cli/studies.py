"""Finds the study that the command names: a built-in system, or a user's file."""

import ast
import codecs
import linecache
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from torchrare import systems
from torchrare.errors import TorchrareError
from torchrare.systems import Study

# One name wherever the file lies, so that a job resumes after its folder has moved.
_MODULE = "__study__"
_ARGUMENTS = ("observables", "levels", "factors")


def load_study(target: str, settings: Mapping[str, str]) -> Study:
    """The system or file `target`, with the parameters in `settings` changed."""
    path = Path(target).expanduser()
    built_in = target.replace("_", "-") in systems.descriptions()
    if built_in or not (path.suffix or len(path.parts) > 1 or path.exists()):
        return systems.build(target, **settings)
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "does not exist"
        raise TorchrareError(
            f"{target} {what}. Give a Python file that defines `problem`, or one of the built-in "
            f"systems: {', '.join(systems.descriptions())}."
        )
    return _as_study(vars(_execute(path.resolve(), settings)), path.name)


def literal(text: str) -> Any:
    """The Python literal that `text` spells, or else the text itself."""
    words = {"true": True, "false": False, "none": None, "inf": float("inf"), "-inf": -float("inf")}
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError, TypeError):
        return words.get(text.strip().lower(), text)


def _execute(path: Path, settings: Mapping[str, str]) -> ModuleType:
    """Run the file as Python would run a script, except that its name is not "__main__"."""
    source = _read(path)
    linecache.cache[str(path)] = (len(source), None, source.splitlines(True), str(path))
    tree = ast.parse(source, str(path))
    for name, text in settings.items():
        _override(tree, name, text, path.name)
    module = sys.modules[_MODULE] = ModuleType(_MODULE)  # Dataclasses look their module up.
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    argv, sys.argv = sys.argv, [str(path)]
    try:
        exec(compile(tree, str(path), "exec", dont_inherit=True), vars(module))
    finally:
        sys.argv = argv
    return module


def _read(path: Path) -> str:
    data = path.read_bytes()
    try:
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            data = data.decode("utf-16").encode()
        if b"\0" not in data:
            return decode_source(data)
    except (UnicodeError, SyntaxError):
        pass
    raise TorchrareError(f"{path.name} is not Python source text. Save it as UTF-8.")


def _override(tree: ast.Module, name: str, text: str, filename: str) -> None:
    """Replace the value in the top-level line `name = value`."""
    assignments = list(_assignments(tree))
    found = [value for key, value in assignments if key == name]
    if not found:
        constants = [
            f"{key}={ast.unparse(value)}"
            for key, value in assignments
            if all(not isinstance(node, ast.Name | ast.Lambda) for node in ast.walk(value))
        ]
        raise TorchrareError(
            f"--set changes a top-level variable, and {filename} has no line `{name} = ...`. "
            + (f"It has: {', '.join(constants)}." if constants else "Add one, and use it below.")
        )
    if len(found) > 1:
        lines = " and ".join(str(value.lineno) for value in found)
        raise TorchrareError(
            f"{filename} assigns {name} on lines {lines}, so --set cannot tell which to change."
        )
    value = _like(found[0], name, text)
    scalar = isinstance(value, str | float)  # The repr of an infinity is not a literal.
    constant = ast.Constant(value) if scalar else ast.parse(repr(value), mode="eval").body
    for node in ast.walk(constant):
        ast.copy_location(node, found[0])

    class Swap(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            return constant if node is found[0] else self.generic_visit(node)

    Swap().visit(tree)


def _like(node: ast.expr, name: str, text: str) -> Any:
    """`text` as a value of the same kind as the study's own."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return text
    default, value = literal(ast.unparse(node)), literal(text)
    if isinstance(default, bool):
        if value not in (True, False):
            raise TorchrareError(f"{name} must be true or false, but it is {text!r}.")
        return bool(value)
    if isinstance(default, int | float):
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise TorchrareError(f"{name} must be a number, but it is {text!r}.")
        whole = isinstance(default, int) and float(value).is_integer()
        return int(value) if whole else float(value)
    return value


def _assignments(tree: ast.Module) -> Iterator[tuple[str, ast.expr]]:
    def pairs(target: ast.expr, value: ast.expr) -> Iterator[tuple[str, ast.expr]]:
        if isinstance(target, ast.Name):
            yield target.id, value
        elif isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple):
            starred = any(isinstance(part, ast.Starred) for part in target.elts + value.elts)
            for pair in () if starred else zip(target.elts, value.elts, strict=False):
                yield from pairs(*pair)

    for statement in tree.body:
        if isinstance(statement, ast.Assign):
            for target in statement.targets:
                yield from pairs(target, statement.value)
        elif isinstance(statement, ast.AnnAssign) and statement.value is not None:
            yield from pairs(statement.target, statement.value)


def _as_study(names: Mapping[str, Any], filename: str) -> Study:
    if "problem" in names:
        study = names["problem"] if isinstance(names["problem"], Study) else Study(names["problem"])
    elif isinstance(names.get("study"), Study):
        study = names["study"]
    else:
        raise TorchrareError(
            f"{filename} does not define `problem` at its top level. Add a line such as "
            "problem = tr.Transition(dynamics, start=..., in_a=..., in_b=...)."
        )
    hints = {key: names[key] for key in ("xi", "log_potential", "view", "defaults") if key in names}
    study = replace(study, **hints)
    arguments = {key: names[key] for key in _ARGUMENTS if key in names}
    return replace(study, defaults={**arguments, **study.defaults})
