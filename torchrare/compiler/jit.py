"""Turn LLVM IR into machine code for the host, through llvmlite.

`TORCHRARE_CPU=name[,+feature,-feature]` (for example `x86-64-v3`) replaces the detected processor.
"""

import functools
import itertools
import os
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm

_serials = itertools.count()


@dataclass(frozen=True)
class Processor:
    """What code is generated for, in LLVM's terms."""

    triple: str
    name: str
    features: str = ""

    def machine(self) -> llvm.TargetMachine:
        """A new target machine."""
        _initialise()
        # The JIT's default code model spends an instruction on the address of every constant.
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.name,
            features=self.features,
            opt=2,
            reloc="pic" if self.has_jit_link else "default",
            codemodel="small" if self.has_jit_link else "jitdefault",
            jit=True,
        )

    @property
    def has_jit_link(self) -> bool:
        """Whether LLVM's newer linker, which keeps code near its constants, serves the platform."""
        return "windows" not in self.triple

    @property
    def vector_bytes(self) -> int:
        """The width of a SIMD register."""
        return _vector_bytes(self)

    @property
    def vector_registers(self) -> int:
        return 16 if self.triple.startswith("x86") and self.vector_bytes < 64 else 32


class NativeCode:
    """Loaded machine code. Its addresses are valid for as long as this object lives."""

    def __init__(self, images: list[bytes], names: list[str], processor: Processor) -> None:
        builder = llvm.JITLibraryBuilder().add_current_process()
        for image in images:
            builder.add_object_img(image)
        for name in names:
            builder.export_symbol(name)
        self._library = builder.link(_linker(processor.has_jit_link), f"code{next(_serials)}")

    def address(self, name: str) -> int:
        """The address of the function `name`."""
        return self._library[name]


def host_processor() -> Processor:
    """The processor that this process runs on, or the one that TORCHRARE_CPU names."""
    name, _, features = os.environ.get("TORCHRARE_CPU", "").partition(",")
    return Processor(llvm.get_process_triple(), name, features) if name else _detect()


def host_machine() -> llvm.TargetMachine:
    """A new target machine for the host."""
    return host_processor().machine()


def load(*modules: Any, optimise: bool = True) -> NativeCode:
    """Compile and link `modules`, each an `llvmlite.ir.Module` or IR text, for the host."""
    machine, images, names = host_machine(), [], []
    for module in modules:
        parsed = _prepare(module, machine, optimise)
        names += [
            function.name
            for function in parsed.functions
            if not function.is_declaration and function.linkage == llvm.Linkage.external
        ]
        images.append(machine.emit_object(parsed))
    return NativeCode(images, names, host_processor())


def optimised(module: Any) -> str:
    """The IR of `module` after LLVM's optimiser, for a link that leaves other modules alone."""
    return str(_prepare(module, host_machine(), optimise=True))


def assembly(module: Any, processor: Processor | None = None, *, optimise: bool = True) -> str:
    """The assembly text of `module` for any processor, by default the host."""
    machine = (processor or host_processor()).machine()
    return machine.emit_assembly(_prepare(module, machine, optimise))


def _prepare(module: Any, machine: llvm.TargetMachine, optimise: bool) -> llvm.ModuleRef:
    # A context of its own, since LLVM frees constants only with their context.
    parsed = llvm.parse_assembly(str(module), llvm.create_context())
    parsed.triple = machine.triple
    parsed.data_layout = str(machine.target_data)
    parsed.verify()
    if optimise:
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        passes.getModulePassManager().run(parsed, passes)
    return parsed


@functools.cache
def _initialise() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@functools.cache
def _linker(use_jit_link: bool) -> Any:
    return llvm.create_lljit_compiler(use_jit_link=use_jit_link)


@functools.cache
def _detect() -> Processor:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some platforms do not list them; the name then implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


@functools.cache
def _vector_bytes(processor: Processor) -> int:
    # A processor's name implies features that llvmlite cannot list, so see what LLVM does.
    probe = """define void @probe(ptr %p) {
      %x = load <16 x float>, ptr %p
      %y = fmul <16 x float> %x, %x
      store <16 x float> %y, ptr %p
      ret void
    }"""
    text = assembly(probe, processor, optimise=False)
    return 64 if "zmm" in text else 32 if "ymm" in text else 16
