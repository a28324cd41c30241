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
        if self.is_gpu:
            return llvm.Target.from_triple(self.triple).create_target_machine(cpu=self.name, opt=2)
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
    def is_gpu(self) -> bool:
        """Whether a thread serves one replica, where a CPU's serves one in each SIMD lane."""
        return self.triple.startswith("nvptx")

    @property
    def has_jit_link(self) -> bool:
        """Whether ORC and its linker, which keeps code near its constants, serve the platform.

        On AArch64 it corrupts memory (llvmlite's issue 1000), so MCJIT loads the code elsewhere.
        """
        return self.triple.startswith("x86") and "windows" not in self.triple

    @property
    def vector_bytes(self) -> int:
        """The width of a SIMD register."""
        return 8 if self.is_gpu else _vector_bytes(self)

    @property
    def vector_registers(self) -> int:
        return 16 if self.triple.startswith("x86") and self.vector_bytes < 64 else 32


class NativeCode:
    """Loaded machine code. Its addresses are valid for as long as this object lives."""

    def __init__(self, images: list[bytes], names: list[str], processor: Processor) -> None:
        if processor.has_jit_link:
            builder = llvm.JITLibraryBuilder().add_current_process()
            for image in images:
                builder.add_object_img(image)
            for name in names:
                builder.export_symbol(name)
            self._find = builder.link(_linker(), f"code{next(_serials)}").__getitem__
        else:
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), processor.machine())
            for image in images:
                engine.add_object_file(llvm.ObjectFileRef.from_data(image))
            engine.finalize_object()
            self._find = engine.get_function_address

    def address(self, name: str) -> int:
        """The address of the function `name`."""
        return self._find(name)


def host_processor() -> Processor:
    """The processor that this process runs on, or the one that TORCHRARE_CPU names."""
    name, _, features = os.environ.get("TORCHRARE_CPU", "").partition(",")
    return Processor(llvm.get_process_triple(), name, features) if name else _detect()


def host_machine() -> llvm.TargetMachine:
    """A new target machine for the host."""
    return host_processor().machine()


def load(*modules: Any, optimise: bool = True, briefly: bool = False) -> NativeCode:
    """Compile and link `modules`, each an `llvmlite.ir.Module` or IR text, for the host.

    To optimise `briefly` is only to tidy up, in a sixth of the time.
    """
    machine, images, names = host_machine(), [], []
    for module in modules:
        parsed = prepare(module, machine, optimise, briefly)
        names += [
            function.name
            for function in parsed.functions
            if not function.is_declaration and function.linkage == llvm.Linkage.external
        ]
        images.append(machine.emit_object(parsed))
    return NativeCode(images, names, host_processor())


def optimised(module: Any) -> str:
    """The IR of `module` after LLVM's optimiser, for a link that leaves other modules alone."""
    return str(prepare(module, host_machine(), optimise=True))


def assembly(module: Any, processor: Processor | None = None, *, optimise: bool = True) -> str:
    """The assembly text of `module` for any processor, by default the host."""
    machine = (processor or host_processor()).machine()
    return machine.emit_assembly(prepare(module, machine, optimise))


def prepare(
    module: Any, machine: llvm.TargetMachine, optimise: bool, briefly: bool = False
) -> llvm.ModuleRef:
    """`module`, parsed and checked for `machine`."""
    # A context of its own, since LLVM frees constants only with their context.
    parsed = llvm.parse_assembly(str(module), llvm.create_context())
    parsed.triple = machine.triple
    parsed.data_layout = str(machine.target_data)
    parsed.verify()
    if optimise:
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        (_tidying() if briefly else passes.getModulePassManager()).run(parsed, passes)
    return parsed


def _tidying() -> Any:
    manager = llvm.create_new_module_pass_manager()
    manager.add_sroa_pass()
    manager.add_simplify_cfg_pass()
    manager.add_instruction_combine_pass()
    manager.add_loop_rotate_pass()
    manager.add_simplify_cfg_pass()
    return manager


@functools.cache
def _initialise() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@functools.cache
def _linker() -> Any:
    return llvm.create_lljit_compiler(use_jit_link=True)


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
