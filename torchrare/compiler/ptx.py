"""Link a thread's routine with the body of a graph, and turn both into PTX for NVIDIA's GPUs."""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from torchrare.compiler.emitter import Program
from torchrare.compiler.jit import Processor
from torchrare.compiler.thread_routine import ThreadRoutine
from torchrare.errors import TorchrareError
from torchrare.storage.files import write_atomically

BLOCK = 128  # Threads.
ENTRY = "kernel"
# Up to here a body is inlined whole, and its frame becomes registers. The time of NVIDIA's
# assembler grows faster than a function does, so a longer one stays in pieces.
_MOST_INLINED = 4000
_CACHE_FORMAT = 1


def gpu(capability: int = 75) -> Processor:
    """The driver compiles PTX for any later GPU, so one text serves all from sm_75 on."""
    return Processor("nvptx64-nvidia-cuda", f"sm_{min(capability, 75)}")


@dataclass(frozen=True)
class Source:
    """The IR of a kernel, and the names of its arguments, which are all 64-bit words."""

    modules: tuple[str, ...]
    arguments: tuple[str, ...]
    is_inlined: bool = True


def source_of(r: ThreadRoutine, program: Program | None = None) -> Source:
    """Finish `r`, which may run the body of `program`."""
    r.builder.ret(r.operand(0))
    count = len(r.arguments)
    stores = "\n".join(
        f"%slot{k} = getelementptr i64, ptr %slots, i64 {k}\nstore i64 %word{k}, ptr %slot{k}"
        for k in range(count)
    )
    words = ", ".join(f"i64 %word{k}" for k in range(count))
    # Told the size of a block, the assembler may give each thread as many registers as it needs.
    entry = f"""{r.module}
    define ptx_kernel void @{ENTRY}({words}) "nvvm.maxntid"="{BLOCK}" "nvvm.minctasm"="2" {{
      %slots = alloca [{count} x i64]
      {stores}
      call i64 @routine(ptr %slots)
      ret void
    }}"""
    if program is None:
        return Source((entry,), tuple(r.arguments))
    is_inlined = program.operations <= _MOST_INLINED and program.lanes == 1
    return Source((entry, *program.modules), tuple(r.arguments), is_inlined)


def linked(source: Source, processor: Processor) -> llvm.ModuleRef:
    """The one optimised module from which the PTX is made."""
    machine, context = processor.machine(), llvm.create_context()
    whole, *others = modules = [llvm.parse_assembly(text, context) for text in source.modules]
    for module in modules:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for module in others:
        whole.link_in(module)
    for function in whole.functions:
        if not function.is_declaration and function.name != ENTRY:
            function.linkage = "internal"
            if function.name.startswith("piece") and not source.is_inlined:
                function.add_function_attribute("noinline")
            elif not function.name.startswith("matmul"):
                function.add_function_attribute("alwaysinline")
    whole.verify()
    tuning = llvm.create_pipeline_tuning_options(2)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(whole, passes)
    return whole


def printed(module: llvm.ModuleRef, processor: Processor) -> str:
    return processor.machine().emit_assembly(module)


def ptx(source: Source, processor: Processor) -> str:
    """The PTX of `source`, from the cache on disk if it is there."""
    key = repr((_CACHE_FORMAT, llvmlite.__version__, processor, source))
    path = _cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.ptx"
    with suppress(OSError, UnicodeError):
        seal, _, text = path.read_text("utf-8").partition("\n")
        if seal == _seal(text):
            return text
    text = printed(linked(source, processor), processor)
    # Ranks that race write the same text, each by a rename. Without a cache it is only slower.
    with suppress(TorchrareError):
        write_atomically(path, f"{_seal(text)}\n{text}")
    return text


def _seal(text: str) -> str:
    return f"// {hashlib.sha256(text.encode()).hexdigest()}"


def _cache_folder() -> Path:
    shared = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("TORCHRARE_CACHE") or Path(shared, "torchrare"))
