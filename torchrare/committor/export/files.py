"""Writes a committor as a `torch.export` program, and as TorchScript with its PLUMED input."""

import copy
import io
import json
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchrare import __version__
from torchrare.committor.export.exportable import Exportable
from torchrare.committor.export.plumed import Arguments, arguments_of
from torchrare.committor.export.recording import EXAMPLES, check_copy, record
from torchrare.engine.probe import blaming
from torchrare.engine.starts import draw_starts
from torchrare.errors import TorchrareError
from torchrare.problems import Transition
from torchrare.storage.files import as_path, write_atomically

_VERSION = 1
_JITTER = 0.02  # Takes examples off the start: a fifth of a bond, in nm.


def export(committor: Exportable, path: Any, problem: Any, overwrite: bool) -> list[Path]:
    """See `Committor.export`."""
    program, script, lines = _targets(as_path("path", path))
    for file in (program, script, lines):
        if file is not None and file.exists() and not overwrite:
            raise TorchrareError(
                f"{file} exists already. Choose another name, or pass overwrite=True."
            )
    states, committor = _examples(committor, problem), _frozen_on_cpu(committor)
    contents: dict[Path, bytes | str] = {}
    with warnings.catch_warnings(), torch.no_grad(), blaming("Exporting the committor", states):
        warnings.simplefilter("ignore")  # TorchScript is deprecated, but PLUMED reads nothing else.
        if script is not None and lines is not None:
            box_rows = getattr(getattr(problem, "dynamics", None), "box_rows", 0)
            arguments = arguments_of(committor, states.float(), box_rows)
            contents[script] = _torchscript(arguments, committor.logit(states.float()))
            contents[lines] = arguments.text(script.name)
        if program is not None:
            contents[program] = _program(committor, states)
    for file, content in contents.items():
        write_atomically(file, content, overwrite=overwrite)
    return sorted(contents, key=(program, script, lines).index)


def _targets(path: Path) -> tuple[Path | None, Path | None, Path | None]:
    """Where the program, the TorchScript and PLUMED's lines go, of those that `path` asks for."""
    if path.is_dir() or not path.suffix:
        return path / "committor.pt2", path / "committor.ptc", path / "plumed.dat"
    if path.suffix == ".pt2":
        return path, None, None
    if path.suffix in (".ptc", ".pt"):
        return None, path, path.with_suffix(".plumed.dat")
    raise TorchrareError(
        f"Cannot tell a format from {path.name}. End the name in .pt2 for torch.export, or in .ptc "
        "or .pt for TorchScript and PLUMED, or name a folder for both. save() writes safetensors."
    )


def _examples(committor: Exportable, problem: Any) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(0)
    shape = (EXAMPLES, *committor.state_shape)
    noise = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    if problem is None:
        return noise
    if not isinstance(problem, Transition):
        raise TorchrareError(f"problem must be a Transition, but it is a {type(problem).__name__}.")
    starts = draw_starts(problem.start, EXAMPLES, 0, range(1), torch.device("cpu"))
    if starts.shape != shape:
        raise TorchrareError(
            f"This committor was made for states of shape {shape[1:]}, but the problem's have "
            f"shape {tuple(starts.shape[1:])}. Give the problem that it was learned for."
        )
    return starts + _JITTER * noise.to(starts.dtype)


def _frozen_on_cpu(committor: Any) -> Exportable:
    """A copy. Features that are no module are shared, since they may hold a whole System."""
    features = getattr(committor, "features", None)
    shared = {} if isinstance(features, nn.Module) else {id(features): features}
    return copy.deepcopy(committor, shared).cpu().requires_grad_(False).eval()


def _program(committor: Exportable, states: Tensor) -> bytes:
    index = torch.arange(len(states), device="cpu")
    examples = (states, index) if committor.timed else (states,)
    batch = torch.export.Dim("batch")
    program = torch.export.export(
        record(committor.logit, examples),
        tuple(x.clone() for x in examples),
        dynamic_shapes=[{0: batch} for _ in examples],
        strict=False,
    )
    described = _description(["states", "index"][: len(examples)], committor.state_shape)
    torch.export.save(program, file := io.BytesIO(), extra_files=described)
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    check_copy(loaded, examples, committor.logit(*examples))
    return file.getvalue()


class _RowByRow(nn.Module):
    """A trace has one size of batch, which for PLUMED is 1."""

    def __init__(self, one_row: nn.Module) -> None:
        super().__init__()
        self.one_row = one_row

    def forward(self, values: Tensor) -> Tensor:
        return torch.cat([self.one_row(row) for row in values.split(1)])


def _torchscript(arguments: Arguments, truth: Tensor) -> bytes:
    """PLUMED passes float32, (1, n), and differentiates the columns of the result."""
    examples = (arguments.examples,)
    recorded = record(lambda values: arguments.logit(values)[:, None], examples)
    one_row = torch.jit.trace(recorded, (examples[0][:1],), check_trace=False)
    script = torch.jit.script(_RowByRow(one_row).eval())
    described = _description(arguments.names, (len(arguments.names),))
    torch.jit.save(script, file := io.BytesIO(), _extra_files=described)
    check_copy(torch.jit.load(io.BytesIO(file.getvalue())), examples, truth)
    return file.getvalue()


def _description(inputs: list[str], shape: tuple[int, ...]) -> dict[str, str]:
    fields = {"format": "torchrare.export", "version": _VERSION, "release": __version__}
    return {"torchrare.json": json.dumps(fields | {"inputs": inputs, "shape": shape})}
