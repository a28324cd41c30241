import platform

import llvmlite.binding as llvm
import pytest

from torchrare.compiler import planning, tracer


@pytest.fixture
def use_processor(monkeypatch):
    """Compile for an older x86 processor, or skip if this one cannot run its code."""

    def use(name):
        if platform.machine() not in ("x86_64", "AMD64"):
            pytest.skip("needs an x86 processor")
        if name == "x86-64-v3" and not llvm.get_host_cpu_features().get("avx2"):
            pytest.skip("needs AVX2")
        monkeypatch.setenv("TORCHRARE_CPU", name)

    return use


@pytest.fixture(params=["unrolled", "looped"])
def either_form(request, monkeypatch):
    """Run a test as it is, and again with even small tensors left as arrays."""
    if request.param == "looped":
        monkeypatch.setattr(tracer, "_WIDEST_STRAIGHT", 0)
        monkeypatch.setattr(tracer, "LARGEST_UNROLLED", 2)
        monkeypatch.setattr(tracer, "_LARGEST_IN_NEED", 0)
        monkeypatch.setattr(planning, "_SHORT_AXIS", 2)
